import numpy as np
import pytest
from scipy.stats import norm

from pfm_lightning.checks.calibration import crps, score, verdict
from pfm_lightning.checks.summary import band_warnings
from pfm_lightning.checks.verdict import completion_summary


def scored(spread=1.0, shift=0.0, subjects=300, rounded=False):
    rng = np.random.default_rng(0)
    draws, truth = rng.normal(shift, spread, (subjects, 200, 1)), rng.normal(size=(subjects, 1))
    if rounded:
        draws, truth = draws.round(), truth.round()
    return score(draws, truth, np.arange(subjects), rng)


def test_crps_of_few_draws_is_unbiased_for_the_normal_closed_form():
    draws, z = np.random.default_rng(0).normal(size=(40_000, 5, 1)), 0.7
    expected = z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5
    assert crps(draws, np.full((40_000, 1), z)).mean() == pytest.approx(expected, abs=0.005)


def test_right_bands_cover_at_their_levels():
    covered = scored(subjects=20_000).covered.mean((1, 2))
    assert np.allclose(covered, [0.5, 0.8, 0.9, 0.95], atol=0.007)


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({}, "calibrated"),
        ({"rounded": True}, "calibrated"),
        ({"spread": 0.6}, "too narrow"),
        ({"spread": 1.6}, "too wide"),
        ({"shift": 0.5}, "shifted"),
        ({"spread": 0.1, "subjects": 3}, "too few subjects"),
    ],
)
def test_the_check_names_each_fault(fault, expected):
    scores = scored(**fault)
    assert verdict(scores.ranks, scores.subjects) == expected
    messages = band_warnings(completion_summary(scores, ("bili",), np.ones(1)))
    is_fault = expected not in ("calibrated", "too few subjects")
    assert [f"{expected} for 'bili'" in message for message in messages] == [True] * is_fault


def test_repeats_of_a_subject_are_not_taken_for_evidence():
    scores = scored(subjects=12)
    assert verdict(scores.ranks.repeat(50, 0), scores.subjects.repeat(50)) == "calibrated"


def test_evaluate_catches_data_noisier_than_the_model(simulate, fit_briefly):
    model = fit_briefly(simulate(150, scores="gaussian"), **{"flow.max_steps": 0})
    test = simulate(200, scores="gaussian", seed=1)
    figures = model.evaluate(test)
    assert figures["features"]["x1"]["coverage"]["90"] == pytest.approx(0.9, abs=0.06)
    assert figures["log_likelihood"] == pytest.approx(model.log_likelihood(test).mean())
    test["x1"] += np.random.default_rng(0).normal(0, 0.5, len(test))
    assert model.evaluate(test)["features"]["x1"]["bands"] == "too narrow"


@pytest.mark.parametrize(
    ("covered", "expected"), [(0.88, "calibrated"), (0.9, "calibrated"), (0.96, "too wide")]
)
def test_central_bands_that_cover_65_percent_count_only_if_the_usual_ones_are_off(
    covered, expected
):
    distances = np.interp(np.linspace(0, 1, 400), [0, 0.65, covered, 1], [0, 0.25, 0.45, 0.5])
    ranks = 0.5 + distances * np.resize([1, -1], 400)
    assert verdict(ranks[:, None], np.arange(400)) == expected


def test_right_bands_are_seldom_faulted_even_with_few_subjects():
    rng, subjects = np.random.default_rng(0), np.arange(8).repeat(5)
    faults = [verdict(rng.random((40, 1)), subjects) != "calibrated" for _ in range(1000)]
    assert np.mean(faults) < 0.01
