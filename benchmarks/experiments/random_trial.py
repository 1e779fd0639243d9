"""The interval for a contrast in a trial that the model does not describe, beside plain ones."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import stats

from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.known_truth.random_trial import RandomTrial, draw_random_trial
from benchmarks.methods.panel_flow import configure
from benchmarks.methods.r import run_r
from pfm_lightning import PanelFlow, PanelWarning

NAME = "random-trial"


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    if cells[0].method == "mmrm":
        yield from by_mmrm({cell.seed: draw_random_trial(cell.seed) for cell in cells})
        return
    (cell,) = cells
    trial = draw_random_trial(cell.seed)
    if cell.method == "plain":
        yield trial.recipe.levels | judged(trial, *plain_difference(trial))
    elif cell.method == "mixed-model":
        yield judged(trial, *mixed_model(trial)) if suits_mixed_model(trial) else {}
    else:
        # Neither the flow nor the validation model has any part in a contrast.
        brief = {"flow": {"max_steps": 0}, "data": {"validation_fraction": 0}}
        yield assess(trial, configure(cell.method, cell.seed, settings, **brief))


def assess(trial: RandomTrial, model: PanelFlow) -> Measures:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PanelWarning)
        model.fit(trial.table, "id", "time", **trial.roles)
        found = model.contrast("arm", 1, 0, [trial.recipe.time])
    return judged(trial, *found.loc[0, ["estimate", "lower", "upper"]])


def judged(trial: RandomTrial, estimate: float, lower: float, upper: float) -> Measures:
    return {
        "covered": float(lower <= trial.contrast <= upper),
        "width": float(upper - lower),
        "error": float(estimate - trial.contrast),
    }


def plain_difference(trial: RandomTrial) -> tuple[float, float, float]:
    """Welch's interval among those seen at the visit; of the clusters' means, if there are any."""
    seen = trial.table[trial.table["visit"] == trial.recipe.time]
    units = seen.groupby(["arm", "site"])["y"].mean()
    if not units.groupby("arm").var().any():
        return 0.0, 0.0, 0.0
    with warnings.catch_warnings():
        # An arm without a single yes.
        warnings.simplefilter("ignore", RuntimeWarning)
        ends = stats.ttest_ind(units[1], units[0], equal_var=False).confidence_interval()
    return units[1].mean() - units[0].mean(), *ends


def by_mmrm(trials: dict[int, RandomTrial]) -> Iterator[Measures]:
    """Nothing for a trial with irregular times or clusters, or where the fit fails."""
    tables = {
        seed: trial.table.assign(seed=seed, visit=trial.table["visit"] - int(trial.recipe.time))
        for seed, trial in sorted(trials.items())
        if trial.recipe.levels["times"] == "fixed" and not trial.recipe.cluster_sd
    }
    rows = run_r("mmrm", pd.concat(tables)).to_numpy(float) if tables else []
    found = {seed: row for seed, row in zip(tables, rows, strict=True) if np.isfinite(row).all()}
    for seed, trial in trials.items():
        yield judged(trial, *found[seed]) if seed in found else {}


def suits_mixed_model(trial: RandomTrial) -> bool:
    levels = trial.recipe.levels
    equal_spread = levels["covariate"] != "changes the spread"
    return levels["outcome"] == "Gaussian" and equal_spread and not trial.recipe.cluster_sd


def mixed_model(trial: RandomTrial) -> tuple[float, float, float]:
    """Random levels and slopes, and the covariates' true terms.

    At fixed times each visit has an effect of its own. At irregular ones it is told the true shape.
    """
    recipe, table = trial.recipe, trial.table
    course = recipe.course(table["time"]) - recipe.course(np.array(recipe.time))
    table = table.assign(since=table["time"] - recipe.time, course=course)
    over_time = "C(since, Treatment(0.0))"
    if recipe.levels["times"] == "irregular":
        over_time = (
            "(since + course)" if recipe.levels["effect"] in ("jump", "one visit") else "since"
        )
    formula = f"y ~ {over_time} * arm + woman + x"
    formula += " + I(x**2)" * (recipe.levels["covariate"] == "U-shaped")
    formula += " + arm:time:I(woman - 0.5)" * (recipe.levels["effect"] == "one subgroup")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = smf.mixedlm(formula, table, groups="id", re_formula="~since").fit()
    return fitted.params["arm"], *fitted.conf_int().loc["arm"]
