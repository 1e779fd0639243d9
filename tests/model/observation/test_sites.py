import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, truncnorm

from pfm_lightning.model.observation.sites import propagate, sites_given, truncated_normal

INF = np.inf


@pytest.mark.parametrize(
    ("lower", "upper"),
    [(-1, 2), (-INF, 0.3), (1.5, INF), (-INF, -9), (12, 13), (0.5, 0.501), (-INF, 8), (-INF, -60)],
)
def test_truncated_moments_equal_scipys(lower, upper):
    log_mass, mean, variance = truncated_normal(*torch.tensor([lower, upper]).double()[:, None])
    reference, inside = truncnorm(lower, upper), min(upper, max(lower, 0))
    log_normal = -(inside**2 + np.log(2 * np.pi)) / 2
    assert float(log_mass) == pytest.approx(log_normal - reference.logpdf(inside), abs=1e-4)
    assert float(mean) == pytest.approx(reference.mean(), abs=1e-4)
    assert float(variance) == pytest.approx(reference.var(), rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_records_probability_is_near_the_rectangles(seed):
    """Three intervals, given an exact cell."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(4, 2))
    covariance = loadings @ loadings.T + 0.3 * np.eye(4)
    cell = np.linalg.cholesky(covariance) @ rng.normal(size=4)
    lower = np.array([cell[0], -INF, cell[2] - 0.4, cell[3] - 0.2])
    upper = np.array([cell[0], cell[1] + 0.3, cell[2] + 0.6, INF])

    def precisions(rows, values, site_var):
        inverse = torch.linalg.inv(torch.tensor(covariance) + site_var.flatten().diag())
        return (inverse @ values.flatten()).view_as(values), inverse.diagonal().view_as(values)

    ends = (torch.tensor(end).view(1, 4) for end in (lower, upper))
    values, site_var, log_weights = (
        part.flatten().numpy() for part in propagate(*ends, precisions)
    )
    found = (
        multivariate_normal(cov=covariance + np.diag(site_var)).logpdf(values) + log_weights.sum()
    )
    slope = covariance[1:, 0] / covariance[0, 0]
    rest = multivariate_normal(
        slope * cell[0], covariance[1:, 1:] - np.outer(slope, covariance[0, 1:]), seed=0
    )
    exact = multivariate_normal(cov=covariance[0, 0]).logpdf(cell[0])
    assert found == pytest.approx(
        exact + np.log(rest.cdf(upper[1:], lower_limit=lower[1:])), abs=0.02
    )
    assert (values[0], site_var[0]) == (cell[0], 0)


def test_setting_the_exact_cells_aside_changes_no_site():
    rng = np.random.default_rng(0)
    loadings = torch.tensor(rng.normal(size=(6, 12, 3)))
    covariance = loadings @ loadings.mT + 0.3 * torch.eye(12)
    cells = (torch.linalg.cholesky(covariance) @ torch.tensor(rng.normal(size=(6, 12, 1))))[..., 0]
    reach = torch.tensor(rng.choice([0, 0.5, INF], (6, 12), p=[0.7, 0.15, 0.15]))
    lower, upper = cells - reach.clamp(max=0.2), cells + reach

    def precisions(rows, values, site_var):
        inverse = torch.linalg.inv(covariance[rows] + site_var.diag_embed())
        return (inverse @ values[..., None])[..., 0], inverse.diagonal(dim1=1, dim2=2)

    expected = propagate(lower, upper, precisions)
    assert torch.allclose(torch.stack(sites_given(covariance, lower, upper)), torch.stack(expected))
