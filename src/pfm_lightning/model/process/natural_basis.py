"""Natural splines through the visit times, ordered from constant to wiggly.

The basis holds the principal components of a `Bending` as the visits see them. So each function is
the least wiggly one through its values at the visits, and none is free to swing between them.
"""

import torch
from torch import Tensor, nn

from pfm_lightning.model.process.bending import KNOTS, Bending, hermite, locate

ORDERS = 24
_EVEN_TIMES = 400
# Against the whole process, a component smaller than this is rounding error.
_LEAST_SPREAD = 1e-7


class NaturalBasis(nn.Module):
    """Functions that are orthogonal over the visits, and held constant outside [0, 1].

    With fewer distinct times than ORDERS, the later functions are zero. Unused knots lie beyond 1.

    Attributes:
        ends: [2, K, M] the functions' values and slopes at the knots.
        visibility: [M] each function's mean square over the visits. It is below 1 for those that
            are far larger between the visits than at them.
        resolution: The lower quartile of the time from one visit to the next.
    """

    knots: Tensor
    ends: Tensor
    visibility: Tensor
    resolution: Tensor
    orders, loading_orders = ORDERS, 12
    # The prior sizes of the kernel's rough, smooth and noise terms. What the visits cannot tell
    # from noise is taken as noise, since that errs towards wider bands.
    term_shares = (0.05, 0.05, 2.0)

    def __init__(self) -> None:
        super().__init__()
        like = torch.zeros((), dtype=torch.float64)
        self.register_buffer("knots", 2 + torch.arange(KNOTS).to(like))
        self.register_buffer("ends", like.new_zeros(2, KNOTS, ORDERS))
        self.register_buffer("visibility", like.new_zeros(ORDERS))
        self.register_buffer("resolution", like.clone())

    def adapt(self, times: Tensor, bending: Bending) -> None:
        """Build the functions, once, for visits at `times` [N] on the CPU."""
        knots, shocks = bending.knots, bending.shocks()
        centre, spread = times.mean(), times.std(correction=0).clamp(min=1e-6)
        if times.min() == times.max():
            spread = spread * torch.inf
        level = torch.stack([torch.ones_like(knots), 0 * knots])
        lines = torch.stack([level, torch.stack([knots - centre, level[0]]) / spread], dim=2)
        distinct, counts = times.unique(return_counts=True)
        weights = (counts.to(times) / len(times)).sqrt()[:, None]
        line, design = (weights * hermite(knots, part, distinct) for part in (lines, shocks))
        along = line.T @ design
        _, sizes, axes = torch.linalg.svd(torch.linalg.qr(design - line @ along, "r").R, False)
        least = _LEAST_SPREAD * design.square().sum().sqrt()
        count = min(int((sizes > least).sum()), ORDERS - 2)
        wiggles = (shocks - lines @ along) @ axes[:count].T / sizes[:count]
        ends = torch.cat([lines, wiggles], dim=2)
        even = hermite(knots, ends, torch.linspace(0, 1, _EVEN_TIMES).to(times))
        # Bounded between the visits too, so that a prior variance limits what is seen there.
        visibility = 1 / (0.8 + 0.2 * even.square().mean(0)).clamp(min=1)
        scale = visibility.sqrt() * torch.where(ends[0, -1] < 0, -1, 1)
        self.knots[: len(knots)], self.visibility[: count + 2] = knots, visibility
        self.ends[:, : len(knots), : count + 2] = ends * scale

    def forward(self, times: Tensor) -> Tensor:
        """[N, ORDERS] values at `times` [N]."""
        return hermite(self.knots, self.ends, times)

    def position(self, times: Tensor) -> Tensor:
        """[N] how many knots lie before each of `times`, interpolated."""
        interval, _, along = locate(self.knots, times)
        return interval + along
