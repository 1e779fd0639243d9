import json
import warnings
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.known_truth.shapes import Shape
from pfm_lightning import PanelFlow, PanelWarning
from pfm_lightning.checks.disclosure import distances
from pfm_lightning.checks.subsets import at_most, subsample, thinned
from pfm_lightning.checks.synthetic import describe_synthetic, disclosed, quick_utility
from pfm_lightning.data.axis import TimeAxis
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.data.schema import Schema

NAMES = ("skewed", "plain")
SCHEMA = Schema("id", "t", None, (), NAMES, NAMES, {}, (Domain(),) * 2, (), TimeAxis(0, 1))


def schedule(subjects, rng):
    counts = rng.integers(1, 9, subjects)
    times = np.concatenate([np.sort(rng.random(count)) for count in counts])
    values = np.where(rng.random((len(times), 2)) < [0, 0.2], np.nan, 0.0)
    nothing, labels = np.empty((subjects, 0)), np.zeros(subjects, int)
    return Panel(np.arange(subjects), offsets_from(counts), times, times, values, nothing, labels)


def draw(panel, rng, over_time=True, across=0.7):
    """Values for the cells of `panel`, with the same law at each time whatever `over_time` is."""
    level = rng.normal(size=(len(panel.times), 2))
    level = level[panel.owners] if over_time else level
    first, second = (0.9 * level + 0.44 * rng.normal(size=level.shape)).T
    second = across * first + np.sqrt(1 - across**2) * second
    values = np.column_stack([np.exp(0.5 * first), second + 2 * panel.times])
    return replace(panel, values=values + 0 * panel.values)


def check(generator, seed=0, subjects=60):
    rng = np.random.default_rng(seed)
    training, real = (draw(schedule(count, rng), rng) for count in (240, subjects))
    drawn = generator(schedule(3 * subjects, rng), training, rng)
    found, told = quick_utility(SCHEMA, drawn, real, seed), disclosed(SCHEMA, drawn, training, real)
    return found | {"disclosure": told, "flags": found["flags"] + told["flags"]}


def honest(blank, training, rng):
    return draw(blank, rng)


def test_an_honest_generator_is_hardly_ever_flagged():
    results = [check(honest, seed, subjects) for seed in range(10) for subjects in (15, 60)]
    assert sum(bool(result["flags"]) for result in results) <= 1
    assert np.mean([r["classifier"]["auc"] for r in results]) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(("copies", "jitter"), [(180, 0.0), (180, 0.05), (36, 0.0)])
def test_copies_of_training_subjects_are_flagged(copies, jitter):
    def copying(blank, training, rng):
        fresh = draw(training, rng)
        noisy = training.values + jitter * rng.normal(size=training.values.shape)
        values = np.where(training.owners[:, None] < copies, noisy, fresh.values)
        return replace(training, values=values).select(np.arange(180))

    result = check(copying)
    assert result["disclosure"]["replicas"]["too_many"]
    assert "or a near copy" in describe_synthetic(result)


def test_values_that_stand_still_more_often_than_real_ones_are_named():
    def sticking(blank, _, rng):
        drawn = draw(blank, rng)
        repeats = np.flatnonzero(
            (np.diff(drawn.owners) == 0) & (rng.random(len(drawn.times) - 1) < 0.4)
        )
        for visit in repeats:
            drawn.values[visit + 1, 0] = drawn.values[visit, 0]
        return drawn

    result = check(sticking)
    found = result["features"]["skewed"]["unchanged"]
    assert (found["real"], found["synthetic"]) == pytest.approx((0, 0.4), abs=0.06)
    assert "unchanged since the last visit differs for skewed" in describe_synthetic(result)


def test_ignoring_the_correlation_over_time_is_flagged():
    result = check(lambda blank, _, rng: draw(blank, rng, over_time=False))
    for found in result["features"].values():
        assert found["next_visit"]["differs"] and found["last_visit"]["differs"]
        assert not found["mean"]["differs"] and not found["spread"]["differs"]
    assert result["classifier"]["separable"]
    assert not result["disclosure"]["flags"]


def test_ignoring_the_correlation_across_features_is_flagged():
    result = check(lambda blank, _, rng: draw(blank, rng, across=0))
    assert "The correlation across features differs for skewed with plain." in result["flags"]


@pytest.mark.parametrize(
    ("change", "statistic"),
    [
        (lambda x: x + 1, "mean"),
        (lambda x: 2 * x - 1, "spread"),
        (lambda x: x.clip(max=1.5), "upper_tail"),
        (lambda x: x.clip(min=0.5), "lower_tail"),
    ],
)
def test_a_wrong_margin_is_flagged_for_its_feature_only(change, statistic):
    def distorted(blank, _, rng):
        panel = draw(blank, rng)
        panel.values[:, 1] = change(panel.values[:, 1])
        return panel

    features = check(distorted, subjects=150)["features"]
    assert features["plain"][statistic]["differs"]
    assert not any(entry["differs"] for entry in features["skewed"].values())


@pytest.mark.parametrize(("count", "flagged"), [(1, False), (20, True)])
def test_extreme_draws_are_named_and_many_are_flagged(count, flagged):
    def extreme(blank, _, rng):
        panel = draw(blank, rng)
        panel.values[:count, 0] = 900
        return panel

    result = check(extreme)
    assert "skewed = 900" in describe_synthetic(result)
    assert any("far beyond the data for skewed" in flag for flag in result["flags"]) == flagged


def test_single_visits_and_an_empty_feature_give_plain_json():
    rng = np.random.default_rng(0)
    real = thinned(draw(schedule(30, rng), rng), 1)
    real.values[:, 1] = np.nan
    result = quick_utility(SCHEMA, draw(real, rng), real, 0)
    assert json.loads(json.dumps(result, allow_nan=False)) == result
    assert result["features"]["plain"] == {}
    assert "next_visit" not in result["features"]["skewed"]
    assert "not checked for" in describe_synthetic(result)


def test_few_subjects_get_no_verdict_but_the_caveat():
    result = check(honest, subjects=3)
    assert result["verdict"] == "too few subjects"
    assert "no privacy guarantee" in describe_synthetic(result)


def test_a_record_is_read_at_the_candidates_own_times():
    times, one = np.array([0.0, 1.0]), np.zeros(1, int)
    line = Panel(
        one, np.array([0, 2]), times, times, np.array([[0.0], [4.0]]), np.zeros((1, 0)), one
    )
    candidate = replace(line, times=np.array([0.25, 0.5]), values=np.array([[2.0], [1.0]]))
    # Gaps of 1 and −1, over a standard deviation of 2.
    ((_, squares),) = distances(candidate, line, np.array([2.0]))
    assert squares.item() == pytest.approx(0.25)


def test_a_subsample_spans_long_records_within_its_budget():
    times, ids = np.tile(np.linspace(0, 1, 3000), 50), np.arange(50)
    panel = Panel(ids, np.arange(51) * 3000, times, times, times[:, None], ids[:, None], ids)
    part = subsample(panel, 1000, 0)
    assert part.counts.tolist() == [40] * 25
    assert part.times[0] == 0 and part.times[39] > 0.97
    assert at_most(panel, 100, 0).counts.tolist() == [40] * 20
    assert len(at_most(thinned(panel, 3), 30, 0)) == 30


def test_a_ring_is_told_from_a_disc_with_the_same_moments():
    rng = np.random.default_rng(0)
    real = schedule(200, rng)
    blank = schedule(600, rng)

    def around(panel, radii):
        angles = rng.uniform(0, 2 * np.pi, len(panel))
        centres = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        return replace(panel, values=rng.normal(centres[panel.owners], 0.1))

    disc = around(blank, np.sqrt(rng.exponential(size=600)))
    result = quick_utility(SCHEMA, disc, around(real, np.ones(200)), 0)
    assert result["classifier"]["separable"] and not result["pairs"][0]["differs"]


def test_falls_that_no_real_subject_has_are_flagged():
    rng = np.random.default_rng(0)
    real = schedule(300, rng)

    def jumping(panel, errors):
        after = panel.times > rng.uniform(0.2, 0.8, len(panel))[panel.owners]
        level = after ^ (rng.random(len(after)) < errors)
        return replace(panel, values=rng.normal(level[:, None], 0.05, panel.values.shape))

    result = quick_utility(SCHEMA, jumping(real, 0.06), jumping(real, 0), 0)
    assert result["features"]["plain"]["falls"]["real"] == 0
    assert any("large fall differs" in flag for flag in result["flags"])


@pytest.mark.slow
def test_dropout_on_seen_values_is_no_fault_of_the_model():
    table = Shape("gaussian").table(300, 10_000)
    leaves = table.x1 > 0.3
    table = table[leaves.groupby(table.id).cumsum() == leaves]
    model = PanelFlow().fit(table, "id", "time")
    result = model.evaluate(table)["synthetic"]
    assert not result["flags"]
    mean = result["features"]["x1"]["mean"]
    assert mean["synthetic"] == pytest.approx(mean["real"], abs=0.12)


def test_a_level_of_few_subjects_is_named_before_it_is_drawn(simulate, fit_briefly):
    table = simulate(40, features=1)
    table["site"] = np.where(table.id < 3, "remote", np.where(table.id % 2, "north", "south"))
    model = fit_briefly(table, covariates=["site"])
    with pytest.warns(PanelWarning, match=r"'site': remote \(3 subjects\)\. Synthetic"):
        model.sample(5, [0.5])
    with warnings.catch_warnings(action="error"):
        model.sample(5, [0.5], covariates={"site": "north"})
    assert "remote" in describe_synthetic(model.evaluate(table)["synthetic"])
