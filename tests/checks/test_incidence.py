import numpy as np
import pytest
from sklearn.metrics import roc_auc_score
from sksurv import metrics, nonparametric
from sksurv.util import Surv

from pfm_lightning.checks.incidence import incidence, incidence_band, risk_scores

TIMES = np.array([2.0, 5.0, 9.5])


def cohort(kinds=1, seed=0):
    """Risks, and outcomes with many ties."""
    rng = np.random.default_rng(seed)
    risks = rng.random(300).round(1)
    event, censoring = (np.ceil(rng.exponential(scale, 300)) for scale in (12 - 9 * risks, 15))
    codes = (event <= censoring) * rng.integers(1, kinds + 1, 300)
    return risks, np.column_stack([0 * risks, np.minimum(event, censoring), codes])


@pytest.mark.parametrize("horizon", TIMES)
def test_without_ties_auc_and_brier_score_equal_scikit_survivals(horizon):
    risks, outcomes = cohort()
    outcomes[:, 1] -= np.random.default_rng(1).random(300)
    early = outcomes[:, 1] < outcomes[:, 1].max()
    outcomes[~early, 2] = 1
    ends = Surv.from_arrays(outcomes[:, 2] > 0, outcomes[:, 1])
    auc = metrics.cumulative_dynamic_auc(ends, ends, risks, [horizon])[0][0]
    brier = metrics.brier_score(ends, ends, 1 - risks, [horizon])[1][0]
    found = risk_scores(risks, outcomes, 1, horizon)
    assert (found["auc"], found["brier"]) == pytest.approx((auc, brier))


@pytest.mark.parametrize("horizon", [1, 3, 5])
def test_with_yearly_times_the_scores_are_those_without_censoring(horizon):
    rng = np.random.default_rng(0)
    rates = rng.uniform(0.05, 0.5, 200_000)
    event, risks = np.ceil(rng.exponential(1 / rates)), -np.expm1(-rates * horizon)
    censoring = np.minimum(rng.geometric(0.2, len(rates)), 5)
    outcomes = np.column_stack([0 * rates, np.minimum(event, censoring), event <= censoring])
    truth = roc_auc_score(event <= horizon, risks), (risks * (1 - risks)).mean()
    found = risk_scores(risks, outcomes, 1, horizon)
    assert (found["auc"], found["brier"]) == pytest.approx(truth, abs=0.003)


def test_survival_with_late_entry_equals_scikit_survivals():
    outcomes = cohort()[1]
    outcomes[:, 0] = np.floor(np.random.default_rng(1).random(300) ** 3 * outcomes[:, 1]) + 0.5
    times, alive = nonparametric.kaplan_meier_estimator(
        outcomes[:, 2] > 0, outcomes[:, 1], time_enter=outcomes[:, 0]
    )
    expected = alive[np.searchsorted(times, TIMES, "right") - 1]
    assert 1 - incidence(outcomes, 1, TIMES)[:, 0] == pytest.approx(expected)


def test_competing_incidences_and_their_band_equal_scikit_survivals():
    outcomes = cohort(kinds=2)[1]
    times, curves, bands = nonparametric.cumulative_incidence_competing_risks(
        outcomes[:, 2].astype(int), outcomes[:, 1], conf_type="log-log"
    )
    places = np.searchsorted(times, TIMES, "right") - 1
    assert np.allclose(incidence(outcomes, 2, TIMES), curves[1:, places].T)
    expected = bands[1:, :, places].transpose(1, 2, 0)
    assert np.allclose(incidence_band(outcomes, 2, TIMES), expected, atol=0.02)
