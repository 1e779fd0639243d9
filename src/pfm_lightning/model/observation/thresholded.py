"""Cells as warped values, with whole numbers, floors and ceilings as intervals of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.domains import Domain
from pfm_lightning.model.laws.interface import Law, Records, Visits
from pfm_lightning.model.observation.dequantised import Dequantised, side_by_side
from pfm_lightning.model.observation.sites import Precisions, propagate
from pfm_lightning.model.process import kalman
from pfm_lightning.model.process.state_space import StateSpace, covariance

_MOST_DENSE_CELLS = 64


@dataclass(frozen=True)
class Thresholded(Dequantised):
    """The `Observation` that integrates over a cell's interval, in place of sampling from it.

    A cell on a bound stands for everything beyond that bound. `gaussian` predicts each cell from
    the others, which tells where in its interval it is likely to be.
    """

    gaussian: Law

    def sampled(self, cells: Floats) -> np.ndarray:
        return np.zeros(cells.shape, dtype=bool)

    def observe(
        self, visits: Visits, cells: Floats, uniform: Floats | float
    ) -> tuple[Records, Tensor]:
        seen, (lower, upper) = ~np.isnan(cells), unbounded_ends(self.domains, cells)
        coarse = lower < upper
        values, log_weights = self.encode(np.where(coarse, np.nan, cells)[:, :, None], 0.5)
        if not coarse.any():
            return Records(visits, values, seen), log_weights.sum(1)
        mean, space = self.gaussian.before_flow(visits)
        ends = (visits.tensor(np.where(seen, end, 0.0)) for end in (lower, upper))
        low, high = (warp_ends(self.warp, end) - mean[:, :, 0] for end in ends)
        sites = propagate(low, high, _precisions(space, visits.tensor(seen)))
        records = Records(visits, mean + sites.values[:, :, None], seen, sites.blur)
        return records, log_weights.sum(1) + sites.log_weights.sum((1, 2))[:, None]


def _precisions(space: StateSpace, seen: Tensor) -> Precisions:
    """By the Kalman filter or, for short records, several times as quickly by dense algebra."""
    size = seen[0].numel()
    if size > _MOST_DENSE_CELLS:
        return lambda values, blur: kalman.precisions(space, values, seen, blur)
    keep = seen.flatten(1)
    known = covariance(space).reshape(-1, size, size) * (keep[:, :, None] & keep[:, None])

    def precisions(values: Tensor, blur: Tensor) -> tuple[Tensor, Tensor]:
        whole = known + torch.diag_embed(torch.where(keep, blur.flatten(1), 1))
        inverse = torch.linalg.inv_ex(whole).inverse
        weights = inverse @ torch.where(seen, values, 0).flatten(1)[..., None]
        return weights.view_as(values), inverse.diagonal(dim1=1, dim2=2).reshape(values.shape)

    return precisions


def warp_ends(warp: torch.nn.Module, ends: Tensor) -> Tensor:
    """`ends` through the warp, which leaves infinite ones as they are."""
    return torch.where(ends.isfinite(), warp(ends.nan_to_num(0, 0, 0))[0], ends)


def unbounded_ends(domains: Sequence[Domain], cells: Floats) -> tuple[Floats, Floats]:
    """The cells' ends on the real line, before the warp. They are infinite where a domain ends."""
    return side_by_side(domain.unbounded_ends(cells[..., a]) for a, domain in enumerate(domains))
