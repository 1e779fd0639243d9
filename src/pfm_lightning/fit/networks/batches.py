"""Batches of visits, and the tables that they are taken from."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema

# Random numbers are drawn for this many steps at once, which makes drawing them nearly free.
STEPS_A_DRAW = 50


class Visits(NamedTuple):
    """B visits, in order of time.

    Attributes:
        values: [B, p] on the standardised scale, with the features in order of their names.
        time: [B] in the user's units; dates as days since 1970.
        context: [B, c] the covariates, encoded and standardised.
        label: [B] the number of the subject's class.
        measured: [B, p] false for an empty cell, whose value is only a filling.
        subject: [B] the subject's place in the order of ids, and `visit` the visit's among its own.
        conditions: [B, k] the time, covariates and class as a network is told them.
        noise: [B, p] standard normals, and `u` [B, 1] uniform numbers, for flow matching.
        weight: [B, 1] of each visit in a loss.
        runs: If not 0, the rows are so many equal runs, each for one of a stage's stacked networks.
    """

    values: Tensor
    time: Tensor
    context: Tensor
    label: Tensor
    measured: Tensor
    subject: Tensor
    visit: Tensor
    conditions: Tensor
    noise: Tensor
    u: Tensor
    weight: Tensor
    runs: int = 0

    def to(self, device: torch.device | str) -> "Visits":
        parts: list[Any] = [part.to(device) for part in self[:-1]]
        return Visits._make([*parts, self.runs])


class Pairs(NamedTuple):
    """Two visits of each of B subjects. They may be the same one."""

    first: Visits
    second: Visits

    def to(self, device: torch.device | str) -> "Pairs":
        return Pairs(self.first.to(device), self.second.to(device))


class Records(NamedTuple):
    """The places of subjects whose whole records are scored."""

    subjects: Tensor


class Draw(NamedTuple):
    """What chance decides for one network: B examples at each of T steps, with V visits each."""

    subject: Tensor  # [T, B]
    visits: Tensor  # [T, B, V]
    version: Tensor  # [T, B], a large number that picks a filling of what was not measured
    noise: Tensor  # [T, B, d]
    u: Tensor  # [T, B, 1]
    weight: Tensor  # [T, B, 1]


class VisitTable(NamedTuple):
    """N visits, with `values` [N, versions, d]. A subject's run from `firsts` to `lasts`."""

    firsts: Tensor
    lasts: Tensor
    values: Tensor
    time: Tensor
    context: Tensor
    label: Tensor
    measured: Tensor
    conditions: Tensor

    @classmethod
    def of(cls, schema: Schema, panel: Panel, values: Tensor, conditions: Tensor) -> "VisitTable":
        """All the panel's visits."""
        axis, context = schema.axis, schema.inputs(panel.covariates[panel.owners], panel.varying)
        time = axis.start + panel.times * (axis.stop - axis.start)
        rest = time, context, panel.labels[panel.owners], ~np.isnan(panel.values), conditions
        return cls._on(values.device, panel.offsets[:-1], panel.offsets[1:] - 1, values, *rest)

    @classmethod
    def of_subjects(cls, panel: Panel, subjects: Ints, scores: Tensor) -> "VisitTable":
        """One row for each of the sorted `subjects`, with its `scores` as values and no time."""
        rows = np.searchsorted(subjects, np.arange(len(panel)))
        known = panel.covariates[subjects], panel.labels[subjects]
        measured, nothing = torch.ones_like(scores[:, 0]).bool(), scores[:, 0, :0]
        time = np.zeros(len(subjects))
        return cls._on(scores.device, rows, rows, scores, time, *known, measured, nothing)

    @classmethod
    def _on(cls, device: torch.device, *arrays: Tensor | np.ndarray) -> "VisitTable":
        parts = (a if isinstance(a, Tensor) else torch.tensor(a) for a in arrays)
        return cls(*((t.float() if t.is_floating_point() else t).to(device) for t in parts))

    def take(self, draw: Draw, which: int = 0) -> list[Tensor]:
        """The arrays of `Visits` as [T, B, ...], for visit number `which` of each example."""
        subject, visits, version, *luck = (part.to(self.values.device) for part in draw)
        rows = (self.firsts.take(subject) + visits[..., which]).minimum(self.lasts.take(subject))
        versions = self.values.shape[1]
        values = _rows(self.values.flatten(0, 1), rows * versions + version % versions)
        *known, conditions = (_rows(part, rows) for part in self[3:])
        return [values, *known, subject, visits[..., which], conditions, *luck]


def _rows(table: Tensor, rows: Tensor) -> Tensor:
    return table.index_select(0, rows.flatten()).unflatten(0, rows.shape)


def side_by_side(
    tables: Sequence[VisitTable], draws: Sequence[Draw], which: int = 0
) -> Iterator[Visits]:
    """Each step's batch, with a run of rows for each network."""
    each = [table.take(draw, which) for table, draw in zip(tables, draws, strict=True)]
    joined = (torch.cat(parts, 1).unbind() for parts in zip(*each, strict=True))
    return (Visits._make([*step, len(draws)]) for step in zip(*joined, strict=True))
