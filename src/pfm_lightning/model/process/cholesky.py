"""The `Solver` for short or mostly empty records: its cost follows the measured cells."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.model.process.layout import Layout, by_slot
from pfm_lightning.model.process.state_space import StateSpace, matern


class Slots(NamedTuple):
    """A process in the slots of a layout: `loadings` [n, m, ·] of each term, and its clock."""

    layout: Layout
    loadings: tuple[Tensor, ...]
    clock: Tensor

    @classmethod
    def of(cls, space: StateSpace, layout: Layout) -> "Slots":
        clock = space.clock.take_along_dim(layout.visits[0][..., None], dim=1)
        factors, rough, smooth, noise = map(layout.pack, space[:4])
        return cls(
            layout, (factors, *rough.tensor_split(clock.shape[-1] - 1, -1), smooth, noise), clock
        )

    def terms(self, other: "Slots", noise: bool = True) -> Iterator[tuple[Tensor, Tensor]]:
        """But for the static factors: [n, m, m′] pairs, whose products add up to the covariance."""
        (visits, rows), (others, columns) = self.layout.visits, other.layout.visits
        gaps = (self.clock.mT[..., None] - other.clock.mT[:, :, None]).abs()
        lags = [*(-gaps[:, :-1]).exp().unbind(1), matern(gaps[:, -1])]
        lags += [(visits[..., None] == others[:, None]).to(gaps.dtype)] * noise
        for lag, left, right in zip(lags, self.loadings[1:], other.loadings[1:], strict=False):
            if left.shape[-1]:
                yield left @ right.mT, by_slot(lag, rows, columns)

    def covariance(self, other: "Slots", noise: bool = True) -> Tensor:
        """[n, m, m′] with the slots of `other`."""
        total = self.loadings[0] @ other.loadings[0].mT
        for pair in self.terms(other, noise):
            total.addcmul_(*pair)
        return total

    def padded_covariance(self) -> Tensor:
        """[n, m, m], in which a slot that is not used is an independent standard normal."""
        covariance = self.covariance(self)
        covariance.diagonal(dim1=1, dim2=2).add_(~self.layout.mask)
        return covariance


def covariance(space: StateSpace) -> Tensor:
    """[n, J, p, J, p] the covariance of all cells of [n, J] records."""
    shape = space.noise.shape[:3]
    slots = Slots.of(space, Layout(np.ones(shape, dtype=bool), space.clock.device))
    return slots.covariance(slots).view(*shape, *shape[1:])


def root_of(covariance: Tensor) -> Tensor:
    """The Cholesky factors of [n, m, m], with NaN on the diagonal where there is none."""
    # The transpose is the same matrix, laid out as LAPACK wants it.
    root, failed = torch.linalg.cholesky_ex(covariance.mT)
    if not root.requires_grad:
        root.diagonal(dim1=1, dim2=2).masked_fill_(failed[:, None] > 0, torch.nan)
    return root


class CholeskySolver:
    """One factorisation serves every question. A `known` padded covariance is used up."""

    def __init__(
        self,
        space: StateSpace,
        seen: np.ndarray,
        site_var: Tensor | None = None,
        known: tuple[Layout, Tensor] | None = None,
    ) -> None:
        self.space, self.layout = space, known[0] if known else Layout(seen, space.clock.device)
        covariance = known[1] if known else self.slots.padded_covariance()
        if site_var is not None:
            covariance.diagonal(dim1=1, dim2=2).add_(self.layout.pack(site_var[..., None])[..., 0])
        self.root = root_of(covariance)

    @cached_property
    def slots(self) -> Slots:
        return Slots.of(self.space, self.layout)

    def _white(self, values: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root, self.layout.pack(values), upper=False)

    def whiten(self, values: Tensor) -> tuple[Tensor, Tensor]:
        volume = self.root.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        cells = self.layout.mask.sum(1, keepdim=True).to(volume.dtype)
        return self._white(values), -volume - cells * math.log(2 * math.pi) / 2

    def weights(self, values: Tensor) -> Tensor:
        solved = torch.linalg.solve_triangular(self.root.mT, self._white(values), upper=True)
        return self.layout.unpack(solved)

    def diagonal(self) -> Tensor:
        inverse = torch.cholesky_inverse(self.root).diagonal(dim1=1, dim2=2)
        return self.layout.unpack(inverse[..., None])[..., 0]

    def regressed(self, weights: Tensor, wanted: np.ndarray, noise: bool) -> Tensor:
        layout = Layout(wanted[..., None].repeat(weights.shape[2], 2), weights.device)
        found = Slots.of(self.space, layout).covariance(self.slots, noise) @ self.layout.pack(
            weights
        )
        rows = found.flatten(0, 1).index_select(0, layout.tensor(np.flatnonzero(layout.used)))
        return rows.view(-1, *weights.shape[2:])
