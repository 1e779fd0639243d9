import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

from pfm_lightning import InputError
from pfm_lightning.simulation import SCORE_FAMILIES, Simulation

# With one feature, the second and third gamma scales are equal at this time: it solves
# √e·cos(πt) = cos(2πt).
EQUAL_SCALES = np.arccos(np.roots([2, -np.exp(0.5), -1]).min()) / np.pi


def written_out_moments(p, t, label):
    number = np.arange(1, p + 1)
    mean = 0.5 * np.sin(2 * np.pi * t + np.pi * number / p)
    mean += 0.02 * label * np.cos(np.pi * number * t)
    generator = 1.1**label * np.pi / 4 * (np.eye(p, k=1) - np.eye(p, k=-1))
    cosines = np.cos(np.pi * np.outer(np.arange(p) + 0.5, np.arange(p)) / p)
    rotation = linalg.expm(t * generator) @ (cosines / np.linalg.norm(cosines, axis=0))
    covariance = np.zeros((p, p))
    for k in range(20):
        basis = rotation[:, k % p] * (np.sqrt(2) * np.cos(k // p * np.pi * t) if k >= p else 1)
        covariance += 1.2**label * np.exp(-k) * np.outer(basis, basis)
    return mean, covariance


@pytest.mark.parametrize(("features", "label"), [(1, 0), (3, 0), (4, 1), (10, 2)])
def test_gaussian_density_is_the_model_written_out(features, label):
    times, values, log_density = Simulation(features, classes=3).density_points(0, label, 3, 2)
    expected = [
        stats.multivariate_normal(*written_out_moments(features, time, label)).logpdf(value)
        for time, value in zip(times, values, strict=True)
    ]
    np.testing.assert_allclose(log_density, expected, atol=1e-8)


@pytest.mark.parametrize("scores", SCORE_FAMILIES)
def test_every_family_has_the_same_moments(scores):
    draws = Simulation(4, scores, classes=2).curves(50_000, [0.3], seed=0, label=1)[:, 0]
    mean, covariance = written_out_moments(4, 0.3, 1)
    np.testing.assert_allclose(draws.mean(0), mean, atol=0.015)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.02)


@pytest.mark.parametrize("scores", SCORE_FAMILIES)
@pytest.mark.parametrize("time", [0.0, 0.25, EQUAL_SCALES, 0.5, 0.9])
def test_density_of_one_feature_is_that_of_the_draws(scores, time):
    simulation, grid = Simulation(1, scores), np.linspace(-15, 25, 4001)
    density = np.exp(simulation.log_density(np.full(len(grid), time), grid[:, None]))
    cumulative = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert cumulative[-1] == pytest.approx(1, abs=1e-4)
    draws = simulation.curves(20_000, [time], seed=1).ravel()
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cumulative)).statistic < 0.015


@pytest.mark.parametrize("scores", SCORE_FAMILIES)
def test_density_of_two_features_is_that_of_the_draws(scores):
    simulation, edges = Simulation(2, scores, classes=2), np.linspace(-10, 10, 301)
    centres = (edges[1:] + edges[:-1]) / 2
    points = np.stack(np.meshgrid(centres, centres, indexing="ij"), -1).reshape(-1, 2)
    density = np.exp(simulation.log_density(np.full(len(points), 0.7), points, label=1))
    mass = density.reshape(30, 10, 30, 10).sum((1, 3)) * (edges[1] - edges[0]) ** 2
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    draws = simulation.curves(100_000, [0.7], seed=2, label=1)[:, 0]
    counts, _, _ = np.histogram2d(*draws.T, bins=edges[::10])
    assert np.abs(counts / len(draws) - mass).sum() < 0.03


def test_table_has_four_to_eight_sorted_visits_and_repeats_with_its_seed():
    simulation = Simulation(21)
    table = simulation.table(300, seed=3)
    assert list(table) == ["id", "time", *simulation.feature_names]
    assert set(table.groupby("id").size()) == {4, 5, 6, 7, 8}
    assert table.groupby("id")["time"].is_monotonic_increasing.all()
    pd.testing.assert_frame_equal(table, simulation.table(300, seed=3))
    assert not table.equals(simulation.table(300, seed=4))


def test_labels_follow_the_priors_and_set_the_variance():
    table = Simulation(1, classes=3, priors=[2, 1, 1]).table(40_000, seed=0)
    assert (table.groupby("id")["label"].nunique() == 1).all()
    shares = table["label"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(shares, [0.5, 0.25, 0.25], atol=0.01)
    residual = table["x1"] - 0.5 * np.sin(2 * np.pi * table["time"] + np.pi)
    variances = residual.groupby(table["label"]).var()
    np.testing.assert_allclose(variances / variances[0], [1, 1.2, 1.44], rtol=0.05)


def test_noise_is_five_percent_of_the_value():
    table = Simulation(1).table(50_000, seed=0)
    step = table.groupby("id")[["time", "x1"]].diff()
    replicates = (step["time"] < 1e-3) & (table["x1"].abs() > 1)
    relative = (step["x1"] / table["x1"])[replicates]
    assert relative.std() / np.sqrt(2) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        (lambda: Simulation(0), "features"),
        (lambda: Simulation(2.5), "features"),
        (lambda: Simulation(2, "cauchy"), "gaussian, gamma, bimodal"),
        (lambda: Simulation(2, classes=2, priors=[1]), "priors"),
        (lambda: Simulation(2, classes=2, priors=[1, -1]), "priors"),
        (lambda: Simulation(2).table(0, seed=0), "subjects"),
        (lambda: Simulation(2).table(5, seed=-1), "seed"),
        (lambda: Simulation(2).curves(5, [0, 2], seed=0), "times"),
        (lambda: Simulation(2).curves(5, ["noon"], seed=0), "times"),
        (lambda: Simulation(2).curves(5, [0], seed=0, label=1), "label"),
        (lambda: Simulation(2).log_density([0.5], [[1.0]]), "shape"),
        (lambda: Simulation(1).log_density([0.5], [[np.nan]]), "finite"),
        (lambda: Simulation(21).density_points(0), "at most 20"),
    ],
)
def test_mistakes_are_named(mistake, named):
    with pytest.raises(InputError, match=named):
        mistake()
