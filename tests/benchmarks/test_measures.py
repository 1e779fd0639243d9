import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from benchmarks.harness import measures
from benchmarks.harness.markdown import geometric_mean_ratio
from pfm_lightning.simulation import Simulation


def test_both_forms_of_ise_integrate_a_constant_error():
    truth = Simulation(2)

    def too_high(times, values):
        return truth.log_density(times, values) + 0.5

    assert measures.monte_carlo_ise(too_high, truth, seed=0) == pytest.approx(0.45)
    assert measures.grid_ise(too_high, truth) == pytest.approx(0.45, rel=0.02)


def test_wasserstein_of_a_shift_is_its_length():
    curves = np.random.default_rng(0).standard_normal((50, 20, 2))
    assert measures.wasserstein(curves, curves[::-1] + np.array([3, 4])) == pytest.approx(5)


def test_crps_is_unbiased_with_few_draws():
    draws = np.random.default_rng(0).standard_normal((50_000, 4, 1))
    exact = 2 * stats.norm.pdf(0) - 1 / np.sqrt(np.pi)
    assert measures.crps(draws, np.zeros((50_000, 1))).mean() == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("width", [0.5, 1, 2])
def test_coverage_follows_the_width_of_the_bands(width):
    random = np.random.default_rng(0)
    hits = measures.covered(random.normal(0, width, (4000, 200, 1)), random.normal(size=(4000, 1)))
    assert hits.mean() == pytest.approx(2 * stats.norm.cdf(1.645 * width) - 1, abs=0.025)


def test_auc_counts_ties_and_its_error_is_the_spread_over_samples():
    random, labels = np.random.default_rng(0), np.arange(120) % 3 // 2
    samples = np.round(labels + random.standard_normal((400, 120)))
    found = [measures.auc_with_error(labels, scores) for scores in samples]
    assert found[0]["auc"] == pytest.approx(roc_auc_score(labels, samples[0]))
    spread = np.std([one["auc"] for one in found])
    assert np.mean([one["auc_se"] for one in found]) == pytest.approx(spread, rel=0.1)


def test_rates_are_those_of_the_confusion_table():
    labels, probabilities = np.array([1, 1, 0, 0, 0, 0]), np.array([0.9, 0.2, 0.6, 0.1, 0.1, 0.3])
    found = measures.classification_measures(labels, probabilities)
    assert (found["tpr"], found["fpr"], found["misclassification"]) == (0.5, 0.25, 1 / 3)


def test_geometric_mean_of_paired_ratios():
    errors = np.array([[1.0, 2, 3], [5, 1, 9]])
    assert geometric_mean_ratio(errors * [[2], [8]], errors) == pytest.approx((4, 0))
    assert np.isnan(geometric_mean_ratio(-errors, errors).mean)
