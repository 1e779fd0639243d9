"""The joint distribution of a few cells given a record, from which many draws are cheap."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pfm_lightning.model.process.cholesky import Slots
from pfm_lightning.model.process.layout import Layout
from pfm_lightning.model.process.solver import Solver
from pfm_lightning.model.process.state_space import StateSpace

# A measured cell has no variance left, and neither has a curve between two replicates.
_JITTER = 1e-9


class Conditional(NamedTuple):
    """Of k scores, and then of the centred cells in the m slots of `layout`."""

    layout: Layout
    mean: Tensor  # [n, k + m, 1]
    root: Tensor  # [n, k + m, k + m], lower triangular

    @classmethod
    def of(
        cls,
        space: StateSpace,
        solver: Solver,
        seen: np.ndarray,
        residuals: Tensor,
        links: Tensor,
        wanted: np.ndarray,
        noise: bool,
    ) -> "Conditional":
        """At the visits `wanted`. `links` [n, J, p, k] are the scores' covariances with cells."""
        known, layout = (
            Layout(own, links.device) for own in (seen, wanted[..., None].repeat(seen.shape[2], 2))
        )
        slots, count = Slots.of(space, layout), links.shape[-1]
        cross = known.unpack(Slots.of(space, known).covariance(slots, noise))
        white = solver.whiten(torch.cat([residuals, links, cross], dim=-1))[0]
        gram = white.mT @ white
        prior = pad(
            torch.cat([layout.pack(links), slots.covariance(slots, noise)], -1), (0, 0, count, 0)
        )
        prior[:, :count, count:] = prior[:, count:, :count].mT
        prior.diagonal(dim1=1, dim2=2).add_(pad(~layout.mask, (count, 0), value=True)).mul_(
            1 + _JITTER
        )
        return cls(layout, gram[:, 1:, :1], torch.linalg.cholesky_ex(prior - gram[:, 1:, 1:]).L)

    def draws(self, white: Tensor, normals: Tensor) -> Tensor:
        """[M, S, p] from the scores' `white` [n, k, S], and the cells' `normals` [n or 1, m, S]."""
        layout, count = self.layout, white.shape[1]
        normals = normals.expand(len(white), -1, -1)
        if layout.gridded and layout.padded:
            ranks = layout.tensor((layout.used.cumsum(1) - 1).clip(0))
            normals = normals.take_along_dim(ranks[..., None], dim=1)
        shocks = torch.cat([white, normals[:, : layout.used.shape[1]]], dim=1)
        cells = torch.baddbmm(self.mean[:, count:], self.root[:, count:], shocks).flatten(0, 1)
        rows = cells.index_select(0, layout.tensor(np.flatnonzero(layout.used)))
        return rows.unflatten(0, (-1, layout.seen.shape[2])).mT
