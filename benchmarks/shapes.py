"""Rings, ridges, branches and jumps: densities, predictions and synthetic subjects."""

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.shape import NAME
from benchmarks.harness.markdown import Estimate, View, table
from benchmarks.harness.store import Cell, Results
from benchmarks.known_truth.fitting import study_seeds
from benchmarks.known_truth.shapes import FAMILIES, MAIN

LARGE = ", 3000"
MEASURES = {
    "gap": ("density gap", 2),
    "middle_crps": ("CRPS, middle", 3),
    "last_crps": ("CRPS, last", 3),
    "last_coverage": ("90% bands, last", 2),
    "told_apart": ("told apart", 2),
    "flagged": ("warned", 2),
}


def cells(request: Request) -> list[Cell]:
    seeds = study_seeds(request.replications, request.tiny)
    if request.tiny:
        return cross(NAME, ["branches"], ["default", "paper"], seeds)
    return [
        *cross(NAME, FAMILIES, ["default", "no-flow"], seeds),
        *cross(NAME, MAIN, ["paper"], seeds),
        *cross(NAME, [name + LARGE for name in MAIN], ["default"], seeds[:1]),
    ]


def render(results: Results, request: Request) -> dict[str, str]:
    seeds, rows = study_seeds(request.replications, request.tiny), []
    for name in FAMILIES:
        fits = {"default": (name, "default", seeds), "Gaussian alone": (name, "no-flow", seeds)}
        if name in MAIN:
            fits["`paper`"] = name, "paper", seeds
            fits["default, 3,000 subjects"] = name + LARGE, "default", seeds[:1]
        for title, (data, method, own) in fits.items():
            view = View(results, NAME, own)
            figures = (
                Estimate(view.estimate(data, method, measure).mean).text(digits)
                for measure, (_, digits) in MEASURES.items()
            )
            rows.append([name, title, *figures])
    return {"shapes": table(["family", "fit", *(title for title, _ in MEASURES.values())], rows)}


TABLE = Table(__doc__, "known-truth.md", 3, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
