"""Trends go on past the fitted times, with growing doubt, up to a limit."""

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError, PanelFlow, PanelWarning

pytestmark = pytest.mark.filterwarnings("ignore::pfm_lightning.PanelWarning")
QUICK = {"flow": {"max_steps": 0}, "data": {"validation_fraction": 0}}


def lines(times, subjects=160):
    rng, ids = np.random.default_rng(0), np.arange(subjects).repeat(len(times))
    levels, slopes = rng.normal(80, 8, subjects), rng.normal(0, 0.3, subjects)
    table = pd.DataFrame({"id": ids, "t": np.tile(times, subjects), "arm": ids % 2})
    table["curve"] = levels[ids] + (slopes[ids] - 0.5 - 0.5 * table.arm) * table.t
    return table.assign(y=table.curve + rng.normal(size=len(table)))


TABLE = lines([0, 5, 10, 15, 20, 24, 28])
EARLY, LAST = TABLE[TABLE.t <= 20], TABLE[TABLE.t == 28]


@pytest.fixture(scope="module")
def model():
    return PanelFlow(**QUICK).fit(EARLY, "id", "t", ["y"], covariates=["arm"])


def test_the_mean_and_the_effect_go_on_with_wider_intervals(model):
    for found, truth in (
        (model.mean([20, 24, 28], {"arm": 0}, since=0), -0.5 * np.array([20, 24, 28])),
        (model.contrast("arm", 1, 0, [20, 24, 28], since=0), -0.5 * np.array([20, 24, 28])),
    ):
        assert ((found.lower < truth) & (truth < found.upper)).all()
        assert -4.5 < found.estimate[2] - found.estimate[0] < -2.8
        assert (np.diff(found.standard_error) > 0.1).all()
    onward = model.mean([28], {"arm": 1}, since=20).iloc[0]
    assert onward.standard_error == pytest.approx(0.3 * 8, rel=0.15)


@pytest.mark.parametrize("preset", ["default", "forecast"])
def test_each_subject_goes_its_own_way(model, preset):
    if preset == "forecast":
        model = PanelFlow(preset, forecast={"max_steps": 50})
        model.fit(EARLY, "id", "t", ["y"], covariates=["arm"])
    bands = model.bands(EARLY, [20.5, 28], seed=0)
    near, far = (bands[bands.t == t].reset_index() for t in (20.5, 28))
    truth = LAST.reset_index()
    assert np.sqrt(((far["mean"] - truth.curve) ** 2).mean()) < 1.6
    assert ((far.lower < truth.y) & (truth.y < far.upper)).mean() > 0.88
    assert (far.upper - far.lower).mean() > 1.5 * (near.upper - near.lower).mean()


def test_draws_densities_and_centiles_agree_there(model):
    drawn = model.sample(4000, [28], covariates={"arm": 1}, seed=0)
    assert drawn.y.mean() == pytest.approx(LAST.y[LAST.arm == 1].mean(), abs=2.5)
    chart = model.centiles([28], [10, 90], {"arm": 1})
    np.testing.assert_allclose(drawn.y.quantile([0.1, 0.9]), chart.value, atol=1)
    grid = pd.DataFrame({"t": 28, "arm": 1, "y": np.linspace(*chart.value, 200)})
    assert np.exp(model.log_density(grid)).mean() * np.ptp(grid.y) == pytest.approx(0.8, abs=0.01)


def test_a_wide_model_goes_on():
    rng = np.random.default_rng(1)
    others = {f"x{k}": rng.normal(size=len(EARLY)) for k in range(60)}
    wide = PanelFlow("forecast", forecast={"max_steps": 10})
    wide.fit(table := EARLY.assign(**others), "id", "t", ["y", *others])
    assert wide.metrics["fit"]["independent_features"]
    bands = wide.bands(table[table.id < 40], [21, 28], seed=0).query("feature == 'y'")
    near, far = (bands[bands.t == t] for t in (21, 28))
    assert far["mean"].mean() - near["mean"].mean() == pytest.approx(-0.75 * 7, abs=1.3)
    assert (far.upper - far.lower).mean() > (near.upper - near.lower).mean()


def test_a_bound_still_holds():
    table = EARLY.assign(y=(EARLY.y - 50).clip(0))
    bounded = PanelFlow(flow={"max_steps": 0}, data={"domains": {"y": {"lower": 0}}})
    drawn = bounded.fit(table, "id", "t", ["y"]).sample(500, [30], seed=0).y
    assert drawn.min() == 0
    assert (drawn == 0).mean() > (table.y[table.t == 20] == 0).mean()


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model.mean([31]),
        lambda model: model.effects([31]),
        lambda model: model.centiles([31]),
        lambda model: model.sample(2, [31]),
        lambda model: model.bands(EARLY, [31]),
        lambda model: model.log_density(LAST.assign(t=31)),
        lambda model: model.z_scores(LAST.assign(t=31)),
    ],
)
def test_far_times_are_refused_with_the_limit(model, ask):
    with pytest.raises(InputError, match="Give no t after 30"):
        ask(model)


def test_the_paper_preset_refuses():
    paper = PanelFlow("paper", flow={"max_steps": 2}, kernel={"max_steps": 2})
    paper.fit(EARLY, "id", "t", ["y"])
    for ask in lambda: paper.bands(EARLY, [24]), lambda: paper.model.log_prob([[70.0]], [24.0]):
        with pytest.raises(InputError, match=r"cannot extend trends.*after 21"):
            ask()


def test_a_birth_cohort_at_an_age_that_it_never_reached():
    rng, born = np.random.default_rng(0), np.resize(np.arange(1920, 1951), 300).repeat(4)
    table = pd.DataFrame({"id": np.arange(300).repeat(4), "born": born})
    table["age"] = 2000 + np.tile([0, 3, 6, 9], 300) - born + rng.random(1200)
    table["y"] = 0.3 * born - 0.2 * table.age + 3 * rng.normal(size=300)[table.id]
    table["y"] += rng.normal(size=1200)
    fitted = PanelFlow(**QUICK).fit(table, "id", "age", ["y"], covariates=["born"])
    for ask in fitted.mean, fitted.centiles:
        with pytest.warns(PanelWarning, match="At age 88, this rests on values of 'born'"):
            ask([56, 88], covariates={"born": 1950})
    errors = fitted.mean([56, 88], {"born": 1950}).standard_error
    assert errors[1] > 3 * errors[0]
