"""Twelve real cohorts with features of many kinds, beside a quantile regression forest."""

from collections.abc import Callable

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

    errors = {f"{task}: {m}": column(f"{task}_crps", m) for task in TASKS for m in METHODS}
    ratios = np.array([errors[f"{task}: default"] / errors[f"{task}: forest"] for task in TASKS])
    covered = [100 * np.mean([column(f"{task}_{k}") for task in TASKS], axis=0) for k in LEVELS]
    columns = (
        {title: (values, 3) for title, values in errors.items()}
        | {"ratio": (stats.gmean(ratios), 2)}
        | {f"{level}% bands": (shares, 1) for level, shares in zip(LEVELS, covered, strict=True)}
        | {"told apart": (column("told_apart"), 2)}
    )
    rows = (
        [f"`{name}`", *(Estimate(values[row]).text(digits) for values, digits in columns.values())]
        for row, name in enumerate(SOURCES)
    )
    overall, completion, forecast = (
        Estimate(stats.gmean(part, axis=None)).text(2) for part in (ratios, *ratios)
    )
    summary = (
        f"CRPS over the forest's, geometric mean: {overall} ({completion} in completion, "
        f"{forecast} in forecasts). On average, 50% bands are off by "
        f"{Estimate(np.abs(covered[0] - 50).mean()).text(1)} points, 99% bands cover "
        f"{Estimate(covered[-1].mean()).text(1)}%, and the AUC for telling apart is "
        f"{Estimate(column('told_apart').mean()).text(2)}."
    )
    return {
        "kinds": f"{table(['cohort', *columns], rows)}\n\n{summary}",
        "kinds-forecast": _of_the_preset(column),
    }


def _of_the_preset(column: Callable[[str, str], np.ndarray]) -> str:
    """The `forecast` preset beside the default."""
    columns = {}
    for method in ("default", "forecast"):
        ratios = [
            column(f"{task}_crps", method) / column(f"{task}_crps", "forest") for task in TASKS
        ]
        ratio = stats.gmean(ratios)
        columns[f"`{method}`: ratio"] = np.append(ratio, stats.gmean(ratio)), 3
        for level in LEVELS[:2]:
            covered = 100 * np.mean([column(f"{task}_{level}", method) for task in TASKS], axis=0)
            columns[f"`{method}`: {level}% bands"] = np.append(covered, covered.mean()), 1
    rows = (
        [name, *(Estimate(values[row]).text(digits) for values, digits in columns.values())]
        for row, name in enumerate([*(f"`{name}`" for name in SOURCES), "mean"])
    )
    return table(["cohort", *columns], rows)


TABLE = Table(__doc__, "benchmarks.md", 1, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
