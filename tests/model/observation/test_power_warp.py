import numpy as np
import pytest
import torch
from scipy.special import boxcox

from pfm_lightning.model.observation.power_warp import PowerWarp

LOGS = torch.tensor(np.random.default_rng(0).normal(size=(500, 1)))


def warp_of_logs(power, shape=0.0):
    warp = PowerWarp(1).requires_grad_(False)
    warp.place_knots(LOGS)
    warp.set_tilts(warp.knots)
    warp.power.fill_(power)
    warp.shape.copy_(shape * torch.tensor(np.random.default_rng(1).normal(size=(1, 6, 1))))
    return warp


@pytest.mark.parametrize("power", [0.0, 0.4, 1.0])
def test_without_a_shape_it_is_box_cox_even_beyond_the_data(power):
    logs = torch.linspace(-4, 4, 50).double()[:, None]
    found = warp_of_logs(power)(logs)[0].flatten()
    assert np.corrcoef(found, boxcox(logs.exp().flatten().numpy(), power))[0, 1] > 1 - 1e-12


@pytest.mark.parametrize("power", [-0.7, 0.0, 1.0])
def test_it_is_a_standardising_bijection_with_the_stated_slope(power):
    warp, points = warp_of_logs(power, 0.3), torch.linspace(-12, 12, 999).double()[:, None]
    warped, log_slope = warp(points.requires_grad_())
    assert torch.allclose(warp.inverse(warped), points, atol=1e-7)
    assert torch.allclose(torch.autograd.grad(warped.sum(), points)[0].log(), log_slope, atol=1e-6)
    standard = warp(warp.quantiles)[0].numpy()
    assert (standard.mean(), standard.std()) == pytest.approx((0, 1))


def test_far_beyond_the_data_values_grow_in_proportion_and_not_exponentially():
    far = warp_of_logs(-1.0, 0.5).inverse(torch.tensor([[100.0], [200.0]]).double()).exp()
    assert float(far[1] / far[0]) == pytest.approx(2, abs=0.1)
