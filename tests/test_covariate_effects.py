"""Curves, interactions, spreads and hazards that are not proportional, against the truth."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.experiments.covariate_effects import assess, switched_off
from benchmarks.known_truth.covariate_effects import KINDS, draw_effect_study
from pfm_lightning import PanelFlow, PanelWarning
from pfm_lightning.estimator import fitted_of
from pfm_lightning.model.terms.interface import SpareTerm

pytestmark = pytest.mark.slow
SEED = 10_000


def fit(table, **roles):
    return PanelFlow(data={"validation_fraction": 0}).fit(table, "id", "time", **roles)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_it_is_recovered_in_means_draws_and_bands_and_survives_saving(kind, tmp_path):
    study, table, test = draw_effect_study(SEED, kind)
    fit(table, **study.roles).save(tmp_path)
    found = assess(study, PanelFlow.load(tmp_path), table, test)
    assert max(found["mean"], found["sample"]) < 0.2
    assert found["spread"] < 0.08
    assert found["bands"] < 0.05
    assert not found["named"]


def test_crossing_hazards_give_the_right_risks_and_ratios(tmp_path):
    study, table, test = draw_effect_study(SEED, "crossing hazards")
    fit(table, **study.roles).save(tmp_path)
    model = PanelFlow.load(tmp_path)
    assert assess(study, model, table, test)["risk"] < 0.04
    with pytest.warns(PanelWarning, match="hazard ratio of 'arm' changes"):
        ratios = model.associations().query("term.str.startswith('arm at time')")
    assert ratios.lower.iloc[0] > 1 > ratios.upper.iloc[-1]
    drawn = model.sample(2000, follow_up=True, covariates={"arm": 1}, seed=0).groupby("id").first()
    seen = table[table.arm == 1].groupby("id").first()
    assert (drawn.end <= 2).mean() == pytest.approx((seen.end <= 2).mean(), abs=0.04)


@pytest.mark.parametrize("kind", KINDS[:4])
def test_without_the_term_the_check_names_the_covariate(kind):
    study, table, _ = draw_effect_study(SEED, kind)
    with switched_off(), pytest.warns(PanelWarning, match=f"'{study.culprit}'.*(misses|off by)"):
        fit(
            table,
            **study.roles,
        )


def test_thirty_covariates_without_such_effects_get_no_term_and_no_warning():
    study, table, _ = draw_effect_study(SEED, KINDS[-1])
    model = fit(table, **study.roles)
    process = fitted_of(model).model.process
    assert not any(isinstance(t, SpareTerm) for t in process.terms.used + process.kernel.terms.used)
    assert model.metrics["fit"]["misfits"] == []


@pytest.mark.parametrize("source", ["x", "y"])
def test_a_hazard_may_follow_a_covariate_or_a_value_along_a_curve(source):
    rng, ids = np.random.default_rng(0), np.arange(600).repeat(4)
    people = pd.DataFrame(rng.uniform(-2, 2, (600, 2)), columns=["x", "y"])
    hazards = 0.08 * np.exp(0.6 * people[source] ** 2)
    ends = rng.exponential(1 / hazards)
    people = people.assign(
        end=ends.clip(0.01, 4), event=1 * (ends < 4), truth=1 - np.exp(-2 * hazards)
    )
    table = people.iloc[ids].assign(id=ids, time=np.tile(range(4), 600)).query("time < end")
    table = table.assign(y=table.y + 0.2 * rng.normal(size=len(table)))
    model = fit(table, features=["y"], covariates=["x"], event_time="end", event="event")
    misses = model.risk(table, 0, [2]).risk - people.truth
    assert misses.groupby(pd.cut(people[source], 5), observed=True).mean().abs().max() < 0.07
    assert (
        model.associations().query(f"term == 'curve of {source}'").lower.iloc[[0, -1]] > 2
    ).all()


def test_a_daily_rhythm_is_named_by_the_fit_and_by_mean():
    rng, ids = np.random.default_rng(0), np.arange(100).repeat(12)
    table = pd.DataFrame({"id": ids, "time": rng.uniform(0, 336, 1200)})
    table["y"] = (
        np.cos(2 * np.pi * table.time / 24) + rng.normal(size=100)[ids] + rng.normal(size=1200)
    )
    with pytest.warns(PanelWarning, match="'y' rises and falls about every 24 units of time"):
        model = fit(table)
    with pytest.warns(PanelWarning, match="averages over the cycle"):
        model.mean([168])
    phase = 2 * np.pi * table.time / 24
    table = table.assign(sine=np.sin(phase), cosine=np.cos(phase))
    assert not fit(table, varying_covariates=["sine", "cosine"]).metrics["fit"]["misfits"]
