import numpy as np
import torch

from pfm_lightning.model.observation.power_warp import PowerWarp


@torch.no_grad()
def test_tails_leave_the_data_alone_and_keep_a_flat_warp_a_bijection_with_its_slope():
    values, warp = torch.tensor(np.random.default_rng(0).gamma(2, 0.3, (500, 1))), PowerWarp(1)
    warp.place_knots(values)
    warp.set_tilts(warp.knots)
    warp.power.fill_(-1.5)
    before, far = warp(values)[0], warp(values.max(0).values)[0] + 1
    wild = warp.inverse(far)
    warp.place_tails(torch.stack([values.amin(0), values.amax(0)]))
    assert torch.equal(warp(values)[0], before)
    assert warp.inverse(far) < values.max() + 2.1 * values.std() < wild
    points = torch.linspace(-4, 9, 200, dtype=torch.float64)[:, None]
    warped, log_slopes = warp(points)
    assert torch.allclose(warp.inverse(warped), points)
    assert torch.allclose((warp(points + 1e-7)[0] - warped) / 1e-7, log_slopes.exp(), rtol=1e-4)
