"""Whole synthetic studies, beside those of MOSTLY AI's engine."""

import numpy as np

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.synthetic_table import NAME
from benchmarks.harness.markdown import Estimate, View, table
from benchmarks.harness.releases import RELEASES
from benchmarks.harness.store import Cell, Results

# The halves of seeds 0 and 1 served development.
SEEDS = range(2, 3)
_COLUMNS = {
    "told apart": ("default", "told_apart", 2),
    "MOSTLY AI": ("mostly", "told_apart", 2),
    "at even sizes": ("default", "told_apart_evenly", 2),
    "shift": ("default", "shift", 1),
    "MOSTLY AI ": ("mostly", "shift", 1),
    "seconds": ("default", "seconds", 0),
    "MOSTLY AI  ": ("mostly", "seconds", 0),
    "beyond the range": ("default", "overshoot", 2),
    "membership": ("default", "membership", 2),
}


def cells(request: Request) -> list[Cell]:
    if request.tiny:
        return cross(NAME, ["csl"], ["default"], SEEDS)
    return cross(NAME, RELEASES, ["default", "mostly"], SEEDS)


def column(results: Results, method: str, measure: str) -> list[float]:
    """For each table, and then their mean."""
    found = [View(results, NAME, SEEDS).estimate(name, method, measure).mean for name in RELEASES]
    return [*found, float(np.mean(found))]


def render(results: Results, request: Request) -> dict[str, str]:
    texts = (
        [Estimate(value).text(digits) for value in column(results, method, measure)]
        for method, measure, digits in _COLUMNS.values()
    )
    rows = zip([*RELEASES, "**mean**"], *texts, strict=True)
    return {"synthetic-tables": table(["table", *map(str.strip, _COLUMNS)], rows)}


TABLE = Table(__doc__, "benchmarks.md", 1, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
