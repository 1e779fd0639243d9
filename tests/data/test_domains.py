import numpy as np
import pytest
from scipy.stats import norm

from pfm_lightning.config.data import DomainOptions
from pfm_lightning.data.detection import detect_domain
from pfm_lightning.data.domains import declare_domain

pytestmark = pytest.mark.filterwarnings("error")

SHARES = np.linspace(0.002, 0.997, 200)
PILED = np.clip(1.4 * SHARES - 0.2, 0, 1)
CASES = {
    "real": (DomainOptions(), SHARES - 0.5),
    "positive": (DomainOptions(positive=True), SHARES),
    "capped": (DomainOptions(upper=1), PILED),
    "floored": (DomainOptions(lower=0), PILED),
    "bounded": (DomainOptions(0, 1), PILED),
    "only bounds": (DomainOptions(0, 1), SHARES.round()),
    "whole": (DomainOptions(integer=True), (20 * SHARES - 10).round()),
    "score": (DomainOptions(0, 30, integer=True), (30 * PILED).round()),
}


def fitted(case):
    stated, values = CASES[case]
    return declare_domain("x", stated).fitted_to(values), values


@pytest.mark.parametrize("case", CASES)
def test_decode_inverts_encode(case):
    domain, values = fitted(case)
    unbounded, log_jacobian = domain.encode(values, np.array([[0], [0.3], [1]]))
    assert unbounded.shape == log_jacobian.shape == (3, 200)
    np.testing.assert_allclose(domain.decode(unbounded), np.tile(values, (3, 1)), atol=1e-12)
    np.testing.assert_array_equal(np.less(*domain.ends(values)), unbounded[0] != unbounded[1])
    np.testing.assert_array_equal(domain.encode(np.nan, 0.5), (np.nan, 0))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("whole", [True, False])
def test_decoded_values_are_always_possible(case, whole):
    domain, _ = fitted(case)
    values = domain.decode(np.array([-np.inf, -1e30, -50, 0.3, 50, 1e30, np.inf]), whole)
    assert np.isfinite(values).all()
    assert not domain.excludes(values.round() if domain.integer and not whole else values).any()
    assert (values[3] % 1 == 0) == (domain.integer and whole)


@pytest.mark.parametrize("case", ["bounded", "score"])
def test_probabilities_add_up_to_one(case):
    domain, _ = fitted(case)
    grid = (np.arange(2000) + 0.5) / 2000

    def likelihood(values):
        unbounded, log_jacobian = domain.encode(values, grid[:, None])
        return (norm.pdf(unbounded) * np.exp(log_jacobian)).mean(axis=0)

    if domain.integer:
        total = likelihood(np.arange(31)).sum()
    else:
        total = likelihood(np.array([0, 1])).sum() + likelihood(grid[2::5]).mean()
    assert total == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("case", ["positive", "capped", "bounded", "score"])
def test_the_jacobian_is_the_slope_inside_and_beyond_the_bounds(case):
    domain, _ = fitted(case)
    values = np.array([-5.3, -0.7, 0.2, 0.9, 1.7, 40.1])
    slope = (domain.encode(values + 1e-6, 0.5)[0] - domain.encode(values - 1e-6, 0.5)[0]) / 2e-6
    np.testing.assert_allclose(np.exp(domain.encode(values, 0.5)[1]), slope, rtol=1e-5)


def test_a_first_zero_lands_just_below_the_training_values():
    domain, values = fitted("positive")
    assert domain.encode(0, 0.5)[0] == pytest.approx(np.log(values.min() / 4))


def test_a_pile_is_as_dense_as_its_neighbours():
    domain, _ = fitted("bounded")
    assert domain.piles == pytest.approx((0.2, 0.2), abs=0.02)


@pytest.mark.parametrize("values", [SHARES, PILED])
def test_a_change_of_units_only_shifts_the_log_density(values):
    points = np.array([-0.01, 0, 0.5, 2])
    small = detect_domain(values).fitted_to(values)
    large = detect_domain(1000 * values).fitted_to(1000 * values)
    unbounded, log_jacobian = small.encode(points, 0.3)
    scaled, scaled_jacobian = large.encode(1000 * points, 0.3)
    np.testing.assert_allclose(scaled - unbounded, np.log(1000))
    # A pile has a probability, which has no units.
    shift = np.where(np.less(*small.ends(points)), 0, np.log(1000))
    np.testing.assert_allclose(log_jacobian - scaled_jacobian, shift, atol=1e-12)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([-1.5, 2], "any number"),
        ([0.5, 2], "positive"),
        ([0, 0.5], "at least 0"),
        ([-1, 4], "whole"),
        ([0, 4], "whole, at least 0"),
        ([3, 4], "whole, at least 1"),
        ([0, 1], "whole, at least 0, at most 1"),
        ([1e20, 2e20], "positive"),
    ],
)
def test_detection(values, words):
    assert detect_domain(np.array(values, dtype=float)).describe() == words
