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
    units of the length scales: one for each equal block of rough columns, and last the smooth one.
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

    @property
    def observe(self) -> Tensor:
        """[..., p, d] from the states to the curve."""
        return torch.cat([*self[:3], torch.zeros_like(self.smooth)], dim=-1)

    def marginal(self) -> Tensor:
        """[..., p, p] covariance of one visit."""
        joined = torch.cat(self[:4], dim=-1)
        return joined @ joined.mT

    def variances(self) -> Tensor:
        """[..., p] the diagonal of `marginal`."""
        return torch.stack([part.square().sum(-1) for part in self[:4]]).sum(0)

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
        self.observe = space.observe
        # The state before the first visit is infinitely long ago, so it is forgotten.
        gaps = space.clock.diff(dim=1, prepend=space.clock[:, :1] - 1e3).clamp(0, 1e3)
        lag = math.sqrt(3) * gaps[..., -1:]
        decay, fade, zero = (-gaps[..., :-1]).exp(), (-lag).exp(), torch.zeros_like(lag)
        decay = decay.repeat_interleave(self.sizes[1] // decay.shape[-1], dim=-1)
        kept = torch.ones_like(lag)
        kept[:, 0] = 0
        level, slope, across = fade * (1 + lag), fade * (1 - lag), fade * lag
        self.diagonal = self._spread(kept, decay, level, slope)
        self.cross = self._spread(zero, zero, across, -across)
        # A Cholesky factor of the shocks' covariance I − T Tᵀ, block by block.
        first = (1 - level**2 - across**2).clamp(min=1e-15).sqrt()
        mixed = across * (level - slope) / first
        second = (1 - slope**2 - across**2 - mixed**2).clamp(min=0).sqrt()
        self.root = self._spread(1 - kept, (1 - decay**2).sqrt(), first, second)
        self.root_cross = self._spread(zero, zero, zero, mixed)

    def _spread(self, *blocks: Tensor) -> Tensor:
        wide = [b.expand(-1, -1, k) for b, k in zip(blocks, self.sizes, strict=True)]
        return torch.cat(wide, dim=-1)[..., None]

    def _mixed(self, diagonal: Tensor, cross: Tensor, state: Tensor) -> Tensor:
        """Only a Matérn state has a partner: its derivative, or its level."""
        result, first = diagonal * state, sum(self.sizes[:2])
        result[:, first:].addcmul_(cross[:, first:], state[:, first:].roll(self.sizes[2], 1))
        return result

    def advance(self, visit: int, state: Tensor) -> Tensor:
        """T·state for `state` [n, d, S]."""
        return self._mixed(self.diagonal[:, visit], self.cross[:, visit], state)

    def retreat(self, visit: int, state: Tensor) -> Tensor:
        """Tᵀ·state."""
        return self._mixed(self.diagonal[:, visit], -self.cross[:, visit], state)

    def shock(self, visit: int, normals: Tensor) -> Tensor:
        """A draw of the state's innovation from `normals` [n, d, S]."""
        return self._mixed(self.root[:, visit], self.root_cross[:, visit], normals)

    def unshock(self, states: Tensor) -> Tensor:
        """The normals [n, J, d, S] that lead to `states`, with zero where a shock moves nothing."""
        first, second = sum(self.sizes[:2]), sum(self.sizes[:3])
        level, slope = slice(first, second), slice(second, None)
        # In place, since for long records a fresh array costs more than its arithmetic.
        moved, before = states.clone(), states[:, :-1]
        moved[:, 1:].addcmul_(self.diagonal[:, 1:], before, value=-1)
        for entry, other in (level, slope), (slope, level):
            moved[:, 1:, entry].addcmul_(self.cross[:, 1:, entry], before[:, :, other], value=-1)
        inverse = torch.where(self.root > _LEAST_SHOCK, 1 / self.root, 0)
        moved.mul_(inverse)
        mixed = (inverse * self.root_cross)[:, :, slope]
        moved[:, :, slope].addcmul_(mixed, moved[:, :, level], value=-1)
        return moved


def matern(gaps: Tensor) -> Tensor:
    """The Matérn-3/2 correlation at `gaps`, in length scales."""
    lag = math.sqrt(3) * gaps
    return (1 + lag) * (-lag).exp()
