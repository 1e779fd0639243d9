import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from pfm_lightning.model.process import kalman
from pfm_lightning.model.process.cholesky import CholeskySolver, covariance
from pfm_lightning.model.process.solver import conditioned, is_short, log_likelihood
from pfm_lightning.model.process.volatility import SizedCovariance, Sizes

FEATURES = 2
# Two visits share a time, and two nearly do.
TIMES = np.array([0.0, 0.1, 0.1, 0.35, 0.350001, 0.9, 2.5])


@pytest.fixture(params=[FEATURES, 0], ids=["structured", "factors only"])
def process(request):
    """A state space, with the covariances of its curve and its noise written out by hand."""
    rng = np.random.default_rng(0)
    widths = (3, request.param, request.param, FEATURES)
    factors, rough, smooth, noise = (rng.normal(size=(len(TIMES), FEATURES, w)) for w in widths)
    curve, error = np.zeros((2, len(TIMES), FEATURES, len(TIMES), FEATURES))
    for j, s in enumerate(TIMES):
        error[j, :, j] = noise[j] @ noise[j].T
        for k, t in enumerate(TIMES):
            lag = np.sqrt(3) * abs(s - t) / 0.5
            curve[j, :, k] = (
                factors[j] @ factors[k].T
                + np.exp(-abs(s - t) / 0.2) * rough[j] @ rough[k].T
                + (1 + lag) * np.exp(-lag) * smooth[j] @ smooth[k].T
            )
    parts = (factors, rough, smooth, noise, TIMES[:, None] / [0.2, 0.5])
    size = len(TIMES) * FEATURES
    space = kalman.StateSpace(*(torch.tensor(part)[None] for part in parts))
    return space, curve.reshape(size, size), error.reshape(size, size)


@pytest.fixture(params=[CholeskySolver, kalman.KalmanSolver])
def solver(request):
    return request.param


@pytest.fixture(params=["few gaps", "many gaps"])
def record(request):
    values = np.random.default_rng(1).normal(size=(len(TIMES), FEATURES))
    seen = np.ones(values.shape, dtype=bool)
    seen[3] = False
    seen[1, 0] = seen[6, 1] = request.param == "few gaps"
    values[~seen] = np.nan
    return torch.tensor(values)[None, ..., None], seen[None]


def unit_shocks(space):
    """Draws are linear in the normals, so unit vectors give their covariance exactly."""
    return torch.eye(len(TIMES) * space.shocks).double().view(1, len(TIMES), space.shocks, -1)


def test_dense_covariance(process):
    space, curve, error = process
    assert np.allclose(covariance(space).reshape(curve.shape), curve + error)


def test_likelihood_with_empty_cells_is_the_marginal_normal(process, record, solver):
    (space, curve, error), (values, seen) = process, record
    keep = seen.flatten()
    normal = multivariate_normal(cov=(curve + error)[np.ix_(keep, keep)])
    expected = normal.logpdf(values.flatten()[keep])
    assert float(log_likelihood(solver(space, seen), values)) == pytest.approx(expected, abs=1e-8)


def test_prior_draws_have_the_kernel_as_covariance(process):
    space, *covariances = process
    for drawn, expected in zip(kalman.draw(space, unit_shocks(space)), covariances, strict=True):
        root = drawn.flatten(0, 2)
        assert np.allclose(root @ root.T, expected, atol=1e-6)


@pytest.mark.parametrize("noise", [True, False])
def test_conditioning_equals_the_closed_form(process, record, solver, noise):
    (space, curve, error), (values, seen) = process, record
    wanted = np.array([[True, True, False, True, False, True, True]])
    keep, asked = seen.flatten(), wanted.repeat(FEATURES)
    target = (curve + noise * error)[asked]
    gain = target[:, keep] @ np.linalg.inv((curve + error)[np.ix_(keep, keep)])

    def draws(normals):
        prior = kalman.draw(space, normals)
        return (
            conditioned(solver(space, seen), prior, values, wanted, noise)[0].flatten(0, 1).numpy()
        )

    mean = draws(0 * unit_shocks(space)[..., :1])
    root = draws(unit_shocks(space)) - mean
    assert np.allclose(mean[:, 0], gain @ values.flatten()[keep].numpy())
    assert np.allclose(root @ root.T, target[:, asked] - gain @ target[:, keep].T, atol=1e-6)


def test_whitening_gives_unit_covariance_at_every_time(process):
    assert np.allclose(process[0].whitened().marginal(), np.eye(FEATURES))


def test_precisions_and_whitening_with_site_variances_equal_the_dense_ones(process, record, solver):
    (space, curve, error), (values, seen) = process, record
    site_var, kept = torch.tensor(np.random.default_rng(2).random(seen.shape)), seen.flatten()
    whole = (curve + error + np.diag(site_var.flatten()))[kept][:, kept]
    inverse, cells = np.linalg.inv(whole), values.flatten().numpy()[kept]
    solver = solver(space, seen, site_var)
    weights, diagonal = solver.weights(values)[..., 0].numpy(), solver.diagonal().numpy()
    assert not weights[~seen].any()
    assert np.allclose(weights[seen], inverse @ cells)
    assert np.allclose(diagonal[seen], inverse.diagonal())
    white, constant = solver.whiten(values)
    expected = multivariate_normal(cov=whole).logpdf(cells)
    assert float(constant - white.square().sum() / 2) == pytest.approx(expected)


def test_rough_columns_may_have_clocks_of_their_own(process):
    space = process[0]
    rates = torch.arange(1.0, max(space.rough.shape[-1], 1) + 1)
    space = space._replace(
        clock=torch.cat([space.clock[..., :1] * rates, space.clock[..., 1:]], -1)
    )
    drawn = sum(kalman.draw(space, unit_shocks(space))).flatten(0, 2)
    assert np.allclose(drawn @ drawn.T, covariance(space).reshape(len(drawn), -1), atol=1e-7)


@pytest.mark.parametrize("vary", [(1.0, 1.0), (0.0, 1.0)])
def test_groups_that_share_a_covariance_get_the_likelihood_of_their_own(record, vary):
    (values, seen), vary, rng = record, torch.tensor(vary).double(), np.random.default_rng(3)
    parts = [torch.tensor(rng.normal(size=(*seen.shape, width))) for width in (3, 2, 2, 2, 2)]
    factors, rough, curve_error, smooth, noise = parts
    clock, site_var = (
        torch.tensor(TIMES[:, None] / [0.2, 0.1, 0.5])[None],
        parts[0][..., 0].square(),
    )

    def space(sizes):
        own, error = (size ** vary[:, None] for size in sizes)
        both = torch.cat([own * rough, curve_error], -1)
        return kalman.StateSpace(factors, both, own * smooth, error * noise, clock)

    shared = SizedCovariance(space(Sizes()), seen, vary)
    for sizes in Sizes(2.0, 0.5), Sizes(0.25, 1.4):
        found = log_likelihood(shared.solver(space(sizes), sizes, site_var), values)
        assert torch.allclose(
            found, log_likelihood(CholeskySolver(space(sizes), seen, site_var), values)
        )


def test_the_method_follows_the_measured_cells():
    wide = np.random.default_rng(0).random((3, 48, 36))
    assert is_short(wide < 0.2)
    assert not is_short(wide < 1)
    assert not is_short(np.ones((3, 500, 1), dtype=bool))
