"""Forecasts past the fitted times, beside those of a mixed model whose spline goes on straight."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from benchmarks.harness.growth_cohorts import COURSES
from benchmarks.harness.measures import crps
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.panel_flow import configure
from benchmarks.methods.spline_mixed import SplineMixedModel

NAME = "past-the-range"
FITTED, AHEAD, DRAWS = 0.75, 0.25, 400


def parts(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The visits to fit, and those of the same subjects that come after all of them."""
    start, times = table["time"].min(), table["time"]
    earlier = table[times <= start + FITTED * (times.max() - start)]
    end = earlier["time"].max()
    later = table[(times > end) & (times <= end + AHEAD * (end - start) + 1e-9)]
    return earlier, later[later["id"].isin(earlier["id"])].drop_duplicates(["id", "time"])


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    earlier, later = parts(COURSES[cell.data].load(settings.cohorts))
    at, truth = later[["id", "time"]], later[["y"]].to_numpy()
    if cell.method == "mixed-model":
        draws = SplineMixedModel(earlier[["id", "time", "y"]]).complete(earlier, at, DRAWS, 0)
    else:
        groups = [*earlier.columns.intersection(["group"])]
        with warnings.catch_warnings(action="ignore"):
            model = configure(cell.method, cell.seed, settings)
            model.fit(earlier, "id", "time", ["y"], covariates=groups)
            drawn = at.merge(model.complete(earlier, at, draws=DRAWS, seed=0), how="left")
        draws = drawn["y"].to_numpy(float).reshape(len(at), DRAWS, 1)
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=1, method="weibull")
    yield {
        "crps": float(crps(draws, truth).mean() / pd.concat([earlier, later])["y"].std()),
        "coverage": float(((lower <= truth) & (truth <= upper)).mean()),
        "visits": len(later),
    }
