"""Cells whose width on the law's scale is a parameter: graded levels, and point masses."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from pfm_lightning.data.domains import MOST_POINT_MASSES


class FreeCells(nn.Module):
    """A monotone map that gives each such cell its own width, and shifts everything above it.

    Attributes:
        ends: [2, p, K] each cell's ends before the warp; equal where there is no cell.
        first_widths: [p, K] the widths that `log_widths` are relative to.
        used: Whether any feature has such a cell.
    """

    ends: Tensor
    first_widths: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.used = False
        self.log_widths = nn.Parameter(
            torch.zeros(features, MOST_POINT_MASSES, 1, dtype=torch.float64)
        )
        self.register_buffer(
            "ends", torch.zeros(2, features, MOST_POINT_MASSES, dtype=torch.float64)
        )
        self.register_buffer("first_widths", torch.zeros_like(self.ends[0]))

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.used)

    def set_extra_state(self, state: Tensor) -> None:
        self.used = bool(state)

    def place(
        self, feature: int, ends: Tensor, values: Tensor, quantiles: Tensor, bent: Tensor
    ) -> None:
        """Start the cells `ends` [k, 2] at the widths that make the measured `values` normal.

        `quantiles` are evenly spaced ones of the values, and `bent` the same after the smooth warp.
        Those that fall in a cell are spread over it, in place.
        """
        below, through = ((values[:, None] < end).sum(0) for end in ends.T)
        below, through = (below + 0.75) / (len(values) + 2), (through + 1.25) / (len(values) + 2)
        levels = (torch.arange(len(quantiles)).to(ends) + 0.5) / len(quantiles)
        inside = (levels[:, None] > below) & (levels[:, None] < through)
        free = ~inside.any(1)
        steps = (free[1:] & free[:-1]).to(ends)
        normal, rise = (steps @ each.diff() for each in (torch.special.ndtri(levels), bent))
        # The width of one standard deviation, from the stretches that are left as they are.
        unit = torch.maximum(rise / normal.clamp(min=0.5), 0.3 * bent.std() + 1e-9)
        widths = unit * (torch.special.ndtri(through) - torch.special.ndtri(below))
        self.ends[:, feature, : len(ends)], self.first_widths[feature, : len(ends)] = ends.T, widths
        spread = torch.lerp(ends[:, 0], ends[:, 1], (levels[:, None] - below) / (through - below))
        quantiles.copy_(torch.where(free, quantiles, (spread * inside).sum(1) / inside.sum(1)))
        self.used = True

    def _widths(self) -> Tensor:
        return self.first_widths * self.log_widths[..., 0].exp()

    def fixed(self, bent_ends: Tensor) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
        """The map as it now stands, given where the smooth warp takes `ends`.

        It takes values [..., C], their features [C], and the values after the smooth warp.
        """
        tables = torch.cat([self.ends, bent_ends, self._widths()[None]])

        def mapped(values: Tensor, features: Tensor, bent: Tensor) -> Tensor:
            start, end, low, high, widths = tables.index_select(1, features)
            along = ((values[..., None] - start) / (end - start).clamp(min=1e-300)).clamp(0, 1)
            smooth = torch.where(along < 1, (bent[..., None] - low) * (along > 0), high - low)
            return bent + (widths * along - smooth).sum(-1)

        return mapped

    def inverse(self, mapped: Tensor, bent_ends: Tensor) -> Tensor:
        """From `mapped` [..., p] back to the scale of the smooth warp."""
        (low, high), widths = bent_ends, self._widths()
        gained = widths - (high - low)
        starts = low + gained.cumsum(1) - gained
        along = ((mapped[..., None] - starts) / widths.clamp(min=1e-300)).clamp(0, 1)
        return mapped - (gained * along).sum(-1)
