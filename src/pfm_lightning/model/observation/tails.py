"""What a warp does beyond all training values.

A power that tames a few spikes is nearly flat out there, so a latent value a little further out
would become many times the largest value. No training value says anything of that stretch.
"""

import torch
from torch import Tensor

from pfm_lightning.model.resizable import Resizable


class Tails(Resizable):
    """Beyond the `edges` [2, p], where the warp has `heights`, it is at least as far out as a line
    with the `slopes` [p]. It is empty until the warp is fitted."""

    edges: Tensor
    heights: Tensor
    slopes: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.start_empty("edges", "heights", "slopes")

    def forward(
        self, values: Tensor, features: Tensor, warped: Tensor, log_slopes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What the warp made of `values`, with the lines in its place where they hold."""
        for side, edges, heights in zip((-1, 1), self.edges, self.heights, strict=False):
            run, slopes = values - edges[features], self.slopes[features]
            line = heights[features] + slopes * run
            holds = (side * run > 0) & (side * (line - warped) > 0)
            warped, log_slopes = line.where(holds, warped), slopes.log().where(holds, log_slopes)
        return warped, log_slopes

    def inverse(self, warped: Tensor, values: Tensor) -> Tensor:
        """Likewise for the `values` [..., p] that its inverse made of `warped`."""
        for side, edges, heights in zip((-1, 1), self.edges, self.heights, strict=False):
            line = edges + (warped - heights) / self.slopes
            holds = (side * (warped - heights) > 0) & ~(side * (values - line) <= 0)
            values = torch.where(holds, line, values)
        return values
