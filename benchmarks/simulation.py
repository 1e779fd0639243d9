"""Density and generation errors of the two presets in simulation."""

from collections.abc import Sequence

import numpy as np

from benchmarks.command import Request, Table, cross
from benchmarks.experiments import one_class
from benchmarks.harness.markdown import View, geometric_mean_ratio, table
from benchmarks.harness.simulated import Design
from benchmarks.harness.store import Cell, Results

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
SIZES = (100, 200, 1000)
PRESETS = ("paper", "default")


def cells(request: Request) -> list[Cell]:
    resized = [row._replace(subjects=size).name for size in SIZES for row in ROWS]
    compared = cross(one_class.NAME, [row.name for row in ROWS], ("floor", *PRESETS), request.seeds)
    return compared + cross(one_class.NAME, resized, ["default"], request.seeds)


def render(results: Results, request: Request) -> dict[str, str]:
    view = View(results, one_class.NAME, request.seeds)
    return {"simulation": _presets(view), "simulation-sizes": _sizes(view)}


def by_row(view: View, rows: Sequence[Design], method: str, measure: str) -> np.ndarray:
    """[rows, seeds]."""
    return np.array([view.values(row.name, method, measure) for row in rows])


def above_floor(view: View, method: str) -> np.ndarray:
    return by_row(view, ROWS, method, "w2") - by_row(view, ROWS, "floor", "w2")


def _presets(view: View) -> str:
    titles = {"ise": "ISE", "grid_ise": "grid ISE", "w2": "W₂"}
    columns = [(method, measure) for measure in titles for method in PRESETS] + [("floor", "w2")]
    errors = table(
        ["p", "scores", *(f"{titles[measure]} {method}" for method, measure in columns)],
        ([*row[:2], *(view.estimate(row.name, *c).text() for c in columns)] for row in ROWS),
    )
    ise = geometric_mean_ratio(*(by_row(view, DENSITY_ROWS, m, "ise") for m in PRESETS[::-1]))
    w2 = geometric_mean_ratio(above_floor(view, "default"), above_floor(view, "paper"))
    return (
        f"{errors}\n\nMeans of {len(view.seeds)} seeds. Default over paper, as a geometric mean "
        f"over the rows: ISE {ise.text(2)}; W₂ above its floor {w2.text(2)}."
    )


def _sizes(view: View) -> str:
    titles = {"ise": "ISE", "w2": "W₂"}
    columns = [(measure, size) for measure in titles for size in SIZES]

    def entry(row: Design, measure: str, size: int) -> str:
        return view.estimate(row._replace(subjects=size).name, "default", measure).text()

    return table(
        ["p", "scores", *(f"{titles[measure]}, n = {size}" for measure, size in columns)],
        ([*row[:2], *(entry(row, *column) for column in columns)] for row in ROWS),
    )


TABLE = Table(__doc__, "benchmarks.md", 3, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
