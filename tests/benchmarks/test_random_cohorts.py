import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import block_diag

from benchmarks import random_cohorts
from benchmarks.command import Request
from benchmarks.experiments.random_cohort import judge
from benchmarks.harness.store import Store
from benchmarks.known_truth.cohort import Cohort
from benchmarks.known_truth.criteria import assess, median_allowance
from benchmarks.known_truth.curves import CURVES, Curve
from benchmarks.known_truth.designs import FAMILIES, draw_cohort, is_knowable
from benchmarks.known_truth.evidence import weigh
from benchmarks.known_truth.law import Feature, Law
from benchmarks.known_truth.oracle import Oracle, sampling_error
from benchmarks.known_truth.scales import SCALES, Scale, draw_scale
from benchmarks.known_truth.schedules import SCHEDULES, draw_schedule

pytestmark = pytest.mark.slow

LINE = Feature(Curve("line", ()), 2.0, np.diag([1.0, 0, 0]), 0.3)


@pytest.fixture(scope="module")
def drawn():
    return [draw_cohort(seed, "all") for seed in range(10_000, 10_060)]


@pytest.fixture(scope="module")
def balanced():
    """100 subjects with random intercepts about a line, all seen at five even times."""
    random, law = np.random.default_rng(0), Law((LINE,), np.eye(1))
    schedule = draw_schedule("even", 100, 5, random)
    values = law.draw(schedule.phases, random)
    return Cohort(0, law, schedule, 2000, 10, "none", values, values, np.ones((100, 5), bool))


class Spoilt(Oracle):
    def __init__(self, cohort, shift=0, stretch=1, wild=0, wild_value=1e6):
        super().__init__(cohort)
        self.shift, self.stretch, self.wild, self.wild_value = shift, stretch, wild, wild_value

    def measurements(self, *arguments):
        draws = super().measurements(*arguments)
        draws[:, 7] += self.shift
        draws[: self.wild] = self.wild_value
        return draws

    def complete(self, *arguments):
        draws = super().complete(*arguments)
        middle = draws.mean(1, keepdims=True)
        return middle + self.stretch * (draws - middle)


@pytest.mark.parametrize(
    ("fault", "failures"),
    [
        ({"shift": 0.4, "stretch": 2.5, "wild": 1}, []),
        ({"shift": 0.8}, ["median"]),
        ({"stretch": 0.5}, ["narrow bands"]),
        ({"stretch": 3.5}, ["wide bands"]),
        ({"wild": 3}, ["wild draws"]),
        ({"wild": 3, "wild_value": np.nan}, ["median", "wild draws"]),
    ],
)
def test_each_fault_fails_its_own_criterion(balanced, fault, failures):
    assert assess(balanced, Spoilt(balanced, **fault))["failures"] == failures


def test_the_true_law_passes_and_its_bands_cover_90_percent(drawn):
    found = [assess(cohort, Oracle(cohort)) for cohort in drawn[:12]]
    assert [measures["failures"] for measures in found] == [[]] * 12
    features = pd.DataFrame([feature for measures in found for feature in measures["by_feature"]])
    continuous = features[features["scale"].isin(["plain", "log-normal"])]
    assert continuous["coverage"].mean() == pytest.approx(0.9, abs=0.025)


def test_sampling_error_is_the_textbooks_in_a_balanced_design(balanced):
    phases = np.array([0, 0.5, 0.8])
    variance = (1 + 0.3**2 * (1 / 5 + (phases - 0.5) ** 2 / 0.625)) / 100
    found = sampling_error(balanced, balanced.times(phases))
    np.testing.assert_allclose(found[:, 0], np.sqrt(variance), rtol=1e-5)


def test_sampling_error_is_that_of_a_fit_told_the_family(drawn):
    exact = [c for c in drawn if np.equal(*c.law.interval(c.clean)).all()]
    assert "dropout" in {cohort.trouble for cohort in exact}
    for cohort in exact:
        law, information, score = cohort.law, 0, 0
        residuals = law.interval(cohort.clean)[0] - law.mean(cohort.schedule.phases)
        for phases, own, seen in zip(cohort.schedule.phases, residuals, cohort.seen, strict=True):
            design = block_diag(*(f.curve.tangents(phases[seen]) for f in law.features))
            loadings = np.concatenate(law.loadings(phases[seen]).swapaxes(0, 1))
            covariance = loadings @ loadings.T + np.diag(law.noise.repeat(seen.sum()) ** 2)
            weights = np.linalg.solve(covariance, design).T
            information = information + weights @ design
            score = score + weights @ own[seen].T.ravel()
        times = cohort.judged_times
        wanted = block_diag(*(f.curve.tangents(cohort.phases(times)) for f in law.features))
        gains = np.linalg.solve(information, wanted.T).T
        errors = np.sqrt((gains * wanted).sum(1))
        np.testing.assert_allclose(sampling_error(cohort, times).T.ravel(), errors, rtol=0.01)
        assert (np.abs(gains @ score) < median_allowance(cohort).T.ravel()).all()


@pytest.mark.parametrize(
    ("scale", "values"),
    [
        (Scale("whole numbers"), [1, 1, 2]),
        (Scale("floor"), [0, 0, 0.4]),
        (Scale("yes/no"), [0, 1, 1]),
    ],
)
def test_the_oracle_conditions_on_bounded_values_as_rejection_does(scale, values):
    law, phases = Law((LINE._replace(scale=scale),), np.eye(1)), np.array([[0, 0.2, 0.6]])
    random = np.random.default_rng(0)
    intercepts = random.standard_normal((400_000, 1))
    recorded = scale.record(random.normal(intercepts + 2 * phases, 0.3))
    kept = intercepts[(np.abs(recorded - values) < 0.02).all(1)]
    evidence = weigh(law, phases, np.reshape(values, (1, 3, 1)) * 1.0, np.ones((1, 3), bool))
    mean, covariance = evidence.posterior()
    assert mean[0, 0] == pytest.approx(kept.mean(), abs=0.02)
    assert covariance[0, 0, 0] ** 0.5 == pytest.approx(kept.std(), rel=0.06)


@pytest.mark.parametrize("name", SCALES)
def test_a_scale_keeps_order_and_its_intervals_hold_the_latent_values(name):
    random = np.random.default_rng(0)
    latent = np.sort(random.standard_normal(500))
    scale = draw_scale(name, latent, 1.0, random)
    assert (np.diff(scale.record(latent)) >= 0).all()
    lower, upper = scale.interval(scale.record(latent))
    np.testing.assert_allclose(latent.clip(lower, upper), latent, atol=1e-9)


def test_a_peak_between_two_visits_is_not_knowable():
    peak = LINE._replace(curve=Curve("early peak", (0.1,)))
    even, crowded = (draw_schedule(n, 50, 6, np.random.default_rng(0)) for n in SCHEDULES[1:3])
    assert not is_knowable(peak, even)
    assert is_knowable(peak, crowded._replace(landmarks=np.linspace(0, 1, 12) ** 2))


def test_the_designs_reach_every_level(drawn):
    designs = pd.DataFrame([cohort.describe() for cohort in drawn])
    features = pd.DataFrame(designs["by_feature"].sum())
    assert set(designs["schedule"]) == set(SCHEDULES)
    assert set(designs["trouble"]) == set(FAMILIES["all"].troubles)
    assert set(designs["features"]) == {1, 2, 3, 4}
    assert (set(features["scale"]), set(features["curve"])) == (set(SCALES), set(CURVES))
    assert features.query("curve != 'line'")["change"].max() > 10


def test_a_cohort_has_only_its_own_trouble_and_repeats_from_its_seed(drawn):
    for cohort in drawn:
        assert (cohort.typed != cohort.clean).sum() == 2 * (cohort.trouble == "typing errors")
        assert cohort.seen.all() == (cohort.trouble != "dropout")
    pd.testing.assert_frame_equal(draw_cohort(10_000, "all").table, drawn[0].table)


def test_new_subjects_are_off_the_schedule_and_follow_the_true_quantiles(balanced):
    shown, hidden = balanced.new_subjects(2000)
    assert (len(shown), len(hidden)) == (10_000, 4000)
    assert stats.kstest(hidden["time"], "uniform", (2000, 10)).pvalue > 0.001
    below = hidden["x1"] < balanced.quantile(hidden["time"], 0.8)[:, 0]
    assert below.mean() == pytest.approx(0.8, abs=0.03)


def test_the_tables_count_cohorts_and_need_every_cell(balanced, tmp_path):
    request = Request(4, False, tmp_path)
    good, bad = (assess(balanced, Spoilt(balanced, stretch=x)) for x in (1, 5))
    cells = random_cohorts.cells("plain", request)[:-1]
    results = {cell: bad if cell.seed == cells[0].seed else good for cell in cells}
    blocks = random_cohorts.render("plain", results, request)
    rows = "| mixed-model | 25.0 | 0.0 | 0.0 | 25.0 | 0.0 |\n| default | – | – | – | – | – |"
    assert rows in blocks["plain-criteria"]


def test_a_tiny_run_fills_the_tables_from_a_development_seed(tmp_path):
    assert random_cohorts.main(["--family", "all", "--tiny", "--results", str(tmp_path)]) == 0
    assert {(cell.data, cell.seed) for cell in Store(tmp_path / "tiny").read()} == {("all", 10_000)}
    assert "–" not in (tmp_path / "tiny" / "known-truth.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("seed", range(20_000, 20_008))
def test_the_default_passes_on_a_slice_of_the_cohorts(seed):
    cohorts = (draw_cohort(seed + 100 * step, "all") for step in range(100))
    small = next(cohort for cohort in cohorts if cohort.clean.size < 1500)
    assert judge(small, "default")["failures"] == []
