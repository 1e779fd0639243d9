import numpy as np
import pytest
import torch
from scipy.optimize import isotonic_regression
from scipy.stats import multivariate_normal

from pfm_lightning.model.flow.alignment import NODES, aligned_axes, axes_at
from pfm_lightning.model.observation.warp import Warp
from pfm_lightning.model.process import dense, information, kalman, lbfgs, shrinkage
from pfm_lightning.model.process.basis import TimeBasis
from pfm_lightning.model.process.context import Context, class_contrasts
from pfm_lightning.model.process.gaussian import StructuredKernel
from pfm_lightning.model.process.network_kernel import moment_loss, nugget_profile
from pfm_lightning.model.process.record_groups import RecordGroup, RecordGroups
from pfm_lightning.model.process.solver import log_likelihood


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


@pytest.fixture(params=[-2.0, -0.7, 0.5], ids=["nearly full", "gaps", "mostly empty"])
def records(request):
    """A kernel at 12 visits of three records, and the cells that were seen."""
    times = normal(12).sigmoid().view(3, 4).sort().values.flatten()
    kernel = StructuredKernel(features=3, classes=2, rank=2, basis=TimeBasis())
    kernel.basis.adapt(times)
    for seed, parameter in enumerate(kernel.parameters()):
        parameter.data = 0.2 * normal(*parameter.shape, seed=seed)
    visits, seen = np.arange(12).reshape(3, 4), (normal(3, 4, 3, seed=5) > request.param).numpy()
    groups = [RecordGroup(visits[own], seen[own], times.device) for own in ([1], [2, 0])]
    return kernel, Context(times, normal(12, 0), normal(12, 1)), RecordGroups(groups), visits, seen


def test_dense_likelihood_and_its_gradient_equal_the_filters(records):
    kernel, context, groups, visits, seen = records
    residuals = normal(12, 3).requires_grad_()
    blur = normal(12, 3, seed=6).square().requires_grad_()
    direct = dense.log_likelihood(
        kernel.terms(context), groups, *map(groups.take, (residuals, blur))
    )
    solver = kalman.KalmanSolver(kernel(context).take(visits), seen, blur[visits])
    filtered = log_likelihood(solver, residuals[visits, :, None]).sum()
    assert torch.allclose(direct, filtered)
    inputs = [residuals, blur, *kernel.parameters()]
    gradients = (torch.autograd.grad(value, inputs) for value in (direct, filtered))
    for ours, theirs in zip(*gradients, strict=True):
        assert ours.abs().max() > 1e-4
        assert torch.allclose(ours, theirs, atol=1e-8)


@torch.no_grad()
def test_the_information_about_mean_and_warp_is_that_of_least_squares(records):
    kernel, context, groups, visits, seen = records
    basis, slopes, identity = normal(12, 5, seed=1), normal(12, 3, 2, seed=2), torch.eye(3).double()
    found = information.moments(kernel.terms(context), groups, context, basis, groups.take(slopes))
    mean = torch.einsum("nm,ab->namb", basis, identity).flatten(2)
    warp = torch.einsum("nak,ab->nabk", slopes, identity).flatten(2)
    solver = kalman.KalmanSolver(kernel(context).take(visits), seen)
    white = solver.whiten(torch.cat([mean, warp], -1)[visits])[0].flatten(0, 1)
    gram = white.T @ white
    assert torch.allclose(found.curve, gram[:15, :15])
    assert torch.allclose(found.coupling, gram[:15, 15:])
    own = gram[15:, 15:].view(3, 2, 3, 2).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    assert torch.allclose(found.warp, own)
    assert found.cells.tolist() == seen.sum((0, 1)).tolist()


def test_warp_is_a_standardising_bijection_with_the_stated_slope():
    warp, training = Warp(2), normal(500, 2).exp()
    warp.adapt(training)
    warp.shape.data = 0.4 * normal(*warp.shape.shape)
    points = torch.linspace(-40, 60, 2000).double().repeat(2, 1).T.requires_grad_()
    warped, log_slope = warp(points)
    assert torch.allclose(warp.inverse(warped), points)
    assert torch.allclose(torch.autograd.grad(warped.sum(), points)[0].log(), log_slope)
    assert torch.allclose(warp.combine(*warp.ramps(points))[0], warped)
    assert np.allclose(warp(training)[0].detach().mean(0), 0)
    assert np.allclose(warp(training)[0].detach().std(0, correction=0), 1)


def test_time_basis_starts_with_a_constant_and_is_held_outside_the_range():
    basis, times = TimeBasis(), torch.linspace(0, 1, 200).double()
    basis.adapt(times)
    values = basis(times)
    assert np.allclose(values[:, 0], 1, atol=1e-4)
    assert np.allclose(values.T @ values / 200, np.eye(values.shape[1]), atol=1e-5)
    assert torch.equal(basis(times.new_tensor([-3.0, 9.0])), basis(times[[0, -1]]))


def test_class_contrasts_are_centred_and_white():
    frequencies = torch.tensor([0.7, 0.2, 0.1], dtype=torch.float64)
    contrasts = class_contrasts(frequencies)
    assert np.allclose(frequencies @ contrasts, 0)
    assert np.allclose(contrasts.T * frequencies @ contrasts, np.eye(2))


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


def test_non_increasing_fit_equals_scipys():
    values, weights = normal(5, 9), normal(5, 9, seed=1).exp()
    rows = zip(values.numpy(), weights.numpy(), strict=True)
    expected = [isotonic_regression(v, weights=w, increasing=False).x for v, w in rows]
    assert np.allclose(shrinkage.non_increasing(values, weights), expected)


def test_evidence_finds_the_variance_of_signal_and_drops_noise():
    truth = normal(1, 3, 200) * torch.tensor([1.0, 0.3, 0.0])[:, None]
    estimate, information = truth + 0.1 * normal(1, 3, 200, seed=1), 100 * torch.eye(600).double()
    start = torch.full((1, 3), 1e-8).double()
    found = shrinkage.update_variances(
        0 * truth, 100 * estimate, information[None], start, 1.5 + 0 * start
    )[0]
    assert np.allclose(found[:2], [1.0, 0.09], rtol=0.3)
    assert found[2] < 1e-6


def test_lbfgs_finds_a_minimum_beside_a_region_of_nan():
    def objective(point):
        return (50 * point - point.log()).sum(), 50 - 1 / point

    start = torch.tensor([0.5, 0.9]).double()
    point = lbfgs.minimise(objective, start, objective(start), lambda gradient: gradient, 60)[0]
    assert np.allclose(point, 1 / 50, atol=1e-5)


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
