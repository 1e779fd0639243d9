import numpy as np
import pytest

from pfm_lightning.data.detection import detect_domain, with_detected_range, with_point_masses
from pfm_lightning.data.extremes import far_values

ORDINARY = {
    "normal": lambda rng, n: rng.normal(70, 10, n).round(1),
    "log-normal": lambda rng, n: rng.lognormal(0, 1.5, n),
    "counts": lambda rng, n: rng.poisson(rng.gamma(0.7, 6, n)).astype(float),
    "zeros": lambda rng, n: rng.lognormal(size=n) * (rng.random(n) > 0.6),
    "heavy tails": lambda rng, n: rng.standard_t(4, n),
    "rare yes": lambda rng, n: (np.arange(n) < 2).astype(float),
}


def detected(values):
    domain = with_detected_range(detect_domain(values), values).fitted_to(values)
    return with_point_masses(domain, values, np.arange(len(values)))


@pytest.fixture
def normal():
    return np.random.default_rng(0).normal(size=600)


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_features_have_no_far_values(kind):
    rng = np.random.default_rng(0)
    assert not any(len(far_values(ORDINARY[kind](rng, n))) for n in [40, 200, 2000] * 20)


@pytest.mark.parametrize("wild", [[7000.0], [-999.0] * 60, [888.0] * 5 + [999.0] * 9, [-1.0] * 9])
def test_slips_and_codes_are_wild(normal, wild):
    assert set(far_values(np.append((70 + 10 * normal).round(1), wild))) == set(wild)


def test_a_ten_among_yes_and_no_is_wild(normal):
    assert far_values(np.append(normal > 0, [10.0, 10.0])).tolist() == [10]


def test_a_continuous_feature_has_no_bound_level_or_heap(normal):
    domain = detected(normal.round(1))
    assert (domain.lower, domain.upper, domain.levels, domain.heaps) == (None, None, (), ())


def test_a_floor_a_ceiling_and_a_heap_are_found(normal):
    domain = detected(np.where(np.abs(normal) < 0.2, 0, normal.clip(-1.1, 1.3)))
    assert (domain.lower, domain.upper, domain.heaps) == (-1.1, 1.3, (0.0,))
    assert domain.heap_ends[0] == pytest.approx((-0.2, 0.2), abs=0.02)


def test_a_whole_score_has_its_ceiling(normal):
    assert detected((27 + 3 * normal).round().clip(max=30)).upper == 30


@pytest.mark.parametrize("levels", [(1, 2, 9), (0, 0.5, 1), (0, 25, 50, 75, 100), (3.5, 7.25)])
def test_a_few_values_are_levels(levels):
    assert detected(np.resize(np.array(levels, float), 300)).levels == levels


@pytest.mark.parametrize("unit", [1, 0.1])
def test_rounded_values_among_a_few_averages_are_no_heaps_but_a_favourite_is(unit):
    rng = np.random.default_rng(0)
    readings = rng.normal(80, 8, (6000, 6)).round()
    values = np.where(rng.random(6000) < 0.85, readings[:, 0], readings.mean(1)) * unit
    assert detected(values).heaps == ()
    assert detected(np.append(values, [70 * unit] * 900)).heaps == (70 * unit,)
