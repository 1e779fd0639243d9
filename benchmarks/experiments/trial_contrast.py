"""Intervals for the difference between two arms at the last visit of a trial."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import stats

from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.known_truth.two_arms import TwoArms, draw_two_arms
from benchmarks.methods.panel_flow import configure
from pfm_lightning import PanelFlow, PanelWarning

NAME = "trial-contrast"
IMPUTATIONS = 20


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    trial = draw_two_arms(cell.seed, *cell.data.split(", "))
    if cell.method == "mixed-model":
        yield _judged("contrast", *_mixed_model(trial), trial.contrast)
    else:
        yield assess(trial, configure(cell.method, cell.seed, settings), cell.seed)


def assess(trial: TwoArms, model: PanelFlow, seed: int) -> Measures:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PanelWarning)
        model.fit(trial.table, "id", "time", ["x1"], covariates=["arm"])
    last, columns = [trial.last_time], ["estimate", "lower", "upper"]
    drawn = model.complete(trial.table, last, draws=IMPUTATIONS, seed=seed)
    return (
        _judged("contrast", *model.contrast("arm", 1, 0, last).loc[0, columns], trial.contrast)
        | _judged("mean", *model.mean(last, {"arm": 0}).loc[0, columns], trial.means[0])
        | _judged("pooled_contrast", *_pooled(drawn, [-1, 1]), trial.contrast)
        | _judged("pooled_mean", *_pooled(drawn, [1, 0]), trial.means[0])
    )


def _judged(name: str, estimate: float, lower: float, upper: float, truth: float) -> Measures:
    """The error is in standard errors, as the interval's width implies them."""
    return {
        f"{name}_covered": float(lower <= truth <= upper),
        f"{name}_width": float(upper - lower),
        f"{name}_error": float((estimate - truth) / (upper - lower) * 2 * stats.norm.ppf(0.975)),
    }


def _pooled(drawn: pd.DataFrame, weights: list[int]) -> tuple[float, float, float]:
    """Rubin's rules for a weighted sum of the arms' means."""
    arms = drawn.groupby(["draw", drawn["id"] % 2])["x1"]
    estimates = arms.mean().unstack().to_numpy() @ weights
    within = (arms.sem().unstack().to_numpy() ** 2 @ np.square(weights)).mean()
    between = (1 + 1 / IMPUTATIONS) * estimates.var(ddof=1) + 1e-300
    freedom = min(
        (IMPUTATIONS - 1) * (1 + min(within / between, 1e3)) ** 2, drawn["id"].nunique() - 2
    )
    half = stats.t.ppf(0.975, freedom) * np.sqrt(within + between)
    return estimates.mean(), estimates.mean() - half, estimates.mean() + half


def _mixed_model(trial: TwoArms) -> tuple[float, float, float]:
    """The model that made the Gaussian trials: lines by arm, random intercepts and slopes."""
    table = trial.table.assign(time=trial.table["time"] / trial.last_time - 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = smf.mixedlm("x1 ~ time * arm", table, groups="id", re_formula="~time").fit()
    return fitted.params["arm"], *fitted.conf_int().loc["arm"]
