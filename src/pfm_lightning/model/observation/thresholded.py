"""Cells as warped values, with whole numbers, floors and ceilings as intervals of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.invariants import repeated_baselines, uninformative
from pfm_lightning.model.laws.interface import Law, Randomness, Records, Visits
from pfm_lightning.model.observation.dequantised import Dequantised, side_by_side
from pfm_lightning.model.observation.sites import (
    Sites,
    first_sites,
    propagate,
    shortfall,
    sites_given,
)
from pfm_lightning.model.process.cholesky import Slots
from pfm_lightning.model.process.kalman import KalmanSolver
from pfm_lightning.model.process.layout import Layout
from pfm_lightning.model.process.solver import is_short
from pfm_lightning.model.process.state_space import StateSpace

_SHORTFALL_CELLS = 64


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
    ) -> tuple[Records, Callable[[], Tensor]]:
        if any(domain.pinned for domain in self.domains):
            times = visits.context.times.cpu().numpy().reshape(visits.shape)
            cells = np.where(uninformative(self.domains, times, cells), np.nan, cells)
        if any(domain.baseline for domain in self.domains):
            parts = visits.context.times, visits.context.entries, visits.context.covariates
            at, flat = (part.cpu().numpy() for part in parts), cells.reshape(-1, cells.shape[-1])
            repeated = repeated_baselines(self.domains, flat, *at).reshape(cells.shape)
            cells = np.where(repeated, np.nan, cells)
        seen, (lower, upper) = ~np.isnan(cells), unbounded_ends(self.domains, cells, sides)
        coarse = lower < upper

        def exact() -> tuple[Tensor, Tensor]:
            values, log_weights = self.encode(np.where(coarse, np.nan, cells)[:, :, None], 0.5)
            return values, log_weights.sum(1)

        if not coarse.any():
            values, total = exact()
            return Records(visits, values, seen), lambda: total
        mean, space = self.gaussian.before_flow(visits)
        low, high = self._warped(visits, np.stack([lower, upper]), seen) - mean[:, :, 0]
        sites, rounded = first_sites(low, high), finely_rounded(self.domains, lower, upper)
        if (coarse & ~rounded).any():
            pairs = zip(sites, _sites(space, seen, low, high), strict=True)
            sites = Sites(*(a.where(visits.tensor(rounded), b) for a, b in pairs))

        def log_weights() -> Tensor:
            missed = _shortfall(space, seen, low, high, sites)
            return exact()[1] + (sites.log_weights.sum((1, 2)) + missed)[:, None]

        return Records(visits, mean + sites.values[:, :, None], seen, sites.variances), log_weights

    def _warped(self, visits: Visits, ends: Floats, seen: np.ndarray) -> Tensor:
        return warp_ends(self.warp, visits.tensor(np.where(seen, ends, 0.0)))

    def beyond_limits(
        self, visits: Visits, cells: Floats, sides: np.ndarray, wanted: np.ndarray, drawn: Tensor
    ) -> Tensor:
        if not (censored := (sides != 0) & wanted[..., None]).any():
            return drawn
        records = self.observe(visits, cells, sides, 0.5)[0]
        return self._within(records, cells, sides, censored, wanted, drawn)

    def pinned_down(
        self, records: Records, cells: Floats, sides: np.ndarray, random: Randomness
    ) -> Records:
        """The `records` of these cells, with one draw of the exact value in each interval."""
        lower, upper = unbounded_ends(self.domains, cells, sides)
        everywhere, coarse = np.ones(records.visits.shape, bool), (lower < upper) & records.seen
        if not (coarse & ~finely_rounded(self.domains, lower, upper)).any():
            return records
        drawn = self.gaussian.draw_given(records, everywhere, 1, True, random)
        drawn = self._within(records, cells, sides, coarse, everywhere, drawn)
        return Records(records.visits, drawn.unflatten(0, everywhere.shape), records.seen)

    def _within(
        self,
        records: Records,
        cells: Floats,
        sides: np.ndarray,
        chosen: np.ndarray,
        wanted: np.ndarray,
        drawn: Tensor,
    ) -> Tensor:
        """A site gives a `chosen` cell a normal law. A draw keeps its quantile in the truncated."""
        from scipy.special import log_ndtr, ndtri_exp

        visits = records.visits
        values, site_var = records.values[:, :, 0], cast(Tensor, records.site_var)
        mean, space = self.gaussian.before_flow(visits)
        solver = records.solver(space)
        weights, diagonal = solver.weights((records.values - mean).mT)[..., 0], solver.diagonal()
        ends = self._warped(
            visits, np.stack(unbounded_ends(self.domains, cells, sides)), records.seen
        )
        value, variance, weight, precision, lower, upper = (
            part.cpu().numpy()[chosen][:, None]
            for part in (values, site_var, weights, diagonal, *ends)
        )
        # The cell as the others predict it, and as they do together with its site.
        centre = value - weight / precision
        spread = np.sqrt(np.maximum(1 / precision - variance, 1e-12))
        given = value - variance * weight, spread / np.sqrt(1 + spread**2 / variance)
        result = drawn.cpu().numpy().swapaxes(1, 2)
        # Only the left tail can be computed without cancellation.
        side, picked = np.where(lower - centre > centre - upper, -1, 1), chosen[wanted]
        low, high = log_ndtr(np.sort([side * (end - centre) / spread for end in (lower, upper)], 0))
        place = side * (result[picked] - given[0]) / given[1]
        below = np.logaddexp(low + log_ndtr(-place), high + log_ndtr(place))
        result[picked] = centre + side * spread * ndtri_exp(below - 1e-9)
        return visits.tensor(result.swapaxes(1, 2))


def _packed(space: StateSpace, seen: np.ndarray, *grids: Tensor) -> tuple[Layout, Tensor, Tensor]:
    """The layout of the `seen` cells, their covariance, and `grids` [n, J, p] as [k, n, m]."""
    layout = Layout(seen, space.clock.device)
    slots = layout.pack(torch.stack(grids, dim=-1)).movedim(-1, 0)
    return layout, Slots.of(space, layout).padded_covariance(), slots


def _sites(space: StateSpace, seen: np.ndarray, lower: Tensor, upper: Tensor) -> Sites:
    """Those of the centred cells, as [n, J, p] each."""
    if is_short(seen):
        layout, covariance, ends = _packed(space, seen, lower, upper)
        return Sites(*layout.unpack(torch.stack(sites_given(covariance, *ends), -1)).unbind(-1))

    def precisions(rows: Tensor, values: Tensor, site_var: Tensor) -> tuple[Tensor, Tensor]:
        values, site_var = (part.view(-1, *seen.shape[1:]) for part in (values, site_var))
        solver = KalmanSolver(space.take(rows), seen[rows.cpu().numpy()], site_var)
        return solver.weights(values[..., None]).flatten(1), solver.diagonal().flatten(1)

    found = propagate(lower.flatten(1), upper.flatten(1), precisions)
    return Sites(*(part.view_as(lower) for part in found))


def _shortfall(
    space: StateSpace, seen: np.ndarray, lower: Tensor, upper: Tensor, sites: Sites
) -> Tensor:
    """[n] what the sites miss. It grows slowly with a record, so its first visits stand for all."""
    first = slice(None), slice(max(_SHORTFALL_CELLS // seen.shape[2], 1))
    grids = (part[first] for part in (lower, upper, *sites))
    _, covariance, slots = _packed(StateSpace(*(p[first] for p in space)), seen[first], *grids)
    return shortfall(covariance, slots[0], slots[1], Sites(*slots[2:]))


def warp_ends(warp: torch.nn.Module, ends: Tensor) -> Tensor:
    """`ends` through the warp, which leaves infinite ones as they are."""
    return torch.where(ends.isfinite(), warp(ends.nan_to_num(0, 0, 0))[0], ends)


def finely_rounded(domains: Sequence[Domain], lower: Floats, upper: Floats) -> np.ndarray:
    """Where cells [..., p] between these ends need no propagation."""
    fine = np.array([domain.fine for domain in domains])
    return np.asarray(fine & np.isfinite(lower) & np.isfinite(upper) & (lower < upper))


def unbounded_ends(
    domains: Sequence[Domain], cells: Floats, sides: np.ndarray
) -> tuple[Floats, Floats]:
    """The cells' ends on the real line, before the warp. They are infinite where a domain ends."""
    return side_by_side(
        domain.unbounded_ends(cells[..., a], sides[..., a]) for a, domain in enumerate(domains)
    )
