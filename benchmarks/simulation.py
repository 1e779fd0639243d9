"""Density and generation errors in simulation, with and without the flow."""

from collections.abc import Sequence

import numpy as np

from benchmarks.command import Request, Table, cross
from benchmarks.experiments import one_class
from benchmarks.harness.markdown import View, table
from benchmarks.harness.simulated import Design
from benchmarks.harness.store import Cell, Results
from benchmarks.known_truth.fitting import FIRST_FRESH_SEED, study_seeds

ROWS = (
    Design(2, "gaussian", 200),
    Design(2, "gamma", 200),
    Design(2, "bimodal", 200),
    Design(4, "gaussian", 200),
    Design(4, "gamma", 200),
    Design(10, "gaussian", 200),
    Design(10, "gamma", 200),
)
DENSITY_ROWS = tuple(row for row in ROWS if row.features <= one_class.MOST_DENSITY_FEATURES)
METHODS = ("default", "no-flow")


def seeds(request: Request) -> range:
    return study_seeds(request.replications, request.tiny, FIRST_FRESH_SEED)


def cells(request: Request) -> list[Cell]:
    return cross(one_class.NAME, [row.name for row in ROWS], ("floor", *METHODS), seeds(request))


def render(results: Results, request: Request) -> dict[str, str]:
    view, titles = View(results, one_class.NAME, seeds(request)), {"ise": "ISE", "w2": "W₂"}
    columns = [(method, measure) for measure in titles for method in METHODS] + [("floor", "w2")]
    header = ["p", "scores", *(f"{titles[measure]} {method}" for method, measure in columns)]
    rows = ([*row[:2], *(view.estimate(row.name, *c).text(2) for c in columns)] for row in ROWS)
    return {"simulation": table(header, rows)}


def by_row(view: View, rows: Sequence[Design], method: str, measure: str) -> np.ndarray:
    """[rows, seeds]."""
    return np.array([view.values(row.name, method, measure) for row in rows])


def above_floor(view: View, method: str) -> np.ndarray:
    return by_row(view, ROWS, method, "w2") - by_row(view, ROWS, "floor", "w2")


TABLE = Table(__doc__, "benchmarks.md", 3, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
