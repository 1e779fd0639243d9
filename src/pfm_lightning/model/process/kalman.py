"""Exact Gaussian-process likelihood and conditioning, at a cost linear in the visits.

Every kernel here is a state-space model. Its state holds r static factors, q Ornstein-Uhlenbeck
processes and q Matérn-3/2 processes with their derivatives, all of unit variance. Shapes: n
subjects, J visits, p features, d = r + 3q states, S parallel right-hand sides.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor


class StateSpace(NamedTuple):
    """A visit is `factors`·a + `rough`·b(τ) + `smooth`·c(τ) + `noise`·ε, with τ its `clock`.

    The matrices are [..., p, r], [..., p, q], [..., p, q] and [..., p, p]. `clock` is [..., 2]:
    time in units of the rough and of the smooth length scale.
    """

    factors: Tensor
    rough: Tensor
    smooth: Tensor
    noise: Tensor
    clock: Tensor

    def take(self, visits: Tensor) -> "StateSpace":
        """Index the leading dimension, say from [N] visits to [n, J] records."""
        return StateSpace(*(part[visits] for part in self))

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "StateSpace":
        """The process with a linear `change` made to the rows of every matrix."""
        factors, rough, smooth, noise = map(change, self[:4])
        return StateSpace(factors, rough, smooth, noise, self.clock)

    @property
    def shocks(self) -> int:
        """How many standard normals one visit of a draw takes."""
        return self.factors.shape[-1] + 3 * self.rough.shape[-1] + self.noise.shape[-1]

    def marginal(self) -> Tensor:
        """[..., p, p] covariance of one visit."""
        joined = torch.cat(self[:4], dim=-1)
        return joined @ joined.mT

    def whitened(self) -> "StateSpace":
        """The same process, mapped at each time to unit covariance."""
        joined = torch.cat(self[:4], dim=-1)
        root = torch.linalg.cholesky_ex(joined @ joined.mT).L
        white = torch.linalg.solve_triangular(root, joined, upper=False)
        factors, rough, smooth, noise = white.split([part.shape[-1] for part in self[:4]], -1)
        return StateSpace(factors, rough, smooth, noise, self.clock)


def standard_log_density(points: Tensor) -> Tensor:
    """log N(0, I) over the last dimension."""
    return -0.5 * (points.square().sum(-1) + points.shape[-1] * math.log(2 * math.pi))


class _Dynamics:
    """The transitions into each visit of [n, J] records, applied without forming d × d matrices."""

    def __init__(self, space: StateSpace) -> None:
        rank, width = space.factors.shape[-1], space.rough.shape[-1]
        self.sizes = [rank, width, width, width]
        self.observe = torch.cat([*space[:3], torch.zeros_like(space.smooth)], dim=-1)
        # The state before the first visit is infinitely long ago, so it is forgotten.
        gaps = space.clock.diff(dim=1, prepend=space.clock[:, :1] - 1e3).clamp(0, 1e3)
        lag = math.sqrt(3) * gaps[..., 1]
        decay, fade, zero = (-gaps[..., 0]).exp(), (-lag).exp(), torch.zeros_like(lag)
        kept = torch.ones_like(lag)
        kept[:, 0] = 0
        level, slope, across = fade * (1 + lag), fade * (1 - lag), fade * lag
        self.diagonal = self._spread(kept, decay, level, slope)
        self.cross = self._spread(zero, zero, across, -across)
        states = torch.arange(sum(self.sizes), device=lag.device).split(self.sizes)
        self.partner = torch.cat([states[0], states[1], states[3], states[2]])
        # A Cholesky factor of the shocks' covariance I − T Tᵀ, block by block.
        first = (1 - level**2 - across**2).clamp(min=1e-15).sqrt()
        mixed = across * (level - slope) / first
        second = (1 - slope**2 - across**2 - mixed**2).clamp(min=0).sqrt()
        self.root = self._spread(1 - kept, (1 - decay**2).sqrt(), first, second)
        self.root_cross = self._spread(zero, zero, zero, mixed)

    def _spread(self, *blocks: Tensor) -> Tensor:
        wide = [b[..., None].expand(-1, -1, k) for b, k in zip(blocks, self.sizes, strict=True)]
        return torch.cat(wide, dim=-1)[..., None]

    def advance(self, visit: int, state: Tensor) -> Tensor:
        """T·state for `state` [n, d, S]."""
        return self.diagonal[:, visit] * state + self.cross[:, visit] * state[:, self.partner]

    def retreat(self, visit: int, state: Tensor) -> Tensor:
        """Tᵀ·state."""
        return self.diagonal[:, visit] * state - self.cross[:, visit] * state[:, self.partner]

    def shock(self, visit: int, normals: Tensor) -> Tensor:
        """A draw of the state's innovation from `normals` [n, d, S]."""
        return self.root[:, visit] * normals + self.root_cross[:, visit] * normals[:, self.partner]


class _Update(NamedTuple):
    observe: Tensor  # [n, p, d], zero in the rows of unseen cells
    gain: Tensor  # [n, p, d], covariance of the whitened innovation with the state
    whitener: Tensor  # [n, p, p]
    innovation: Tensor  # [n, p, S], whitened


def _filter(
    space: StateSpace, dynamics: _Dynamics, values: Tensor, seen: Tensor
) -> Iterator[_Update]:
    subjects, visits, features, states = dynamics.observe.shape
    keep = seen[..., None].to(values.dtype)
    observe, noise = dynamics.observe * keep, space.noise * keep
    # An unseen cell becomes an observation of zero with unit noise, which changes nothing.
    noise = noise @ noise.mT + torch.diag_embed(1 - keep[..., 0])
    values = torch.where(seen[..., None], values, 0)
    identity = torch.eye(features, dtype=values.dtype, device=values.device)
    mean = values.new_zeros(subjects, states, values.shape[-1])
    # The state's covariance is I − explained, which spares adding the shocks' covariance.
    explained = values.new_zeros(subjects, states, states)
    for visit in range(visits):
        here = observe[:, visit]
        if visit:
            mean = dynamics.advance(visit, mean)
            explained = dynamics.advance(visit, dynamics.advance(visit, explained).mT)
        cross = here - here @ explained
        root = torch.linalg.cholesky_ex(torch.baddbmm(noise[:, visit], cross, here.mT)).L
        whitener = torch.linalg.solve_triangular(root, identity, upper=False)
        gain, innovation = whitener @ cross, whitener @ (values[:, visit] - here @ mean)
        yield _Update(here, gain, whitener, innovation)
        mean = torch.baddbmm(mean, gain.mT, innovation)
        explained = torch.baddbmm(explained, gain.mT, gain)


def log_likelihood(space: StateSpace, values: Tensor, seen: Tensor) -> Tensor:
    """[n, S] log-density of the cells of `values` [n, J, p, S] where `seen` [n, J, p] holds."""
    total = -0.5 * math.log(2 * math.pi) * seen.sum((1, 2))[:, None].to(values.dtype)
    for update in _filter(space, _Dynamics(space), values, seen):
        log_scale = update.whitener.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        total = total + log_scale - 0.5 * update.innovation.square().sum(1)
    return total


def draw(space: StateSpace, normals: Tensor) -> tuple[Tensor, Tensor]:
    """Prior draws of the smooth curve and of the noise, [n, J, p, S] each.

    `normals` is [n or 1, J, `space.shocks`, S].
    """
    dynamics = _Dynamics(space)
    states = dynamics.observe.shape[-1]
    state, curve = torch.zeros_like(normals[:, 0, :states]), []
    for visit in range(normals.shape[1]):
        state = dynamics.advance(visit, state) + dynamics.shock(visit, normals[:, visit, :states])
        curve.append(dynamics.observe[:, visit] @ state)
    return torch.stack(curve, dim=1), space.noise @ normals[:, :, states:]


def condition(
    space: StateSpace, values: Tensor, seen: Tensor, normals: Tensor
) -> tuple[Tensor, Tensor]:
    """Draws of curve and noise at every cell, given that they add up to `values` where `seen`.

    A prior draw is moved by the conditional mean of what it missed (Matheron's rule).
    """
    curve, noise = draw(space, normals)
    dynamics = _Dynamics(space)
    updates = list(_filter(space, dynamics, values - curve - noise, seen))
    later = curve.new_zeros(len(curve), dynamics.observe.shape[-1], curve.shape[-1])
    weights = torch.empty_like(curve)  # Σ⁻¹ times the misses
    for visit, update in reversed(list(enumerate(updates))):
        weights[:, visit] = update.whitener.mT @ (update.innovation - update.gain @ later)
        later = torch.baddbmm(later, update.observe.mT, weights[:, visit])
        curve[:, visit] += dynamics.observe[:, visit] @ later
        later = dynamics.retreat(visit, later)
    earlier = torch.zeros_like(later)
    for visit, update in enumerate(updates):
        earlier = dynamics.advance(visit, earlier)
        curve[:, visit] += dynamics.observe[:, visit] @ earlier
        earlier = torch.baddbmm(earlier, update.observe.mT, weights[:, visit])
    return curve, noise + space.noise @ (space.noise.mT @ weights)


def lag_correlations(clock: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rough, smooth and noise terms' correlations [n, J, J] at `clock` [n, J, 2]."""
    gaps = (clock[:, :, None] - clock[:, None]).abs()
    lag = math.sqrt(3) * gaps[..., 1]
    same = torch.eye(lag.shape[-1], dtype=lag.dtype, device=lag.device).expand_as(lag)
    return (-gaps[..., 0]).exp(), (1 + lag) * (-lag).exp(), same


def covariance(space: StateSpace) -> Tensor:
    """The dense covariance [n, J, p, J, p] of [n, J] records."""
    rough, smooth, same = lag_correlations(space.clock)
    terms = zip(space[:4], (torch.ones_like(rough), rough, smooth, same), strict=True)
    return torch.stack([torch.einsum("njak,nlbk,njl->njalb", m, m, k) for m, k in terms]).sum(0)
