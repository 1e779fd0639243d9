import numpy as np
import pytest
import torch
from scipy.integrate import quad

from pfm_lightning.model.process.cholesky import CholeskySolver, covariance
from pfm_lightning.model.process.hazard import NODES, Hazard, forecast
from pfm_lightning.model.process.state_space import StateSpace


def test_an_ends_likelihood_is_that_of_a_piecewise_linear_hazard():
    hazard, logs = Hazard(), torch.tensor(np.random.default_rng(0).normal(-2, 1, (1, 1, NODES, 2)))
    hazard.nodes, hazard.baseline = torch.linspace(0, 1.2, NODES).double(), logs[0, 0]
    rates = [lambda t, k=k: np.interp(t, hazard.nodes, logs[0, 0, :, k].exp()) for k in range(2)]
    total = sum(quad(rate, 0.13, 0.82, points=hazard.nodes[3:17])[0] for rate in rates) / 0.05
    outcomes = hazard.outcomes(torch.tensor([[0.13, 0.82, kind] for kind in range(3)]).double())
    expected = np.log([1, rates[0](0.82), rates[1](0.82)]) - total
    assert outcomes.log_likelihood(logs)[:, 0].numpy() == pytest.approx(expected, abs=1e-5)
    each = logs.expand(3, -1, -1, -1).clone().requires_grad_()
    (gradients,) = torch.autograd.grad(outcomes.log_likelihood(each).sum(), each)
    assert torch.allclose(outcomes.gradients(each), gradients)


def test_a_forecast_is_the_dense_conditional_law():
    rng = np.random.default_rng(0)
    parts = [torch.tensor(rng.normal(size=(1, 7, 2, 2))) for _ in range(4)]
    times = torch.tensor([0.1, 0.4, 0.9, 0.0, 0.3, 0.6, 1.0]).double()
    parts[3][:, 3:] = 0
    both = StateSpace(*parts, torch.stack([2 * times, 3 * times], -1)[None])
    space, nodes = (StateSpace(*(part[:, own] for part in both)) for own in (slice(3), slice(3, 7)))
    weights = torch.tensor(rng.normal(size=(4, 2, 3)))
    values = torch.tensor(rng.normal(size=(1, 3, 2)))
    found = forecast(nodes, weights, space, values, CholeskySolver(space, np.ones((1, 3, 2), bool)))
    joint, flat = covariance(both).reshape(14, 14), weights.flatten(0, 1)
    gain = flat.T @ joint[6:, :6] @ joint[:6, :6].inverse()
    assert torch.allclose(found.mean[0], gain @ values.flatten())
    left = flat.T @ joint[6:, 6:] @ flat - gain @ joint[:6, 6:] @ flat
    assert torch.allclose(found.root[0] @ found.root[0].T, left, atol=1e-5)
