"""The default, with its shipped settings, on features that are not plain continuous numbers."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from benchmarks.known_truth.random_trial import draw_random_trial
from pfm_lightning import InputError, PanelFlow, PanelWarning
from pfm_lightning.estimator import fitted_of
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.model.observation.thresholded import unbounded_ends, warp_ends
from pfm_lightning.model.process.cholesky import covariance
from pfm_lightning.tasks.batches import batches

pytestmark = pytest.mark.slow

TIMES = list(range(6))


def latent(subjects=100, between=1.0, noise=0.5, slope=0.0, seed=0):
    rng = np.random.default_rng(seed)
    ids, times = np.arange(subjects).repeat(6), np.tile(np.arange(6.0), subjects)
    values = between * rng.normal(size=subjects)[ids] + noise * rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "time": times, "y": values + slope * times})


def fit(table, **data):
    return PanelFlow(data=data).fit(table, "id", "time", list(table)[2:])


def test_a_persistent_yes_no_outcome_switches_as_rarely_in_draws():
    table = latent(between=3, noise=1).assign(y=lambda t: np.where(t.y > 0, "yes", "no"))
    drawn = fit(table).sample(3000, TIMES, seed=0)
    assert set(drawn.y) == {"yes", "no"}
    switches = [
        (t.y == "yes").astype(int).groupby(t.id).diff().abs().mean() for t in (drawn, table)
    ]
    assert switches[0] == pytest.approx(switches[1], abs=0.025)


@pytest.fixture(scope="module")
def item():
    levels = ["never", "rarely", "sometimes", "often", "always"]
    table = latent().assign(y=lambda t: np.array(levels)[np.digitize(t.y, [-0.8, -0.1, 0.1, 1])])
    return table, fit(table, domains={"y": {"levels": levels}})


def test_the_level_shares_of_a_five_point_item_are_right(item):
    table, model = item
    shares = [t.y.value_counts(normalize=True) for t in (model.sample(4000, TIMES, seed=0), table)]
    assert (shares[0] - shares[1]).abs().max(skipna=False) < 0.02


@pytest.mark.parametrize("cuts", [[0], [-0.8, 0.1, 1]])
def test_the_probability_of_a_graded_record_is_that_of_a_normal_rectangle(cuts):
    table = latent(noise=0.4).assign(y=lambda t: np.digitize(t.y, cuts))
    model = PanelFlow(flow={"max_steps": 0}).fit(table, "id", "time")
    few = table[(table.id < 6) & table.time.isin([0, 2, 5])]
    fitted, panel = model._fitted, read_visits(few, model._fitted.schema)
    (batch,) = batches(panel, np.arange(6), 1)
    mean, space = fitted.law.before_flow(batch.records(fitted, 0)[0].visits)
    lower, upper = (
        warp_ends(fitted.model.warp, fitted.tensor(end)).view(6, 3).numpy()
        for end in unbounded_ends(fitted.schema.domains, panel.values, panel.sides)
    )
    parts = zip(mean.view(6, 3), covariance(space).view(6, 3, 3), lower, upper, strict=True)
    exact = [
        multivariate_normal(m, c, seed=0).cdf(high, lower_limit=low) for m, c, low, high in parts
    ]
    assert np.exp(model.log_likelihood(few).to_numpy()) == pytest.approx(exact, rel=0.01)


def test_draws_take_only_the_codes_that_occur():
    table = latent().assign(y=lambda t: np.array([1, 2, 9])[np.digitize(t.y, [-0.5, 0.5])])
    assert set(fit(table).sample(500, TIMES, seed=0).y) == {1, 2, 9}


def test_a_heap_keeps_its_share_and_the_tail_stays_tame():
    table, rng = latent(200, noise=0.7), np.random.default_rng(1)
    table["y"] = np.where(table.y > -0.3, 30, rng.gamma(3, 8, len(table)).round().clip(1))
    drawn = fit(table).sample(4000, TIMES, seed=0).y
    assert (drawn == 30).mean() == pytest.approx((table.y == 30).mean(), abs=0.03)
    assert drawn.mean() == pytest.approx(table.y.mean(), abs=0.15 * table.y.std())
    assert drawn.max() < 3 * table.y.max()


def test_a_change_from_baseline_is_zero_at_baseline():
    table = latent(slope=-1).assign(y=lambda t: t.y - t.groupby("id").y.transform("first"))
    drawn = fit(table).sample(2000, TIMES, seed=0).groupby("time").y
    assert (drawn.get_group(0) == 0).all()
    assert np.allclose(drawn.std(), table.groupby("time").y.std(), atol=0.15)


@pytest.fixture(scope="module")
def assay():
    """Two laboratories, whose limits hide 40% of the values."""
    truth = latent(200, slope=-0.3)
    limits = truth.y.quantile(0.4) + np.where(truth.id % 2, 0.2, -0.2)
    below = truth.y < limits
    substituted = truth.assign(y=truth.y.clip(lower=limits))
    cells = np.char.add(np.where(below, "<", ""), substituted.y.map(repr).to_numpy(str))
    return truth, substituted, truth.assign(y=cells), fit(truth.assign(y=cells))


def test_the_mean_curve_and_spread_beneath_a_limit_are_recovered(assay):
    truth, substituted, _, model = assay
    found, right, naive = (
        t.groupby("time").y.agg(["mean", "std"])
        for t in (model.sample(8000, TIMES, seed=0), truth, substituted)
    )
    assert (found - right).abs().to_numpy().max() < 0.12
    assert (naive - right).iloc[-1].abs().min() > 0.4


def test_a_censored_cell_is_completed_beyond_its_limit(assay):
    truth, substituted, written, model = assay
    drawn = model.complete(written, written, draws=99, seed=0).y.to_numpy().reshape(-1, 99)
    below, limits = written.y.str.startswith("<").to_numpy(), substituted.y.to_numpy()[:, None]
    assert (drawn[below] < limits[below]).all()
    assert (drawn[~below] == limits[~below]).all()
    lower, upper = np.sort(drawn[below])[:, [4, -5]].T
    assert truth.y[below].between(lower, upper).mean() == pytest.approx(0.9, abs=0.05)


def test_a_flow_of_single_visits_refuses_limits(assay):
    with pytest.raises(InputError, match="censored values"):
        PanelFlow("paper").fit(assay[2], "id", "time")


def test_viral_loads_fit_with_their_limits(cohorts):
    table = pd.read_csv(cohorts / "uti.csv").dropna(subset="RNA")
    table["flag"] = table.RNAcens.map({0: 0, 1: -1, 2: 1})
    model = PanelFlow(data={"domains": {"RNA": {"censored": "flag"}}})
    drawn = model.fit(table, "subject", "Fup", ["RNA"]).complete(table, table, draws=20, seed=0)
    both = drawn.merge(table.drop_duplicates(["subject", "Fup"], keep=False), on=["subject", "Fup"])
    assert (np.sign(both.RNA_x - both.RNA_y) == both.flag).all()
    assert model.metrics["validation"]["faults"] == []


def test_restless_subjects_get_wider_bands_than_quiet_ones():
    table, rng = latent(150, noise=0), np.random.default_rng(1)
    table["y"] += np.where(table.id % 2, 0.8, 0.1) * rng.normal(size=len(table))
    bands = fit(table).bands(table, [2.5], seed=0)
    widths = (bands.upper - bands.lower).groupby(bands.id % 2).median()
    # A 90% band is 3.3 standard deviations wide, and a little more for the subject's level.
    assert widths.tolist() == pytest.approx([0.36, 2.85], rel=0.3)


def test_a_static_feature_stays_so_and_decimals_are_kept():
    table = latent().assign(sex=lambda t: t.id % 2)
    with pytest.warns(PanelWarning, match="'sex' never changes.*data.covariates"):
        model = fit(table, domains={"y": {"decimals": 1}})
    drawn, completed = model.sample(300, TIMES, seed=0), model.complete(table, [2.5], seed=0)
    assert (drawn.groupby("id").sex.nunique() == 1).all()
    assert drawn.sex.mean() == pytest.approx(0.5, abs=0.12)
    assert (completed.sex == completed.id % 2).all()
    assert (drawn.y == drawn.y.round(1)).all()


def test_many_zeros_leave_the_latent_scale_near_one_and_the_effect_smooth():
    trial = draw_random_trial(657)
    model = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": 0})
    model.fit(trial.table, "id", "time", **trial.roles)
    assert 0.3 < fitted_of(model).model.process.kernel.typical_variances() < 10
    found = model.contrast("arm", 1, 0, [3.6, 3.8, 4, 4.2])
    assert ((found.lower < 0) & (found.upper > 0)).all()
    assert np.ptp(found.estimate) < found.standard_error.min()
