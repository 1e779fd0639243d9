import numpy as np
import pytest
import torch
from scipy.stats import kstest, multivariate_normal, norm

from pfm_lightning.model.network import StackedMLP
from pfm_lightning.model.shape import tabulated
from pfm_lightning.model.shape.independence import independent_axes, matching
from pfm_lightning.model.shape.tabulated import Posterior
from pfm_lightning.model.shape.transport import Transport

GRID = np.linspace(-9, 9, 721)


@pytest.fixture(scope="module")
def flows():
    networks = StackedMLP(2, [2, 16, 1], "silu")
    networks.initialise(torch.Generator().manual_seed(3))
    for weight in networks.weights:
        weight.data *= 2
    return networks, tabulated.tabulate(networks, "spherical", 8)


def density(table, points):
    shares = tabulated.log_shares(table).exp().numpy()
    return norm.pdf(points[..., None], table[0], table[1].sqrt()) @ shares


def test_a_table_has_the_density_of_its_flow(flows):
    networks, tables = flows
    for copy, table in enumerate(tables):
        points = torch.tensor(GRID)[:, None]
        latent, log_det = Transport(networks, copy, "spherical", 16).pull_back(
            points, points[:, :0]
        )
        exact = norm.pdf(latent[:, 0]) * log_det[:, 0].exp().numpy()
        assert np.abs(exact - norm.pdf(GRID)).sum() * 0.025 > 0.2
        assert np.abs(density(table, GRID) - exact).sum() * 0.025 < 0.03


def test_the_table_of_no_flow_is_the_standard_normal():
    (table,) = tabulated.tabulate(StackedMLP(1, [2, 4, 1], "silu"), "spherical", 2)
    assert np.abs(density(table, GRID) - norm.pdf(GRID)).max() < 1e-4


@pytest.mark.parametrize("flowing", [[0], [1], [0, 1]])
def test_weighted_draws_agree_with_quadrature(flows, flowing):
    mean, covariance, tables = [0.5, -0.3], [[0.5, 0.3], [0.3, 0.4]], flows[1]
    mesh = np.stack(np.meshgrid(GRID, GRID, indexing="ij"), -1)
    tilted = multivariate_normal(mean, covariance).pdf(mesh) * 0.025**2
    for score in flowing:
        ratio = density(tables[score], GRID) / norm.pdf(GRID)
        tilted *= ratio[:, None] if score == 0 else ratio
    posterior = Posterior(torch.tensor([[mean]]).double(), torch.tensor([covariance]).double())
    normals = torch.randn(1, 2, 2, 20_000, generator=torch.Generator().manual_seed(0)).double()
    scores, log_weights = tabulated.weighted_draws(posterior, tables, flowing, normals)
    assert float(log_weights.exp().mean()) == pytest.approx(tilted.sum(), rel=0.01)
    if len(flowing) == 1:
        gain = tabulated.separate_gains(posterior, tables)[0, flowing[0]]
        assert float(gain) == pytest.approx(np.log(tilted.sum()), abs=1e-4)
    drawn = tabulated.resample(scores, log_weights, 4000, normals[:, 0, 0, 0])[0]
    for score in (0, 1):
        mass = tilted.sum(1 - score) / tilted.sum()
        below = np.interp(drawn[:, score], GRID, mass.cumsum() - mass / 2)
        assert kstest(below, "uniform").statistic < 0.03


@pytest.mark.parametrize("angle", [0.0, 0.25, 0.7])
def test_mixed_skewed_scores_are_turned_back(angle):
    sources = (np.random.default_rng(0).gamma(2, size=(400, 3)) - 2) / 2**0.5
    mixing = np.eye(3)
    mixing[:2, :2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    found = sources @ mixing @ independent_axes(sources @ mixing)
    shuffled = found[:, [2, 0, 1]] * [1, -1, 1]
    assert np.abs(shuffled @ matching(shuffled, sources) - sources).std() < 0.1
