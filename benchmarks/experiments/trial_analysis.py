"""Ratios, subgroups, summaries, tests and a jump to reference, in random trials."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.known_truth.random_trial import LAST, Population, draw_random_trial
from benchmarks.methods.panel_flow import configure
from pfm_lightning import InputError, PanelWarning

NAME = "trial-analysis"
_LEAVING = {"missing": "dropout", "times": "fixed", "effect": "growing"}
# The axes that each kind of trial fixes.
DESIGNS = {
    "any": {},
    "no effect": {"effect": "none"},
    "counts": {"outcome": "counts"},
    "yes/no": {"outcome": "yes/no"},
    "rare yes": {"outcome": "rare yes"},
} | {f"leaving, {own}": _LEAVING | {"outcome": own} for own in ("Gaussian", "yes/no", "counts")}
_TRUTH_SUBJECTS, _VISITS = 100_000, np.arange(LAST + 1)


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    # Each kind has trials of its own.
    trial = draw_random_trial(cell.seed * 10 + [*DESIGNS].index(cell.data), **DESIGNS[cell.data])
    brief = {"flow": {"max_steps": 0}, "data": {"validation_fraction": 0}}
    model, arms = configure(cell.method, cell.seed, settings, **brief), ("arm", 1, 0)
    time, found = int(trial.recipe.time), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PanelWarning)
        model.fit(trial.table, "id", "time", **trial.roles)
        if cell.data == "no effect":
            joint = model.contrast(*arms, _VISITS[1:], test=True).attrs["joint"]
            found = {"joint": float(joint[0]["p_value"] < 0.05)}
            with suppress(InputError):
                tested = model.contrast(*arms, _VISITS[1:], by="woman", test=True)
                found["interaction"] = float(tested.attrs["interaction"][0]["p_value"] < 0.05)
            yield found
            return
        everyone = Population.of(trial.recipe, _TRUTH_SUBJECTS)
        effects = everyone.drug - everyone.placebo
        if cell.data == "any":
            average, slope = effects[:, 1:].mean(), np.polyfit(_VISITS, effects.mean(0), 1)[0]
            found = _judged(
                "average", model.contrast(*arms, _VISITS[1:], summary="average"), average
            )
            found |= _judged("slope", model.contrast(*arms, _VISITS, summary="slope"), slope)
            with suppress(InputError):
                women = model.contrast(*arms, [time], by="woman").query("woman == 1")
                found |= _judged("subgroup", women, effects[everyone.woman == 1, time].mean())
        elif cell.data.startswith("leaving"):
            result = model.sensitivity(trial.table, *arms, [LAST], "jump_to_reference", seed=0)
            found = _judged("jump", result, truth := everyone.after_jumping(trial)[LAST])
            size = np.sign(trial.recipe.effect) / everyone.placebo[:, LAST].std()
            found["error"] = size * (result["estimate"].item() - truth)
            found["loss"] = size * (effects[:, LAST].mean() - truth)
        else:
            scale = "ratio" if cell.data == "counts" else "odds_ratio"
            means = np.array([own[:, time].mean() for own in (everyone.drug, everyone.placebo)])
            means = means if scale == "ratio" else means / (1 - means)
            found = _judged("ratio", model.contrast(*arms, [time], scale=scale), np.divide(*means))
    yield found


def _judged(name: str, result: pd.DataFrame, truth: float) -> Measures:
    """Nothing where no interval is given."""
    lower, upper = result[["lower", "upper"]].iloc[0]
    return {} if np.isnan(lower) else {name: float(lower <= truth <= upper)}
