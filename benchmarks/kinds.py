"""Twelve real cohorts with features of many kinds, beside a quantile regression forest."""

import numpy as np
from scipy import stats

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.mixed_kinds import LEVELS, NAME
from benchmarks.harness.markdown import Estimate, View, table
from benchmarks.harness.mixed_cohorts import SOURCES
from benchmarks.harness.store import Cell, Results

METHODS, TASKS = ("forest", "default"), ("completion", "forecast")


def cells(request: Request) -> list[Cell]:
    return cross(
        NAME, ["respiratory"] if request.tiny else SOURCES, [*METHODS, "forecast"], request.seeds
    )


def render(results: Results, request: Request) -> dict[str, str]:
    view = View(results, NAME, request.seeds)

    def column(measure: str, method: str = "default") -> np.ndarray:
        return np.array([view.estimate(cohort, method, measure).mean for cohort in SOURCES])

    def ratios(method: str) -> list[np.ndarray]:
        return [column(f"{task}_crps", method) / column(f"{task}_crps", "forest") for task in TASKS]

    errors = [*ratios("default"), stats.gmean(ratios("forecast"))]
    covered = [100 * np.mean([column(f"{task}_{k}") for task in TASKS], axis=0) for k in LEVELS]
    columns = [([*values, stats.gmean(values)], 2) for values in errors]
    columns += [([*values, values.mean()], 0) for values in covered]
    rows = (
        [name, *(Estimate(values[row]).text(digits) for values, digits in columns)]
        for row, name in enumerate([*(f"`{name}`" for name in SOURCES), "**mean**"])
    )
    header = ["cohort", *TASKS, "both, by the preset `forecast`", *(f"{k}% bands" for k in LEVELS)]
    return {"kinds": table(header, rows)}


TABLE = Table(__doc__, "benchmarks.md", 1, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
