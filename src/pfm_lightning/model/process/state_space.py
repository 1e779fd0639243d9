"""Kernels as state-space models.

The state holds r static factors, Ornstein-Uhlenbeck processes, and Matérn-3/2 processes with their
derivatives, all of unit variance. Shapes: n subjects, J visits, p features, d states, S parallel
right-hand sides.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# A smaller shock is mostly rounding error.
_LEAST_SHOCK = 1e-7


class StateSpace(NamedTuple):
    """A visit is `factors`·a + `rough`·b(τ) + `smooth`·c(τ) + `noise`·ε, with τ its `clock`.

    The matrices are [..., p, r], [..., p, q₁], [..., p, q₂] and [..., p, p]. `clock` is time in
    units of the length scales: one for all rough columns or one for each, and last the smooth one.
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
        return sum(part.shape[-1] for part in (*self[:4], self.smooth))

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


class Dynamics:
    """The transitions into each visit of [n, J] records, applied without forming d × d matrices."""

    def __init__(self, space: StateSpace) -> None:
        self.sizes = [part.shape[-1] for part in (*space[:3], space.smooth)]
        self.observe = torch.cat([*space[:3], torch.zeros_like(space.smooth)], dim=-1)
        # The state before the first visit is infinitely long ago, so it is forgotten.
        gaps = space.clock.diff(dim=1, prepend=space.clock[:, :1] - 1e3).clamp(0, 1e3)
        lag = math.sqrt(3) * gaps[..., -1:]
        decay, fade, zero = (-gaps[..., :-1]).exp(), (-lag).exp(), torch.zeros_like(lag)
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
        wide = [b.expand(-1, -1, k) for b, k in zip(blocks, self.sizes, strict=True)]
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

    def unshock(self, states: Tensor) -> Tensor:
        """The normals [n, J, d, S] that lead to `states`, with zero where a shock moves nothing."""
        before = torch.cat([states[:, :1], states[:, :-1]], dim=1)
        moved = states - self.diagonal * before - self.cross * before[:, :, self.partner]
        inverse = torch.where(self.root > _LEAST_SHOCK, 1 / self.root, 0)
        return inverse * (moved - self.root_cross * (inverse * moved)[:, :, self.partner])


def lag_correlations(clock: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rough, smooth and noise terms' correlations [n, J, J] at `clock` [n, J, 2]."""
    gaps = (clock[:, :, None] - clock[:, None]).abs()
    lag = math.sqrt(3) * gaps[..., 1]
    same = torch.eye(lag.shape[-1], dtype=lag.dtype, device=lag.device).expand_as(lag)
    return (-gaps[..., 0]).exp(), (1 + lag) * (-lag).exp(), same


def covariance(space: StateSpace) -> Tensor:
    """The dense covariance [n, J, p, J, p] of [n, J] records."""
    _, smooth, same = lag_correlations(space.clock[..., -2:])
    terms = zip((space.factors, *space[2:4]), (torch.ones_like(same), smooth, same), strict=True)
    total = torch.stack([torch.einsum("njak,nlbk,njl->njalb", m, m, k) for m, k in terms]).sum(0)
    gaps = (space.clock[:, :, None, :-1] - space.clock[:, None, :, :-1]).abs()
    rough = (-gaps).exp().expand(-1, -1, -1, space.rough.shape[-1])
    return total + torch.einsum("njak,nlbk,njlk->njalb", space.rough, space.rough, rough)
