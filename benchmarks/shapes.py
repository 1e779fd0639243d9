"""Rings, ridges, branches and jumps: densities, predictions and synthetic subjects."""

import math

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.shape import NAME
from benchmarks.harness.markdown import Estimate, View, table
from benchmarks.harness.store import Cell, Results
from benchmarks.known_truth.fitting import study_seeds
from benchmarks.known_truth.shapes import FAMILIES, MAIN

METHODS = ("default", "no-flow", "paper")
MEASURES = {
    "gap": ("density gap", 2),
    "last_crps": ("CRPS", 3),
    "told_apart": ("told apart", 2),
    "flagged": ("warned", 2),
}


def cells(request: Request) -> list[Cell]:
    seeds = study_seeds(request.replications, request.tiny)
    if request.tiny:
        return cross(NAME, ["branches"], ["default", "paper"], seeds)
    return [
        *cross(NAME, FAMILIES, METHODS[:2], seeds),
        *cross(NAME, MAIN, ["paper"], seeds),
    ]


def render(results: Results, request: Request) -> dict[str, str]:
    view = View(results, NAME, study_seeds(request.replications, request.tiny))

    def entry(name: str, measure: str, digits: int) -> str:
        means = (view.estimate(name, method, measure).mean for method in METHODS)
        return ", ".join(Estimate(mean).text(digits) for mean in means if not math.isnan(mean))

    rows = (
        [name, *(entry(name, m, digits) for m, (_, digits) in MEASURES.items())]
        for name in FAMILIES
    )
    return {"shapes": table(["family", *(title for title, _ in MEASURES.values())], rows)}


TABLE = Table(__doc__, "known-truth.md", 3, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
