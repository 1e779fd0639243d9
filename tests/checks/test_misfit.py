import re
import warnings

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import PanelFlow, PanelWarning

SEXES = {0: "a", 1: "b"}


def fitted(effect, leaving=False):
    """Sex b lies `effect(visit)` above sex a. Subjects may leave after a high value."""
    rng, ids = np.random.default_rng(0), np.arange(120).repeat(12)
    table = pd.DataFrame({"id": ids, "time": np.tile(np.arange(12), 120), "sex": ids % 2})
    table["y"] = table.sex * effect(table.time) + rng.normal(rng.normal(size=120)[ids], 0.5)
    leaves = (table.y > 1.5) & leaving
    table = table[leaves.groupby(table.id).cumsum() == leaves].assign(
        sex=lambda t: t.sex.map(SEXES)
    )
    model = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": 0})
    return model.fit(table, "id", "time", ["y"], covariates=["sex"])


def test_a_covariates_curve_follows_a_spurt_at_one_visit():
    model = fitted(lambda time: 3 * (time == 6))
    draws = [model.sample(4000, [5, 6], covariates={"sex": sex}, seed=0) for sex in "ab"]
    gaps = (draws[1].y - draws[0].y).groupby(draws[0].time).mean()
    assert gaps.diff()[6] == pytest.approx(3, abs=0.4)
    assert model.metrics["fit"]["misfits"] == []


def test_a_spurt_that_the_curves_of_very_many_covariates_would_miss_is_named(monkeypatch):
    monkeypatch.setattr("pfm_lightning.model.terms.covariates._MOST_COEFFICIENTS", 0)
    with pytest.warns(PanelWarning, match="misses the mean of 'y' around time 6 where sex = [ab]"):
        model = fitted(lambda time: 3 * (time == 6))
    said = model.metrics["fit"]["misfits"][0]["text"]
    sex, drawn, given = re.search(r"= (.): .* average (\S+), .* give (\S+)\. ", said).groups()
    draws = model.sample(4000, [6], covariates={"sex": sex}, seed=0).y
    assert float(drawn) == pytest.approx(draws.mean(), abs=0.12)
    assert float(given) == pytest.approx(3 * (sex == "b"), abs=0.35)
    with warnings.catch_warnings(action="error"):
        assert float(given) == pytest.approx(model.mean([6], {"sex": sex}).estimate[0], abs=0.01)


@pytest.mark.parametrize("leaving", [False, True])
def test_a_smooth_effect_is_no_misfit_even_if_the_highest_leave(leaving):
    assert fitted(lambda time: (time / 11) ** 2, leaving).metrics["fit"]["misfits"] == []
