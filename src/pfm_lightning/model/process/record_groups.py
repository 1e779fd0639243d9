"""Training records in groups of about one size, with all their measured cells in one row of slots.

Shapes: N visits, p features and S slots in all; n records of J visits and m slots in a group.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.model.process.layout import Layout, by_slot


class RecordGroup(Layout):
    """The layout of records at the places `positions` [n, J] among the N visits."""

    def __init__(self, positions: np.ndarray, seen: np.ndarray, device: torch.device) -> None:
        super().__init__(seen, device)
        self.positions, self.host_positions = self.tensor(positions), positions
        steps, features = np.divmod(self.places, seen.shape[2])
        self.cells = np.take_along_axis(positions, steps, 1) * seen.shape[2] + features
        self.steps, self.features = self.tensor(steps), self.tensor(features)

    def _spread(self, lagged: Tensor, mixers: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Each term's entries of `lagged` [n, 3, J, J] and `mixers` [3, p, p], as [n, m, m]."""
        tables = mixers[:, None].expand(-1, len(lagged), -1, -1)
        return (
            [by_slot(term, self.steps, self.steps) for term in lagged.unbind(1)],
            [by_slot(term, self.features, self.features) for term in tables],
        )

    def combine(self, lagged: Tensor, mixers: Tensor) -> Tensor:
        """[n, m, m] Σ lagged(j, l)·mixer(a, b) over the three terms, for cells (j, a), (l, b)."""
        if not self.gridded:
            (first, *lags), (mixer, *others) = self._spread(lagged, mixers)
            total = first.mul_(mixer)
            for lag, other in zip(lags, others, strict=True):
                total.addcmul_(lag, other)
            return total
        records, visits, features = self.seen.shape
        blocks = lagged.movedim(1, -1).reshape(-1, 3) @ mixers.flatten(1)
        blocks = blocks.view(records, visits, visits, features, features)
        return blocks.transpose(2, 3).reshape(records, visits * features, -1)

    def contract(self, matrix: Tensor, lagged: Tensor, mixers: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of Σ `matrix`·`combine` by `lagged`, and each record's by `mixers`."""
        records, visits, features = self.seen.shape
        if not self.gridded:
            lags, tables = self._spread(lagged, mixers)
            by_lag = _block_sums([term.mul_(matrix) for term in tables], self.steps, visits)
            by_mixer = _block_sums([term.mul_(matrix) for term in lags], self.features, features)
            return by_lag, by_mixer
        pairs = matrix.view(records, visits, features, visits, features).transpose(2, 3)
        pairs = pairs.reshape(-1, features**2)
        by_lags = (pairs @ mixers.flatten(1).T).view(records, visits, visits, 3).movedim(-1, 1)
        by_mixers = lagged.flatten(2) @ pairs.view(records, visits**2, -1)
        return by_lags, by_mixers.view(records, *mixers.shape)


def _block_sums(matrices: list[Tensor], blocks: Tensor, count: int) -> Tensor:
    """[n, k, count, count] the sums of k symmetric `matrices` [n, m, m] by the `blocks` [n, m]."""
    records, slots = blocks.shape
    rows = (blocks + count * torch.arange(records, device=blocks.device)[:, None]).flatten()
    half = matrices[0].new_zeros(len(matrices), records * count, slots)
    for sums, matrix in zip(half, matrices, strict=True):
        sums.index_add_(0, rows, matrix.flatten(0, 1))
    members = (blocks[..., None] == torch.arange(count, device=blocks.device)).to(half)
    half = half.view(len(matrices), records, count, slots).transpose(0, 1).flatten(1, 2)
    return (half @ members).unflatten(1, (len(matrices), count))


class RecordGroups:
    """`cells` [S] has each slot's place in a table [N, p], and `used` those that were measured."""

    def __init__(self, groups: Sequence[RecordGroup]) -> None:
        self.groups = groups
        self.host_cells = np.concatenate([group.cells.ravel() for group in groups])
        self.host_used = np.concatenate([group.used.ravel() for group in groups])
        self.cells, self.used = map(groups[0].tensor, (self.host_cells, self.host_used))

    @cached_property
    def features(self) -> Tensor:
        """[S] each slot's feature."""
        return torch.cat([group.features.flatten() for group in self.groups])

    @cached_property
    def _order(self) -> Tensor:
        firsts = np.concatenate([group.host_positions[:, 0] for group in self.groups])
        return self.groups[0].tensor(np.argsort(firsts))

    def in_order(self, by_group: list[Tensor]) -> Tensor:
        """Each group's values [n] as one for each record, in the order of the visits."""
        return torch.cat(by_group)[self._order]

    def by_record(self, slots: Tensor) -> Tensor:
        """The sums of `slots` [S] over each record's measured cells, `in_order`."""
        return self.in_order([part.sum(1) for _, (part,) in self.split(slots * self.used)])

    def take(self, table: Tensor) -> Tensor:
        """[S, ...] the slots of `table` [N, p, ...]."""
        return table.flatten(0, 1).index_select(0, self.cells)

    def table(self, slots: Tensor, visits: int) -> Tensor:
        """[N, p] the inverse of `take`, with zero in the empty cells."""
        table = slots.new_zeros(visits * self.groups[0].seen.shape[2])
        return table.index_add(0, self.cells, torch.where(self.used, slots, 0)).view(visits, -1)

    def split(self, *slots: Tensor) -> list[tuple[RecordGroup, list[Tensor]]]:
        """Each group with its [n, m, ...] part of each of `slots` [S, ...]."""
        sizes = [group.used.size for group in self.groups]
        parts = zip(self.groups, *(each.split(sizes) for each in slots), strict=True)
        return [(g, [part.unflatten(0, g.used.shape) for part in pieces]) for g, *pieces in parts]

    def of_feature(self, feature: int) -> "RecordGroups":
        """The same records with only that feature measured."""
        alone = np.arange(self.groups[0].seen.shape[2]) == feature
        return RecordGroups(
            [RecordGroup(g.host_positions, g.seen & alone, g.device) for g in self.groups]
        )
