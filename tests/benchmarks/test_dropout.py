import numpy as np
import pytest
from scipy import stats

from benchmarks import contrasts, dropout, events
from benchmarks.command import Request
from benchmarks.experiments.dropout_trial import judge
from benchmarks.harness.store import Store
from benchmarks.known_truth.leaving import Leaving
from benchmarks.known_truth.trial import draw_trial
from benchmarks.known_truth.two_arms import OUTCOMES, draw_two_arms

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def trials():
    return [draw_trial(seed) for seed in range(10_000, 10_018)]


@pytest.mark.parametrize("leaving", [Leaving(1, np.inf, 0.4), Leaving(-1, 2.0, 0.6)])
def test_leaving_is_final_reaches_its_share_and_ignores_unseen_values(leaving):
    scores, pilot, others = np.random.default_rng(0).standard_normal((3, 4000, 6))
    seen = leaving.seen(scores, pilot, np.random.default_rng(1))
    assert seen[:, 0].all()
    assert (seen[:, 1:] <= seen[:, :-1]).all()
    assert 1 - seen[:, -1].mean() == pytest.approx(leaving.share, abs=0.03)
    # Nor may a visit's own value decide whether it takes place.
    changed = np.where(seen & (np.arange(6) < 5), scores, 10 * others)
    np.testing.assert_array_equal(leaving.seen(changed, pilot, np.random.default_rng(1)), seen)


def test_only_the_skewed_kinds_are_skewed(trials):
    for kind, least, most in (("Gaussian", -0.2, 0.2), ("log-normal", 0.8, 4), ("gamma", 0.6, 2)):
        skews = [stats.skew(t.last_values(t.full)) for t in trials if t.kind == kind]
        assert len(skews) == 6
        assert least < np.mean(skews) < most


def test_completers_are_biased_upwards_whichever_way_subjects_leave(trials):
    assert {trial.leaving.direction for trial in trials} == {-1, 1}
    assert min(judge(trial, "completers")["bias"] for trial in trials) > 0.1


def test_a_likelihood_is_unbiased_and_covers_on_gaussian_studies(trials):
    found = [judge(trial, "mixed-model") for trial in trials if trial.kind == "Gaussian"]
    assert np.mean([measures["bias"] for measures in found]) == pytest.approx(0, abs=0.06)
    assert np.mean([measures["coverage"] for measures in found]) == pytest.approx(0.9, abs=0.04)


def test_a_tiny_run_fills_the_table_from_a_development_seed(tmp_path):
    assert dropout.TABLE.main(["--tiny", "--results", str(tmp_path)]) == 0
    assert [cell.seed for cell in Store(tmp_path / "tiny").read()] == [10_000] * 3
    assert "–" not in (tmp_path / "tiny" / "known-truth.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_a_trials_true_means_are_those_of_its_subjects_before_dropout(outcome, monkeypatch):
    monkeypatch.setattr(Leaving, "seen", lambda _, scores, *__: np.ones(scores.shape, dtype=bool))
    errors = []
    for seed in range(10_000, 10_200):
        trial = draw_two_arms(seed, outcome, "effect")
        last = trial.table[trial.table["time"] == trial.last_time].groupby("arm")["x1"]
        errors += list((last.mean() - trial.means) / last.sem())
    assert (np.mean(errors), np.std(errors)) == pytest.approx((0, 1), abs=0.3)


@pytest.mark.parametrize("module", [contrasts, events])
def test_a_tiny_run_of_trials_or_events_stores_every_cell(module, tmp_path):
    assert module.TABLE.main(["--tiny", "--results", str(tmp_path)]) == 0
    assert set(Store(tmp_path / "tiny").read()) == set(module.cells(Request(1, True, tmp_path)))
