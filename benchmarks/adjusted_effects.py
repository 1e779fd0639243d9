"""The table of effects on real cohorts, beside the regressions that it stands for."""

import numpy as np

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.adjusted_effects import COHORTS, NAME
from benchmarks.harness.markdown import table
from benchmarks.harness.store import Cell, Results

HEADER = ["cohort", "peer", "terms", "furthest apart, in SE", "SE over peer's"]


def cells(request: Request) -> list[Cell]:
    return cross(NAME, ["epil"] if request.tiny else [*COHORTS], ["default"], range(1))


def render(results: Results, request: Request) -> dict[str, str]:
    rows = []
    for cell in cells(request):
        found = results.get(cell, {})
        terms = [key.removesuffix(": peer") for key in found if key.endswith(": peer")]
        if terms:
            ours, error, theirs, their_error = (
                np.array([found[f"{term}: {key}"] for term in terms])
                for key in ("estimate", "error", "peer", "peer error")
            )
            apart, ratios = np.abs(ours - theirs) / their_error, error / their_error
            span = " to ".join(dict.fromkeys(f"{x:.2f}" for x in (ratios.min(), ratios.max())))
            name = cell.data.removesuffix(f", {COHORTS[cell.data].peer}")
            rows.append([name, COHORTS[cell.data].peer, len(terms), f"{apart.max():.2f}", span])
    return {"adjusted-effects": table(HEADER, rows)}


TABLE = Table(__doc__, "benchmarks.md", 1, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
