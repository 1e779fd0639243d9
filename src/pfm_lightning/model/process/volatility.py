"""Subjects differ in how much they move: a few groups, each with its own variances.

The groups are chosen from a lattice after the Gaussian fit, as in nonparametric maximum likelihood.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from pfm_lightning.arrays import Floats
from pfm_lightning.model.process.cholesky import CholeskySolver, Slots
from pfm_lightning.model.process.layout import Layout
from pfm_lightning.model.process.state_space import StateSpace

MOST_GROUPS = 5
# Subjects whose values repeat exactly would gain without end from smaller ones.
_SMALLEST = 1 / 16
_EM_STEPS, _MOST_MOVES = 30, 8


class Sizes(NamedTuple):
    """Factors on the standard deviations of a subject's own fluctuations, and of its noise."""

    curve: float = 1.0
    noise: float = 1.0


_FIRST_TRIED = [Sizes(2 ** (step / 2), 2 ** (step / 2)) for step in (0, -3, -1, 1, 2)]


def _neighbours(sizes: Sizes) -> list[Sizes]:
    """On a lattice of powers of √2."""
    curve, noise = (round(2 * math.log2(size)) for size in sizes)
    moves = (*product((-1, 1), repeat=2), (2, 0))
    found = (Sizes(2 ** ((curve + a) / 2), 2 ** ((noise + b) / 2)) for a, b in moves)
    return [near for near in found if min(near) >= _SMALLEST]


class Volatility(nn.Module):
    """`groups` has each group's share and sizes, which act on the features that `vary` [p]."""

    vary: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.groups: list[tuple[float, Sizes]] = [(1.0, Sizes())]
        self.register_buffer("vary", torch.ones(features, dtype=torch.float64))

    def get_extra_state(self) -> Tensor:
        return torch.tensor([[share, *sizes] for share, sizes in self.groups], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self.groups = [(share, Sizes(*sizes)) for share, *sizes in state[:MOST_GROUPS].tolist()]

    def scaled(self, space: StateSpace, sizes: Sizes) -> StateSpace:
        """`space` as it is for a group."""
        if sizes == Sizes():
            return space
        curve, noise = (size ** self.vary[:, None] for size in sizes)
        return space._replace(
            rough=curve * space.rough, smooth=curve * space.smooth, noise=noise * space.noise
        )


class SizedCovariance:
    """That of the cells `seen` in any group, from parts that are found once.

    The `usual` process [n, J] has two blocks of rough columns; the second is the curves' error.
    """

    def __init__(self, usual: StateSpace, seen: np.ndarray, vary: Tensor) -> None:
        self.layout = layout = Layout(seen, vary.device)
        slots = Slots.of(usual, layout)
        rough, error, smooth, noise = slots.terms(slots)
        self._fixed = (slots.loadings[0] @ slots.loadings[0].mT).addcmul_(*error)
        self._fixed.diagonal(dim1=1, dim2=2).add_(~layout.mask)
        self._sized = rough[0].mul_(rough[1]).addcmul_(*smooth), noise[0].mul_(noise[1])
        self._vary = None if vary.all() else vary[layout.tensor(layout.places % len(vary))]

    def solver(self, space: StateSpace, sizes: Sizes, site_var: Tensor | None) -> CholeskySolver:
        """For the group with these `sizes`, whose process is `space`."""
        total = self._fixed
        for term, size in zip(self._sized, sizes, strict=True):
            if self._vary is None:
                total = total.add(term, alpha=size**2)
            else:
                factors = size**self._vary
                total = total.addcmul(term * factors[:, None], factors[..., None])
        return CholeskySolver(space, self.layout.seen, site_var, (self.layout, total))


def choose_groups(
    log_likelihoods: Callable[[Sizes], Floats], earlier: list[Sizes]
) -> list[tuple[float, Sizes]]:
    """Add groups while the Bayesian information criterion gains. The callable scores n records.

    Groups move to their neighbours while that gains, unless an `earlier` fit has searched.
    """
    scores = {sizes: log_likelihoods(sizes) for sizes in dict.fromkeys([*_FIRST_TRIED, *earlier])}
    groups = _select(scores)
    for _ in range(_MOST_MOVES if len(earlier) == 1 and len(groups) > 1 else 0):
        near = dict.fromkeys(other for _, sizes in groups for other in _neighbours(sizes))
        if not (new := [sizes for sizes in near if sizes not in scores]):
            break
        scores |= {sizes: log_likelihoods(sizes) for sizes in new}
        groups = _select(scores)
    return groups if len(groups) > 1 else [(1.0, Sizes())]


def _select(scores: dict[Sizes, Floats]) -> list[tuple[float, Sizes]]:
    logs = np.nan_to_num(np.array(list(scores.values())), nan=-np.inf, neginf=-1e300)
    densities, price = np.exp(logs - logs.max(0)) + 1e-12, math.log(logs.shape[1])

    def extended(kept: list[int]) -> tuple[float, list[int], Floats]:
        """The best mixture of the groups `kept` and one more."""
        trials = densities[np.array([[*kept, new] for new in range(len(densities))])]
        shares = np.full((len(trials), 1, len(kept) + 1), 1 / (len(kept) + 1))
        for _ in range(_EM_STEPS):
            shares *= (1 / (shares @ trials)) @ trials.swapaxes(1, 2) / trials.shape[2]
        totals = np.log(shares @ trials).sum((1, 2))
        best = int(totals.argmax())
        return float(totals[best]), [*kept, best], shares[best, 0]

    total, kept, shares = extended([])
    while len(kept) < MOST_GROUPS:
        trial = extended(kept)
        # Each earlier group in turn may move, now that it has company.
        for _ in kept:
            trial = extended(trial[1][1:])
        if trial[0] < total + price:
            break
        total, kept, shares = trial
    return [(float(share), list(scores)[place]) for share, place in zip(shares, kept, strict=True)]
