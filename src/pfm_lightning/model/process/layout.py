"""The measured cells of padded records, side by side, so that empty cells cost nothing.

Shapes: n records of J visits and p features, with m slots a record and V visits that have a cell.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

# Records this full keep their J × p grid, which is quicker than gathering.
_NEARLY_FULL = 0.85


def _first(mask: np.ndarray) -> np.ndarray:
    """[n, k] the places where each row of `mask` holds, padded with other places."""
    return np.argsort(~mask, axis=1, kind="stable")[:, : max(mask.sum(1).max(initial=0), 1)]


class Layout:
    """Where the cells `seen` [n, J, p] lie. The mask is on the host, so no device is waited for.

    Attributes:
        places: [n, m] each slot's place in its record's grid.
        used: [n, m] the slots that hold a seen cell.
        gridded: The slots are the whole grid.
        padded: Some slot is not used.
    """

    def __init__(self, seen: np.ndarray, device: torch.device) -> None:
        self.seen, self.device = seen, device
        flat = seen.reshape(len(seen), -1)
        self.gridded = bool(flat.sum(1).max(initial=0) > _NEARLY_FULL * flat.shape[1])
        self.places = (
            np.tile(np.arange(flat.shape[1]), (len(flat), 1)) if self.gridded else _first(flat)
        )
        self.used = np.take_along_axis(flat, self.places, 1)
        self.padded = not self.used.all()
        self.mask = self.tensor(self.used)

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, device=self.device)

    @cached_property
    def _flat_places(self) -> Tensor:
        starts = self.seen[0].size * np.arange(len(self.seen))[:, None]
        return self.tensor((self.places + starts).ravel())

    def pack(self, grid: Tensor) -> Tensor:
        """[n, m, k] from [n, J, p, k], with zero in the slots that are not used."""
        if self.gridded:
            slots = grid.flatten(1, 2)
        else:
            slots = (
                grid.flatten(0, 2).index_select(0, self._flat_places).unflatten(0, self.used.shape)
            )
        return torch.where(self.mask[..., None], slots, 0) if self.padded else slots

    def unpack(self, slots: Tensor) -> Tensor:
        """The inverse of `pack`, with zero in the cells that have no slot."""
        if not self.gridded:
            grid = slots.new_zeros(self.seen.size, slots.shape[-1])
            slots = grid.index_copy_(0, self._flat_places, slots.flatten(0, 1))
        return slots.reshape(*self.seen.shape, slots.shape[-1])

    @cached_property
    def visits(self) -> tuple[Tensor, Tensor]:
        """[n, V] the visits that have a cell, and [n, m] each slot's place among those."""
        measured = np.asarray(self.seen.any(-1))
        ranks = (measured.cumsum(1) - 1).clip(0)
        steps = np.take_along_axis(ranks, self.places // self.seen.shape[2], 1)
        return self.tensor(_first(measured)), self.tensor(steps)


def by_slot(table: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """[n, a, b] the entries of `table` [n, A, B] at `rows` [n, a] and `columns` [n, b]."""
    # Copying whole rows is several times quicker than gathering single entries.
    wide = table.gather(2, columns[:, None].expand(-1, table.shape[1], -1))
    starts = table.shape[1] * torch.arange(len(table), device=table.device)[:, None]
    return wide.flatten(0, 1).index_select(0, (rows + starts).flatten()).unflatten(0, rows.shape)
