"""A survey in which a tenth of the population is half of the sample, and scores lower."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from pfm_lightning import InputError, PanelFlow
from tests.inference.trials import fit, said, trial

pytestmark = pytest.mark.slow


def survey(subjects=300):
    table = trial(lambda t, z: 50 + 5 * z - (t.id % 4 < 2) * (10 - 6 * t.arm), subjects)
    boosted = table.id % 4 < 2
    stratum = np.where(boosted, "boost", "main")
    return table.assign(w=np.where(boosted, 100, 900), stratum=stratum, age=table.age + 3 * boosted)


@pytest.fixture(scope="module")
def weighted(tmp_path_factory):
    table, folder = survey(), tmp_path_factory.mktemp("weighted")
    model = PanelFlow(data={"weight": "w"})
    model.fit(table, "id", "week", ["y"], covariates=["arm"]).save(folder)
    return table, PanelFlow.load(folder)


def test_estimates_and_errors_are_those_of_weighted_least_squares(weighted):
    table, model = weighted
    last = table[table.week == 12]
    for found, design in (
        (model.mean([12]), np.ones((len(last), 1))),
        (model.contrast("arm", 1, 0, [12]), sm.add_constant(last.arm.to_numpy())),
    ):
        plain = sm.WLS(last.y.to_numpy(), design, last.w).fit(cov_type="HC2")
        assert found.estimate[0] == pytest.approx(plain.params[-1], abs=0.01)
        assert found.standard_error[0] == pytest.approx(plain.bse[-1], rel=0.04)


def test_draws_are_of_the_population(weighted):
    table, model = weighted
    drawn, last = model.sample(6000, [12], seed=0).y, table[table.week == 12]
    mean = np.average(last.y, weights=last.w)
    assert drawn.mean() == pytest.approx(mean, abs=0.4)
    assert drawn.var() == pytest.approx(np.average((last.y - mean) ** 2, weights=last.w), rel=0.15)


def test_covariates_and_classes_are_drawn_as_in_the_population():
    table = survey()
    model = PanelFlow(flow={"max_steps": 0}, data={"weight": "w", "validation_fraction": 0})
    drawn = model.fit(table, "id", "week", ["y"], "stratum", ["age"]).sample(6000, [0], seed=0)
    assert (drawn.stratum == "boost").mean() == pytest.approx(0.1, abs=0.015)
    assert drawn.age.mean() == pytest.approx(np.average(table.age, weights=table.w), abs=0.06)


def test_over_may_have_weights_and_their_scale_does_not_matter():
    table = survey()
    first, second = (fit(table.assign(w=table.w * k), ["stratum"], weight="w") for k in (1, 1e-4))
    pd.testing.assert_frame_equal(first.mean([12]), second.mean([12]), atol=1e-4)
    last = table[table.week == 12]
    for over, weights in (last[["stratum", "w"]], last.w), (last[["stratum"]], None):
        found, text = said(lambda over=over: first.mean([12], over=over).estimate[0])
        assert found == pytest.approx(np.average(last.y, weights=weights), abs=0.01) and not text


def test_a_weight_of_zero_leaves_a_subject_out_and_an_unmeasured_one_counts():
    table = survey(120).assign(w=lambda t: t.w * (t.id > 9), y=lambda t: t.y.mask(t.id % 8 == 2))
    found, text = said(lambda: fit(table, ["stratum"], weight="w").mean([12]).estimate[0])
    last = table.query("week == 12 and w > 0")
    filled = last.y.fillna(last.groupby("stratum").y.transform("mean"))
    assert found == pytest.approx(np.average(filled, weights=last.w), abs=0.01)
    assert "with a weight of 0" in text


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda t: t.w.where(t.id != 3, -1), "is a negative weight"),
        (lambda t: t.w.where(t.id != 3), "without a weight"),
        (lambda t: t.w + t.week, "A weight is fixed for a subject"),
    ],
)
def test_impossible_weights_are_refused(weights, message):
    with pytest.raises(InputError, match=message):
        fit(survey(40).assign(w=weights), weight="w")


def test_hazard_ratios_are_those_of_the_population():
    table, rng = survey(800), np.random.default_rng(1)
    table["y"] = rng.normal(size=800)[table.id] + rng.normal(0, 0.5, len(table))
    ends = rng.exponential(size=800)[table.id] * 15 / np.where(table.w < 500, 6.0**table.arm, 1)
    table = table.assign(end=ends.clip(0.5, 13), died=ends < 13).query("week < end")
    model = PanelFlow(flow={"max_steps": 0}, data={"weight": "w", "validation_fraction": 0})
    model.fit(table, "id", "week", ["y"], covariates=["arm"], event_time="end", event="died")
    found, people = model.associations().set_index("term").loc["arm"], table.groupby("id").first()
    design, weights = sm.add_constant(people.arm), people.w / people.w.mean()
    plain = sm.GLM(
        1 * people.died,
        design,
        sm.families.Poisson(),
        exposure=people.end.to_numpy(),
        var_weights=weights.to_numpy(),
    )
    plain = plain.fit(cov_type="HC0")
    assert np.log(found.hazard_ratio) == pytest.approx(plain.params.arm, abs=plain.bse.arm / 2)
    assert np.log(found.upper / found.lower) / 3.92 == pytest.approx(plain.bse.arm, rel=0.2)
    assert found.adjusted_for == "current y"
