import numpy as np
import pytest
import torch

from pfm_lightning.data.domains import Domain
from pfm_lightning.paper.model.unbounded import from_unbounded, to_unbounded

DOMAINS = {
    "free": Domain(),
    "positive": Domain(0.0, positive=True, margins=(0.1, 1.0)),
    "capped": Domain(upper=4.0, margins=(1.0, 0.2)),
    "piled": Domain(0.0, 4.0, piles=(0.3, 0.1)),
    "count": Domain(0.0, integer=True),
    "whole": Domain(integer=True),
    "levels": Domain.of_levels([0, 0.5, 4]),
}
each_domain = pytest.mark.parametrize("domain", DOMAINS.values(), ids=DOMAINS)


@each_domain
def test_encoding_equals_numpys_inside_on_and_beyond_the_bounds(domain):
    cells, uniform = np.array([[-1, 0, 0.5, 1, 2.7, 4, 6.0]]).T, np.array([[0.1, 0.5, 0.8]]).T
    unbounded, log_jacobian = to_unbounded([domain], torch.tensor(cells), uniform)
    expected = domain.encode(cells, uniform.T)
    assert np.allclose(unbounded[..., 0], expected[0], rtol=1e-12)
    assert np.allclose(log_jacobian, expected[1], rtol=1e-12)


@each_domain
def test_decoding_equals_numpys_and_has_its_slope(domain):
    unbounded = torch.tensor([[-900, -30, -1.3, 0, 0.4, 2.2, 30, 900]]).double().T
    expected = domain.decode(unbounded.numpy(), whole=False)
    assert np.allclose(from_unbounded([domain], unbounded), expected, rtol=1e-12, atol=0)
    inside = unbounded[[2, 4, 5]].requires_grad_()
    assert torch.autograd.gradcheck(lambda given: from_unbounded([domain], given), inside)
