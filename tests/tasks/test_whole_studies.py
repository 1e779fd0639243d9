"""A synthetic study has the design of the real one, and its values keep their rules."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from statsmodels.duration.hazard_regression import PHReg

from pfm_lightning import InputError, PanelFlow

pytestmark = pytest.mark.filterwarnings("ignore::pfm_lightning.PanelWarning")


def fit(table, features, domains=None, **roles):
    fresh = PanelFlow(
        flow={"max_steps": 0}, data={"validation_fraction": 0, "domains": domains or {}}
    )
    return fresh.fit(table, "id", "t", features, **roles)


def grid(subjects, visits):
    ids = np.arange(subjects).repeat(visits)
    return pd.DataFrame({"id": ids, "t": np.tile(np.arange(visits), subjects)})


@pytest.fixture(scope="module")
def study():
    """Entry follows a covariate, the sick leave, and a panel of two is skipped at odd visits."""
    rng, table = np.random.default_rng(0), grid(600, 7)
    ids, number = table.id, table.t.copy()
    table["bmi"] = rng.normal(26, 4, 600).round(1)[ids]
    pace = rng.choice([1.0, 2.0], 600)[ids]
    table["t"] = (
        table.bmi + rng.normal(size=600)[ids] + pace * number + rng.normal(0, 0.05, len(ids))
    ).round(2)
    level = rng.normal(size=600)[ids]
    for name in "xab":
        table[name] = (level + 0.5 * rng.normal(size=len(ids))).round(2)
    table.loc[
        rng.random(len(ids)) < 0.1 + 0.4 * (number % 2) + 0.4 * (table.x < -1), ["a", "b"]
    ] = np.nan
    leaves = pd.Series(rng.random(len(ids)) < expit(2 * table.x - 2.5))
    real = table[leaves.groupby(ids).cumsum() == leaves]
    model = fit(real, ["x", "a", "b"], covariates=["bmi"])
    return real, model, model.sample(3000, follow_up=True, missing=True, seed=0)


@pytest.mark.parametrize(
    ("figure", "tolerance"),
    [
        (lambda x: x.groupby("id").size().mean(), 0.25),
        (lambda x: x.x[x.groupby("id").cumcount() > 3].mean(), 0.1),
        (lambda x: x.x.corr(1.0 * ~x.id.duplicated(keep="last")), 0.05),
        (lambda x: x.groupby("id")[["t", "bmi"]].first().corr().iloc[0, 1], 0.02),
        (lambda x: x.a.isna()[x.groupby("id").cumcount() % 2 == 1].mean(), 0.04),
        (lambda x: x.x[x.a.isna()].mean(), 0.08),
        (lambda x: (x.a.isna() == x.b.isna()).mean(), 0.03),
    ],
    ids=[
        "visits",
        "stayers",
        "leaving",
        "entry",
        "empty by visit",
        "empty by value",
        "empty together",
    ],
)
def test_the_design_is_that_of_the_real_study(study, figure, tolerance):
    real, _, drawn = study
    assert figure(drawn) == pytest.approx(figure(real), abs=tolerance)


def test_a_subject_keeps_much_of_its_pace(study):
    gaps = study[2].groupby("id").t.diff()
    assert gaps.corr(gaps.groupby(study[2].id).shift()) > 0.55


def test_numbers_keep_their_rounding(study):
    for name, decimals in {"t": 2, "bmi": 1, "x": 2}.items():
        assert study[2][name].equals(study[2][name].round(decimals))


def test_missing_only_empties_cells(study, tmp_path):
    _, model, drawn = study
    model.save(tmp_path)
    whole = PanelFlow.load(tmp_path).sample(3000, follow_up=True, seed=0)
    assert not whole.isna().any(axis=None)
    pd.testing.assert_frame_equal(whole.mask(drawn.isna()), drawn)
    at_times = model.sample(500, [26, 27], missing=True, seed=0)
    assert at_times.x.notna().all() and 0.2 < at_times.a.isna().mean() < 0.55


def test_a_complete_study_has_complete_copies():
    table = grid(100, 4).assign(y=np.random.default_rng(0).normal(size=400))
    drawn = fit(table, ["y"]).sample(500, follow_up=True, missing=True, seed=0)
    assert len(drawn.dropna()) > 0.995 * 4 * 500


def test_no_draw_lies_far_beyond_a_heavy_tail():
    rng, table = np.random.default_rng(0), grid(300, 6)
    table["y"] = rng.normal(size=300)[table.id] + rng.choice([0.3, 0.3, 0.3, 2], 300)[
        table.id
    ] * rng.standard_t(4, 1800)
    model, (low, high) = fit(table, ["y"]), table.y.agg(["min", "max"])
    for drawn in model.sample(5000, follow_up=True, seed=0), model.sample(20_000, [2], seed=0):
        assert drawn.y.between(low - (high - low) / 2, high + (high - low) / 2).all()
        assert drawn.y.quantile(0.95) == pytest.approx(table.y.quantile(0.95), rel=0.15)


@pytest.fixture(scope="module")
def totals():
    rng, table = np.random.default_rng(0), grid(200, 6)
    table["total"] = rng.poisson(rng.gamma(2, 0.5, (200, 1)) * np.ones(6)).cumsum(1).ravel()
    table["well"] = 1 * (table.t < rng.integers(1, 12, 200)[table.id])
    table["height"] = 10 * table.t + rng.normal(size=1200)
    return table, fit(table, ["total", "well", "height"])


def test_monotone_features_never_turn_back(totals):
    table, model = totals
    for drawn in (
        model.sample(500, np.linspace(0, 5, 21), seed=0),
        model.sample(500, follow_up=True, seed=0),
    ):
        steps = drawn.groupby("id").diff()
        assert steps.total.min() == 0 == steps.well.max()
    assert drawn[drawn.t == 5].total.mean() == pytest.approx(
        table[table.t == 5].total.mean(), rel=0.12
    )
    draws = model.complete(table[table.t.isin([1, 4])], [0, 1, 2, 3, 4, 5], draws=20, seed=0)
    steps = draws.groupby(["id", "draw"]).diff()
    assert steps.total.min() == 0 == steps.well.max()


def test_a_steep_trend_is_not_taken_for_a_total(totals):
    assert (totals[1].sample(50, [2, 2.01], seed=0).groupby("id").height.diff() < 0).any()


def test_a_declared_direction_is_kept_and_checked(totals):
    table = totals[0]
    drawn = fit(table, ["height"], {"height": {"monotone": "increasing"}}).sample(
        50, [2, 2.01], seed=0
    )
    assert drawn.groupby("id").height.diff().min() >= 0
    free = fit(table, ["total"], {"total": {"monotone": False}}).sample(200, [2, 3], seed=0)
    assert free.groupby("id").total.diff().min() < 0
    with pytest.raises(
        InputError, match="turns back at 1,000 visits, first for subject '0' at t 1"
    ):
        fit(table, ["height"], {"height": {"monotone": "decreasing"}})


@pytest.mark.slow
def test_a_cox_model_of_a_drawn_trial_is_that_of_the_real_one(cohorts):
    def cox(table):
        first = table.groupby("subject").first()
        terms = first[["age", "prot"]].assign(
            placebo=1 * (first.treat == "placebo"), female=1 * (first.sex == "f")
        )
        return PHReg(first.eventT, terms, first.dc).fit()

    table = pd.read_csv(cohorts / "csl.csv")
    roles = {"covariates": ["sex", "age", "treat"], "event_time": "eventT", "event": "dc"}
    model = PanelFlow().fit(table, "subject", "time", ["prot"], **roles)
    real, drawn = cox(table), cox(model.sample(12_000, follow_up=True, missing=True, seed=2))
    assert (np.abs(drawn.params - real.params) < real.bse).all()
