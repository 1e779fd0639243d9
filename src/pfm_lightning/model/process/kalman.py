"""The `Solver` for long records, and draws, at a cost linear in the visits."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.model.process.state_space import Dynamics, StateSpace


def standard_log_density(points: Tensor) -> Tensor:
    """log N(0, I) over the last dimension."""
    return -0.5 * (points.square().sum(-1) + points.shape[-1] * math.log(2 * math.pi))


class _Update(NamedTuple):
    observe: Tensor  # [n, p, d], zero in the rows of unseen cells
    gain: Tensor  # [n, p, d], covariance of the whitened innovation with the state
    whitener: Tensor  # [n, p, p]


class KalmanSolver:
    """The filter's gains are found once, and then serve any values."""

    def __init__(self, space: StateSpace, seen: np.ndarray, site_var: Tensor | None = None) -> None:
        self.space, self.dynamics = space, Dynamics(space)
        self.seen = torch.tensor(seen, device=space.clock.device)
        keep = self.seen[..., None].to(space.clock.dtype)
        observe, noise = self.dynamics.observe * keep, space.noise * keep
        # An unseen cell becomes an observation of zero with unit noise, which changes nothing.
        extra = 1 - keep[..., 0] if site_var is None else torch.where(self.seen, site_var, 1)
        noise = noise @ noise.mT + torch.diag_embed(extra)
        subjects, _, features, states = observe.shape
        identity = torch.eye(features, dtype=keep.dtype, device=keep.device)
        # The state's covariance is I − explained, which spares adding the shocks' covariance.
        explained, self.updates = keep.new_zeros(subjects, states, states), []
        for visit, (here, error) in enumerate(zip(observe.unbind(1), noise.unbind(1), strict=True)):
            explained = self.dynamics.advance(visit, self.dynamics.advance(visit, explained).mT)
            cross = here - here @ explained
            root = torch.linalg.cholesky_ex(torch.baddbmm(error, cross, here.mT)).L
            whitener = torch.linalg.solve_triangular(root, identity, upper=False)
            gain = whitener @ cross
            self.updates.append(_Update(here, gain, whitener))
            explained = torch.baddbmm(explained, gain.mT, gain)

    def _no_state(self, columns: int) -> Tensor:
        observe = self.dynamics.observe
        return observe.new_zeros(len(observe), observe.shape[-1], columns)

    def _innovations(self, values: Tensor) -> list[Tensor]:
        mean, found = self._no_state(values.shape[-1]), []
        for visit, cells in enumerate(torch.where(self.seen[..., None], values, 0).unbind(1)):
            update, mean = self.updates[visit], self.dynamics.advance(visit, mean)
            found.append(update.whitener @ (cells - update.observe @ mean))
            mean = torch.baddbmm(mean, update.gain.mT, found[-1])
        return found

    def whiten(self, values: Tensor) -> tuple[Tensor, Tensor]:
        scales = torch.cat([u.whitener.diagonal(dim1=1, dim2=2) for u in self.updates], dim=1)
        cells = self.seen.sum((1, 2)).to(scales.dtype)
        constant = scales.log().sum(1) - cells * math.log(2 * math.pi) / 2
        return torch.cat(self._innovations(values), dim=1), constant[:, None]

    def weights(self, values: Tensor) -> Tensor:
        later, found = self._no_state(values.shape[-1]), self._innovations(values)
        for visit, update in reversed(list(enumerate(self.updates))):
            found[visit] = update.whitener.mT @ (found[visit] - update.gain @ later)
            later = torch.baddbmm(later, update.observe.mT, found[visit])
            later = self.dynamics.retreat(visit, later)
        return torch.stack(found, dim=1)

    def diagonal(self) -> Tensor:
        # The covariance of `later` in `weights`.
        spread, found = self._no_state(self.dynamics.observe.shape[-1]), []
        for visit, update in reversed(list(enumerate(self.updates))):
            gain = update.whitener.mT @ update.gain
            reach = gain @ spread
            inverse = update.whitener.mT @ update.whitener + reach @ gain.mT
            found.append(inverse.diagonal(dim1=1, dim2=2))
            change = update.observe.mT @ (inverse @ update.observe / 2 - reach)
            spread = self.dynamics.retreat(visit, spread + change + change.mT)
            spread = self.dynamics.retreat(visit, spread.mT)
        return torch.stack(found[::-1], dim=1)

    def regressed(self, weights: Tensor, wanted: np.ndarray, noise: bool) -> Tensor:
        dynamics, error = self.dynamics, self.space.noise
        found = error @ (error.mT @ weights) if noise else torch.zeros_like(weights)
        later = earlier = self._no_state(weights.shape[-1])
        steps = list(enumerate(zip(dynamics.observe.unbind(1), wanted.sum(0), strict=True)))
        for visit, (observe, asked) in reversed(steps):
            later = torch.baddbmm(later, observe.mT, weights[:, visit])
            if asked:
                found[:, visit] += observe @ later
            later = dynamics.retreat(visit, later)
        for visit, (observe, asked) in steps:
            earlier = dynamics.advance(visit, earlier)
            if asked:
                found[:, visit] += observe @ earlier
            earlier = torch.baddbmm(earlier, observe.mT, weights[:, visit])
        return found.flatten(0, 1)[torch.tensor(np.flatnonzero(wanted), device=found.device)]


def draw(space: StateSpace, normals: Tensor) -> tuple[Tensor, Tensor]:
    """Prior draws of the smooth curve and of the noise, [n, J, p, S] each.

    `normals` is [n or 1, J, `space.shocks`, S].
    """
    dynamics = Dynamics(space)
    states = dynamics.observe.shape[-1]
    state, curve = torch.zeros_like(normals[:, 0, :states]), []
    for visit in range(normals.shape[1]):
        state = dynamics.advance(visit, state) + dynamics.shock(visit, normals[:, visit, :states])
        curve.append(dynamics.observe[:, visit] @ state)
    return torch.stack(curve, dim=1), space.noise @ normals[:, :, states:]
