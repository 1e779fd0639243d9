"""Reference charts beside gamlss, and forecasts past the fitted times."""

import numpy as np
from scipy.stats import gmean

from benchmarks.command import Request, Table, cross
from benchmarks.experiments import past_the_range, reference_chart
from benchmarks.harness.growth_cohorts import COURSES
from benchmarks.harness.markdown import Estimate, View, table
from benchmarks.harness.store import Cell, Results

SEEDS = range(1)
# In standard deviations. A fit with a larger loss has diverged.
_DIVERGED = 1
# The spruces have no visit within a quarter of the fitted range.
_FOLLOWED = [name for name in COURSES if name != "spruce, size"]


def cells(request: Request) -> list[Cell]:
    if request.tiny:
        return cross(reference_chart.NAME, ["boys, height"], ["default"], SEEDS)
    return cross(reference_chart.NAME, COURSES, ["gamlss", "default"], SEEDS) + cross(
        past_the_range.NAME, _FOLLOWED, ["mixed-model", "default"], SEEDS
    )


def _column(view: View, method: str, measure: str) -> np.ndarray:
    return np.array([view.estimate(name, method, measure).mean for name in COURSES])


def over_gamlss(results: Results) -> np.ndarray:
    """Each cohort's ratio of pinball losses; NaN where gamlss diverged."""
    view = View(results, reference_chart.NAME, SEEDS)
    ours, theirs = (_column(view, method, "pinball") for method in ("default", "gamlss"))
    return ours / np.where(theirs > _DIVERGED, np.nan, theirs)


def _rows(columns: list[tuple[np.ndarray, int, bool]]) -> list[list[str]]:
    """From each column's values, its digits, and whether its mean is geometric."""
    texts = []
    for values, digits, geometric in columns:
        known = values[np.isfinite(values)]
        mean = (gmean if geometric else np.mean)(known) if len(known) else np.nan
        texts.append([Estimate(value).text(digits) for value in (*values, mean)])
    return [list(row) for row in zip([*COURSES, "**mean**"], *texts, strict=True)]


def render(results: Results, request: Request) -> dict[str, str]:
    charts, onward = (View(results, each.NAME, SEEDS) for each in (reference_chart, past_the_range))
    mixed = _column(onward, "mixed-model", "crps")
    columns = [
        (over_gamlss(results), 3, True),
        (100 * _column(charts, "default", "outside"), 1, False),
        (_column(charts, "default", "z_spread"), 2, False),
        (_column(onward, "default", "crps") / mixed, 2, True),
        (100 * _column(onward, "default", "coverage"), 0, False),
    ]
    header = ["cohort", "pinball over gamlss", "outside, %", "z: SD"]
    header += ["CRPS over mixed", "covered, %"]
    slowest = Estimate(_column(charts, "default", "seconds").max()).text(2)
    return {"charts": f"{table(header, _rows(columns))}\n\n100 times took at most {slowest} s."}


TABLE = Table(__doc__, "benchmarks.md", 1, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
