import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from pfm_lightning.model.process import kalman
from pfm_lightning.paper.model.alignment import NODES, aligned_axes, axes_at
from pfm_lightning.paper.model.basis import TimeBasis
from pfm_lightning.paper.model.network_kernel import moment_loss, nugget_profile
from pfm_lightning.paper.model.warp import QuadraticWarp


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def test_warp_is_a_standardising_bijection_with_the_stated_slope():
    warp, training = QuadraticWarp(2), normal(500, 2).exp()
    warp.adapt(training)
    warp.shape.data = 0.4 * normal(*warp.shape.shape)
    points = torch.linspace(-40, 60, 2000).double().repeat(2, 1).T.requires_grad_()
    warped, log_slope = warp(points)
    assert torch.allclose(warp.inverse(warped), points)
    assert torch.allclose(torch.autograd.grad(warped.sum(), points)[0].log(), log_slope)
    assert np.allclose(warp(training)[0].detach().mean(0), 0)
    assert np.allclose(warp(training)[0].detach().std(0, correction=0), 1)


def test_time_basis_starts_with_a_constant_and_is_held_outside_the_range():
    basis, times = TimeBasis(), torch.linspace(0, 1, 200).double()
    basis.adapt(times)
    values = basis(times)
    assert np.allclose(values[:, 0], 1, atol=1e-4)
    assert np.allclose(values.T @ values / 200, np.eye(values.shape[1]), atol=1e-5)
    assert torch.equal(basis(times.new_tensor([-3.0, 9.0])), basis(times[[0, -1]]))


def test_aligned_axes_undo_a_rotation_over_time():
    def turned(times):
        cos, sin = (2 * times).cos(), (2 * times).sin()
        return torch.stack([cos, -sin, sin, cos], dim=1).view(-1, 2, 2)

    factors = turned(torch.linspace(0, 1, NODES).double())
    none = factors[..., :0]
    axes = aligned_axes(kalman.StateSpace(factors, none, none, 0 * factors, factors[:, 0] * 0))
    times = normal(20).sigmoid()
    rotations = axes_at(axes, times)
    assert np.allclose(rotations @ rotations.mT, np.eye(2))
    assert np.allclose(rotations @ turned(times), turned(times.new_tensor([0.5])), atol=0.02)


def test_moment_loss_and_its_gradient_equal_the_formula():
    latent, factors = normal(2, 3, 2, 7), normal(2, 3, 4, 2, 7, seed=1).requires_grad_()
    products = torch.einsum("eab,ecb->ebac", *latent.unbind(2))
    modelled = torch.einsum("earb,ecrb->ebac", *factors.unbind(3))
    expected = (products - modelled).square().sum((2, 3)).mean(1)
    assert torch.allclose(moment_loss(latent, factors), expected)
    assert torch.autograd.gradcheck(lambda given: moment_loss(latent, given), factors)


def test_nugget_profile_equals_the_dense_likelihood():
    factors, latent, owners = normal(5, 2, 3), normal(5, 2, seed=1), torch.tensor([0, 0, 0, 0, 1])
    nuggets = torch.tensor([0.01, 0.7]).double()
    for nugget, found in zip(
        nuggets, nugget_profile(factors, latent, owners, nuggets), strict=True
    ):
        expected = 5 * np.log(2 * np.pi)
        for subject in (0, 1):
            stacked = factors[owners == subject].flatten(0, 1)
            covariance = stacked @ stacked.T + nugget * torch.eye(len(stacked))
            expected += multivariate_normal(cov=covariance).logpdf(
                latent[owners == subject].ravel()
            )
        assert float(found) == pytest.approx(expected)
