import numpy as np
import pytest
import torch

from pfm_lightning.fit.curves import information
from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.process import dense, kalman
from pfm_lightning.model.process.context import Context, class_contrasts
from pfm_lightning.model.process.gaussian import GaussianProcess
from pfm_lightning.model.process.record_groups import RecordGroup, RecordGroups
from pfm_lightning.model.process.solver import log_likelihood
from pfm_lightning.model.terms import known_terms
from pfm_lightning.paper.model.basis import TimeBasis


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


@pytest.fixture(params=[-2.0, -0.7, 0.5], ids=["nearly full", "gaps", "mostly empty"])
def records(request):
    """A process at 12 visits of three records, and the cells that were seen."""
    times = normal(12).sigmoid().view(3, 4).sort().values.flatten()
    shape = Architecture(3, 2, 2, 2, *[None] * 12, terms=tuple(known_terms()))
    process = GaussianProcess(shape, TimeBasis())
    process.kernel.basis.adapt(times)
    for name in ("spread", "spread_within"):
        process.kernel.terms.get_submodule(name).add(times.new_ones(1, 1))
    for seed, parameter in enumerate(process.parameters()):
        parameter.data = 0.2 * normal(*parameter.shape, seed=seed)
    visits, seen = np.arange(12).reshape(3, 4), (normal(3, 4, 3, seed=5) > request.param).numpy()
    groups = [RecordGroup(visits[own], seen[own], times.device) for own in ([1], [2, 0])]
    return (
        process,
        Context(times, normal(12, 2, seed=7), normal(12, 1)),
        RecordGroups(groups),
        visits,
        seen,
    )


def test_dense_likelihood_and_its_gradient_equal_the_filters(records):
    process, context, groups, visits, seen = records
    kernel, residuals = process.kernel, normal(12, 3).requires_grad_()
    site_var = normal(12, 3, seed=6).square().requires_grad_()
    direct = dense.log_likelihood(
        kernel.parts(context), groups, *map(groups.take, (residuals, site_var))
    )
    solver = kalman.KalmanSolver(kernel(context).take(visits), seen, site_var[visits])
    filtered = log_likelihood(solver, residuals[visits, :, None])[:, 0]
    assert torch.allclose(direct, filtered)
    inputs = [residuals, site_var, *kernel.parameters()]
    gradients = (torch.autograd.grad(value, inputs, normal(3)) for value in (direct, filtered))
    for ours, theirs in zip(*gradients, strict=True):
        assert ours.abs().max() > 1e-4
        assert torch.allclose(ours, theirs, atol=1e-8)


@torch.no_grad()
def test_the_information_about_mean_and_warp_is_that_of_least_squares(records):
    process, context, groups, visits, seen = records
    kernel, slopes, identity = process.kernel, normal(12, 3, 2, seed=2), torch.eye(3).double()
    basis = kernel.basis(context.times)
    effects, _, *found = information.moments(
        kernel, process.effects, groups, context, groups.take(slopes)
    )
    found = information.Moments(*found)
    mean = torch.einsum("nm,ab->namb", basis, identity).flatten(2)
    warp = torch.einsum("nak,ab->nabk", slopes, identity).flatten(2)
    solver = kalman.KalmanSolver(kernel(context).take(visits), seen)
    white = solver.whiten(torch.cat([mean, warp], -1)[visits])[0].flatten(0, 1)
    gram = white.T @ white
    assert torch.allclose(found.curve, gram[:48, :48])
    assert torch.allclose(found.coupling, gram[:48, 48:])
    own = gram[48:, 48:].view(3, 2, 3, 2).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    assert torch.allclose(found.warp, own)
    for covariate, own in zip(context.covariates.T, effects, strict=True):
        white = solver.whiten((covariate[:, None, None] * mean)[visits])[0].flatten(0, 1)
        assert torch.allclose(own, white.T @ white)
    assert found.cells.tolist() == seen.sum((0, 1)).tolist()


def test_class_contrasts_are_centred_and_white():
    frequencies = torch.tensor([0.7, 0.2, 0.1], dtype=torch.float64)
    contrasts = class_contrasts(frequencies)
    assert np.allclose(frequencies @ contrasts, 0)
    assert np.allclose(contrasts.T * frequencies @ contrasts, np.eye(2))
