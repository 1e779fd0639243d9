"""Curved effects, interactions, spread by covariate and crossing hazards, against the truth."""

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.covariate_effects import NAME
from benchmarks.harness.markdown import Estimate, View, table
from benchmarks.harness.store import Cell, Results
from benchmarks.known_truth.covariate_effects import KINDS
from benchmarks.known_truth.fitting import study_seeds

METHODS = ("default", "additive")
MEASURES = {
    "mean": "`mean`",
    "spread": "spread",
    "risk": "risk",
    "named": "check names it",
}


def cells(request: Request) -> list[Cell]:
    kinds = KINDS[: 1 if request.tiny else None]
    return cross(NAME, kinds, METHODS, study_seeds(request.replications, request.tiny))


def render(results: Results, request: Request) -> dict[str, str]:
    view = View(results, NAME, study_seeds(request.replications, request.tiny))
    rows = (
        [kind, method, *(Estimate(view.estimate(kind, method, m).mean).text(2) for m in MEASURES)]
        for kind in KINDS
        for method in METHODS
    )
    return {"effects": table(["truth", "model", *MEASURES.values()], rows)}


TABLE = Table(__doc__, "known-truth.md", 10, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
