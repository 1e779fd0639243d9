import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from pfm_lightning.fit.shape import mixtures
from pfm_lightning.model.shape.mixture import Components, Evidence, Mixture
from pfm_lightning.model.shape.tabulated import Posterior

AXIS = np.linspace(-7, 7, 281)
GRID = np.stack(np.meshgrid(AXIS, AXIS), -1).reshape(-1, 2)
MIXTURE = Mixture(
    torch.tensor([[[0.0, 0.0], [-0.5, 1.5]]]).double(),
    torch.tensor([[[[-1.0, 0.2], [0.3, 0.0]], [[1.5, 0.2], [-0.5, 0.0]]]]).double(),
    torch.tensor([[[[0.2, 0.1], [0.1, 0.5]], [[0.1, -0.15], [-0.15, 0.6]]]]).double(),
)


def design(*values):
    return torch.tensor([[1.0] * len(values), values]).double()


def density(components):
    parts = components.logs[:, 0].exp(), components.means[..., 0], components.covariances
    return sum(
        float(w) * multivariate_normal(m, c).pdf(GRID) for w, m, c in zip(*parts, strict=True)
    )


def test_a_records_gain_and_posterior_agree_with_quadrature():
    mean, covariance = np.array([0.4, -0.2]), np.array([[0.5, 0.2], [0.2, 0.3]])
    posterior = Posterior(torch.tensor(mean)[None, None], torch.tensor(covariance)[None])
    prior = MIXTURE.guarded(design(0.5))
    given = prior.given(Evidence.of(posterior))
    weights = multivariate_normal(mean, covariance).pdf(GRID) * density(prior)
    weights *= (AXIS[1] - AXIS[0]) ** 2 / multivariate_normal(np.zeros(2)).pdf(GRID)
    assert float(given.logs.logsumexp(0)) == pytest.approx(np.log(weights.sum()), abs=1e-6)
    normals = torch.randn(1, 3, 100_000, generator=torch.Generator().manual_seed(0)).double()
    drawn = given.draws(normals[:, 1:], normals[:, 0])[0].numpy()
    assert drawn.mean(1) == pytest.approx(np.average(GRID, 0, weights), abs=0.01)
    assert np.cov(drawn) == pytest.approx(np.cov(GRID.T, aweights=weights), abs=0.015)
    assert np.array_equal(posterior.covariance[0], covariance)


def test_imputations_of_a_record_are_pooled_as_by_quadrature():
    means, covariance = np.array([[0.9, -0.2], [-0.6, 0.5]]), np.array([[0.5, 0.2], [0.2, 0.3]])
    posteriors = (
        Posterior(m[None, None], torch.tensor(covariance)[None]) for m in torch.tensor(means)
    )
    prior = MIXTURE.at(design(0.5))
    given = prior.given_any([Evidence.of(posterior) for posterior in posteriors])
    record = np.mean([multivariate_normal(mean, covariance).pdf(GRID) for mean in means], 0)
    record *= (AXIS[1] - AXIS[0]) ** 2 / multivariate_normal(np.zeros(2)).pdf(GRID)
    for k in range(2):
        weights = record * density(Components(*(part[k : k + 1] for part in prior)))
        assert float(given.logs[k]) == pytest.approx(np.log(weights.sum()), abs=1e-6)
        assert np.allclose(given.means[k, :, 0], np.average(GRID, 0, weights))
        assert np.allclose(given.covariances[k, ..., 0], np.cov(GRID.T, aweights=weights, ddof=0))


def noisy_records(count, spare=0):
    """Scores from `MIXTURE`, each measured with an error of variance 0.1; and their covariates."""
    generator = torch.Generator().manual_seed(1)
    inputs = torch.randn(count, 1 + spare, generator=generator).double()
    normals = torch.randn(count, 5, 1, generator=generator).double()
    own = design(*inputs[:, 0].tolist())
    seen = MIXTURE.at(own).draws(normals[:, :2], normals[:, 2]) + 0.1**0.5 * normals[:, 3:]
    covariance = torch.eye(2).double().expand(count, 2, 2) / 11
    return Evidence.of(Posterior(seen.mT * 10 / 11, covariance)), own, inputs


def test_em_recovers_a_mixture_behind_noise():
    evidence, own, _ = noisy_records(5000)
    start = mixtures.seeded_mixture(evidence, own, 1, 2, torch.Generator().manual_seed(0))
    found = mixtures.climbed(start, [evidence], own, 100, mixtures.Pooling())
    gates, means, covariances = (part[0, found.means[0, :, 0, 0].argsort()] for part in found)
    assert torch.allclose(gates - gates[0], MIXTURE.gates[0], atol=0.12)
    assert torch.allclose(means, MIXTURE.means[0], atol=0.05)
    assert torch.allclose(covariances, MIXTURE.covariances[0], atol=0.04)


def test_only_the_covariate_that_tells_the_shape_is_taken():
    evidence, _, inputs = noisy_records(400, spare=20)
    assert mixtures.telling_columns(evidence, inputs.flip(1)).tolist() == [20]
    assert mixtures.telling_columns(evidence, inputs[:, 1:]).tolist() == []
