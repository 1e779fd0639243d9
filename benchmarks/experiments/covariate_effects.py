"""Whether curves, interactions, spreads and crossing hazards are found, or else named."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.known_truth.covariate_effects import VISITS, EffectStudy, draw_effect_study
from benchmarks.methods.panel_flow import configure
from pfm_lightning import PanelFlow, PanelWarning

NAME = "covariate-effects"
_GROUPS = list(product((0, 1), (-1.5, 0, 1.5)))
_SWITCHES = {"curves.maximum.add_terms": False, "events.hazards.best_departure": None}


def switched_off() -> ExitStack:
    """Within this, a fit adds no term. That is no option of the package."""
    stack = ExitStack()
    for name, result in _SWITCHES.items():
        stack.enter_context(patch(f"pfm_lightning.fit.{name}", return_value=result))
    return stack


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    study, table, test = draw_effect_study(cell.seed, cell.data)
    model = configure("default", cell.seed, settings, data={"validation_fraction": 0})
    with warnings.catch_warnings(), switched_off() if cell.method == "additive" else ExitStack():
        warnings.simplefilter("ignore", PanelWarning)
        yield assess(study, model.fit(table, "id", "time", **study.roles), table, test)


def assess(
    study: EffectStudy, model: PanelFlow, table: pd.DataFrame, test: pd.DataFrame
) -> Measures:
    """Misses over the groups, in standard deviations; and the worst of the bands and the risks."""
    said = [misfit["text"] for misfit in model.metrics["fit"]["misfits"]]
    found: Measures = {
        "named": float(any(f"'{study.culprit}'" in text for text in said)),
        "log_likelihood": float(model.log_likelihood(test).mean()),
    }
    if "event" in study.roles:
        # Nobody is censored before the last horizon, so the shares seen are the plain estimates.
        people = table.groupby("id")[["arm", "end"]].first()
        risks = model.risk(table, 0, [0.5, 1, 2, 4]).join(people, on="id")
        misses = risks["risk"] - (risks["end"] <= risks["horizon"])
        return found | {"risk": misses.groupby([risks["arm"], risks["horizon"]]).mean().abs().max()}
    misses, last = [], VISITS - 1
    for arm, x in _GROUPS:
        (mean, spread), group = study.moments(arm, x, last), {"arm": arm, "x": x}
        drawn = model.sample(2000, [last], covariates=group, seed=0)["y"]
        centres = np.array([model.mean([last], group)["estimate"][0], drawn.mean()])
        misses.append([*np.abs(centres - mean) / spread, abs(drawn.std() / spread - 1)])
    hidden = test[test["time"] == last].reset_index()
    bands = model.bands(test[test["time"] == 0], [last], seed=0, draws=99)
    inside = hidden["y"].between(bands["lower"], bands["upper"])
    covered = inside.groupby(pd.cut(hidden["x"], 3), observed=True).mean()
    typical = np.sqrt(np.square(misses).mean(0)).tolist()
    found |= dict(zip(("mean", "sample", "spread"), typical, strict=True))
    return found | {"bands": float((covered - 0.9).abs().max())}
