"""Cells as warped values, with whole numbers, floors and ceilings as intervals of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.invariants import uninformative
from pfm_lightning.model.laws.interface import Law, Records, Visits
from pfm_lightning.model.observation.dequantised import Dequantised, side_by_side
from pfm_lightning.model.observation.sites import Precisions, Sites, propagate, shortfall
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
        self, visits: Visits, cells: Floats, sides: np.ndarray, uniform: Floats | float
    ) -> tuple[Records, Tensor]:
        if any(domain.pinned for domain in self.domains):
            times = visits.context.times.cpu().numpy().reshape(visits.shape)
            cells = np.where(uninformative(self.domains, times, cells), np.nan, cells)
        seen, (lower, upper) = ~np.isnan(cells), unbounded_ends(self.domains, cells, sides)
        coarse = lower < upper
        values, log_weights = self.encode(np.where(coarse, np.nan, cells)[:, :, None], 0.5)
        if not coarse.any():
            return Records(visits, values, seen), log_weights.sum(1)
        mean, space = self.gaussian.before_flow(visits)
        low, high = (self._warped(visits, end, seen) - mean[:, :, 0] for end in (lower, upper))
        sites = propagate(low, high, precisions_of(space, visits.tensor(seen)))
        records = Records(visits, mean + sites.values[:, :, None], seen, sites.blur)
        missed = _shortfall(space, visits.tensor(seen), low, high, sites)
        return records, log_weights.sum(1) + (sites.log_weights.sum((1, 2)) + missed)[:, None]

    def _warped(self, visits: Visits, ends: Floats, seen: np.ndarray) -> Tensor:
        return warp_ends(self.warp, visits.tensor(np.where(seen, ends, 0.0)))

    def beyond_limits(
        self, visits: Visits, cells: Floats, sides: np.ndarray, wanted: np.ndarray, drawn: Tensor
    ) -> Tensor:
        """A site gives such a cell a normal law. A draw keeps its quantile in the truncated."""
        from scipy.special import log_ndtr, ndtri_exp

        if not (censored := (sides != 0) & wanted[..., None]).any():
            return drawn
        records = self.observe(visits, cells, sides, 0.5)[0]
        values, blur = records.values[:, :, 0], cast(Tensor, records.blur)
        mean, space = self.gaussian.before_flow(visits)
        weights, diagonal = precisions_of(space, visits.tensor(records.seen))(
            values - mean[:, :, 0], blur
        )
        lower, upper = unbounded_ends(self.domains, cells, sides)
        limits = self._warped(visits, np.where(sides < 0, upper, lower), records.seen)
        parts = (
            part.cpu().numpy()[censored][:, None]
            for part in (values, blur, weights, diagonal, limits)
        )
        value, variance, weight, precision, limit = parts
        # The cell as the others predict it, and as they do together with its site.
        centre, spread = (
            value - weight / precision,
            np.sqrt(np.maximum(1 / precision - variance, 1e-12)),
        )
        given = value - variance * weight, spread / np.sqrt(1 + spread**2 / variance)
        result, side, own = (
            drawn.cpu().numpy().swapaxes(1, 2),
            sides[censored][:, None],
            censored[wanted],
        )
        tail = log_ndtr(side * (given[0] - result[own]) / given[1]) + log_ndtr(
            side * (centre - limit) / spread
        )
        result[own] = centre - side * spread * ndtri_exp(tail - 1e-9)
        return visits.tensor(result.swapaxes(1, 2))


def precisions_of(space: StateSpace, seen: Tensor) -> Precisions:
    """By the Kalman filter or, for short records, several times as quickly by dense algebra."""
    if seen[0].numel() > _MOST_DENSE_CELLS:
        return lambda values, blur: kalman.precisions(space, values, seen, blur)
    inverse_with = _dense_precision(space, seen)

    def precisions(values: Tensor, blur: Tensor) -> tuple[Tensor, Tensor]:
        inverse = inverse_with(blur)
        weights = inverse @ torch.where(seen, values, 0).flatten(1)[..., None]
        return weights.view_as(values), inverse.diagonal(dim1=1, dim2=2).reshape(values.shape)

    return precisions


def _dense_precision(space: StateSpace, seen: Tensor) -> Callable[[Tensor], Tensor]:
    """From a blur [n, J, p] to the precision [n, J·p, J·p]."""
    keep, size = seen.flatten(1), seen[0].numel()
    known = covariance(space).reshape(-1, size, size) * (keep[:, :, None] & keep[:, None])
    return lambda blur: (
        torch.linalg.inv_ex(known + torch.diag_embed(torch.where(keep, blur.flatten(1), 1))).inverse
    )


def _shortfall(
    space: StateSpace, seen: Tensor, lower: Tensor, upper: Tensor, sites: Sites
) -> Tensor:
    """[n] what the sites miss. It grows slowly with a record, so its first visits stand for all."""
    first = slice(None), slice(max(_MOST_DENSE_CELLS // seen.shape[2], 1))
    precision = _dense_precision(StateSpace(*(part[first] for part in space)), seen[first])
    own = Sites(*(part[first] for part in sites))
    return shortfall(lower[first], upper[first], own, precision(own.blur)).sum((1, 2))


def warp_ends(warp: torch.nn.Module, ends: Tensor) -> Tensor:
    """`ends` through the warp, which leaves infinite ones as they are."""
    return torch.where(ends.isfinite(), warp(ends.nan_to_num(0, 0, 0))[0], ends)


def unbounded_ends(
    domains: Sequence[Domain], cells: Floats, sides: np.ndarray
) -> tuple[Floats, Floats]:
    """The cells' ends on the real line, before the warp. They are infinite where a domain ends."""
    return side_by_side(
        domain.unbounded_ends(cells[..., a], sides[..., a]) for a, domain in enumerate(domains)
    )
