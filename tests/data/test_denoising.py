import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

from pfm_lightning.data.denoising import denoise, smooth
from pfm_lightning.data.panel import Panel, offsets_from


def panel_of(*records):
    times = np.concatenate([times for times, _ in records])
    return Panel(
        ids=np.arange(len(records)),
        offsets=offsets_from([len(times) for times, _ in records]),
        times=times,
        stamps=times,
        values=np.concatenate([values for _, values in records]),
        covariates=np.zeros((len(records), 0)),
        labels=np.full(len(records), -1),
    )


def noisy_waves(visits, features=1, seed=0):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(size=visits))
    truth = np.sin(3 * times[:, None] * np.arange(2, features + 2))
    return times, truth + 0.2 * rng.normal(size=truth.shape), truth


def scipy_fit_by_gcv(times, values):
    """Brute force over SciPy's smoother matrices, with repeated times as weights."""
    distinct, position, repeats = np.unique(times, return_inverse=True, return_counts=True)
    averaging = np.eye(len(distinct))[position].T / repeats[:, None]
    fits, scores = [], []
    for penalty in np.geomspace(1e-5, 0.1, 36):
        hat = np.column_stack(
            [make_smoothing_spline(distinct, y, repeats, penalty)(times) for y in averaging.T]
        )
        fits.append(hat @ values)
        scores.append(((values - fits[-1]) ** 2).sum() / (len(times) - np.trace(hat)) ** 2)
    return fits[np.argmin(scores)]


@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_scipys_own_search(seed):
    _, values, _ = noisy_waves(30, seed=seed)
    # SciPy searches penalties between 0 and the number of visits, which suits unit spacing.
    times = np.arange(30) + np.random.default_rng(seed).uniform(-0.3, 0.3, 30)
    expected = make_smoothing_spline(times, values[:, 0])(times)
    np.testing.assert_allclose(smooth(times, values)[:, 0], expected, atol=3e-3)


def test_repeated_times_count_as_separate_measurements():
    times = np.array([0, 0.1, 0.1, 0.3, 0.45, 0.6, 0.6, 0.6, 0.8, 1])
    values = np.sin(6 * times) + 0.2 * np.random.default_rng(0).normal(size=10)
    fit = smooth(times, values[:, None])[:, 0]
    np.testing.assert_allclose(fit, scipy_fit_by_gcv(times, values), atol=0.01)


@pytest.mark.parametrize("gap", [1e-15, 1e-9, 2e-6])
def test_nearly_equal_times_behave_like_repeats(gap):
    times, values, _ = noisy_waves(12)
    values = np.repeat(values, 2, axis=0) + 0.2 * np.random.default_rng(1).normal(size=(24, 1))
    repeated = np.repeat(times, 2)
    nearly = repeated + np.tile([0, gap], 12)
    np.testing.assert_allclose(smooth(nearly, values), smooth(repeated, values), atol=0.01)


@pytest.mark.parametrize(("visits", "error"), [(40, 0.13), (3000, 0.025)])
def test_recovers_known_curves(visits, error):
    times, values, truth = noisy_waves(visits, features=3)
    fit = denoise(panel_of((times, values))).values
    assert np.sqrt(((fit - truth) ** 2).mean(axis=0)).max() < error


def test_units_do_not_matter():
    times, values, _ = noisy_waves(8, features=5)
    rescaled = smooth(1.6e9 + 3e7 * times, 1e-8 * values + 1e-6)
    np.testing.assert_allclose((rescaled - 1e-6) / 1e-8, smooth(times, values), atol=1e-8)


def test_constants_and_lines_are_kept():
    times, _, _ = noisy_waves(9)
    fit = smooth(times, np.column_stack([np.full(9, 0.1), 3 - 2 * times]))
    assert (fit[:, 0] == 0.1).all()
    np.testing.assert_allclose(fit[:, 1], 3 - 2 * times)


def test_one_or_two_distinct_times_give_their_means():
    values = np.array([[1.0], [2], [3], [7], [8], [9]])
    np.testing.assert_allclose(smooth(np.zeros(6), values), 5)
    np.testing.assert_allclose(smooth(np.repeat([0.0, 1], 3), values)[:, 0], [2, 2, 2, 8, 8, 8])


def test_three_distinct_times_shrink_between_their_means_and_a_line():
    fit = smooth(np.repeat([0.0, 1, 2], 2), np.array([[-1.0], [1], [5], [7], [-1], [1]]))
    assert 2 < fit[2, 0] < 6
    assert fit.mean() == pytest.approx(2)


def test_only_features_with_six_measurements_change():
    short_times, short, _ = noisy_waves(5, features=3)
    times, values, _ = noisy_waves(20, features=3)
    values[:14, 1] = np.nan
    values[:15, 2] = np.nan
    panel = panel_of((short_times, short), (times, values))
    result = denoise(panel).values
    np.testing.assert_array_equal(result[:5], short)
    np.testing.assert_allclose(result[5:, :1], smooth(times, values[:, :1]))
    np.testing.assert_allclose(result[19:, 1:2], smooth(times[14:], values[14:, 1:2]))
    assert np.isnan(result[5:19, 1]).all()
    assert (result[19:, 1] != values[14:, 1]).all()
    np.testing.assert_array_equal(result[5:, 2], values[:, 2])
    np.testing.assert_array_equal(panel.values[5:], values)
