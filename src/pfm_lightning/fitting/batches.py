"""The batches that the data module yields, and the requests by which a stage asks for them.

Subjects are places in their cohort's panel, and visits count from each subject's first. A batch
holds indices, not values, because the values depend on what has been fitted so far. Shapes: T
optimiser steps, E streams side by side, B examples a step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pfm_lightning.errors import InputError
from pfm_lightning.fitting.samplers import Subjects, seeded

# Random numbers are drawn for this many steps at once, which makes drawing them nearly free.
STEPS_A_DRAW = 50


class RecordBatch(NamedTuple):
    """For each stream, the subjects whose whole records enter a likelihood."""

    subjects: tuple[Tensor, ...]


class VisitBatch(NamedTuple):
    """(subject, visit) pairs for flow matching, with the noise that each is reached from."""

    subjects: Tensor  # [T, E, B]
    visits: Tensor  # [T, E, B]
    noise: Tensor  # [T, E, p, B]
    u: Tensor  # [T, E, 1, B], how far along the path from the noise
    versions: Tensor  # [T, E, B], which filling of what was not measured exactly


class PairBatch(NamedTuple):
    """Pairs of visits of one subject, for the moment loss."""

    subjects: Tensor  # [T, E, B]
    visits: Tensor  # [T, E, 2, B]


Batch = RecordBatch | VisitBatch | PairBatch
_Sample = Callable[[Subjects, int, torch.Generator], Sequence[Tensor]]


class Sampler(Protocol):
    """The methods of `PanelDataModule` that choose."""

    def sample_records(self, subjects: Subjects, generator: torch.Generator) -> Tensor: ...

    def sample_visits(
        self, subjects: Subjects, size: int, generator: torch.Generator
    ) -> Sequence[Tensor]: ...

    def sample_pairs(
        self, subjects: Subjects, size: int, generator: torch.Generator
    ) -> Sequence[Tensor]: ...


class Stream(NamedTuple):
    """The subjects of one model or network, and the key of its random numbers."""

    subjects: Subjects
    key: tuple[int, ...]


class Request(Protocol):
    """What a stage needs for one training step."""

    def draw(self, sampler: Sampler) -> Batch: ...


@dataclass(frozen=True)
class RecordRequest:
    """Records are the same in every round and on every rank, since L-BFGS needs one objective."""

    streams: Sequence[Stream]

    def draw(self, sampler: Sampler) -> RecordBatch:
        chosen = (
            subjects.located(sampler.sample_records(subjects, seeded(*key)), None, "sample_records")
            for subjects, key in self.streams
        )
        return RecordBatch(tuple(chosen))


@dataclass(frozen=True)
class _StepRequest:
    """`size` examples for each of `steps`, which lie within one draw of a stage of `length` steps.

    The whole draw is made and then cut, so a step's examples do not depend on where blocks end.
    """

    streams: Sequence[Stream]
    steps: range
    length: int
    size: int

    @property
    def _first(self) -> int:
        return self.steps.start // STEPS_A_DRAW * STEPS_A_DRAW

    @property
    def _shape(self) -> tuple[int, int]:
        return min(STEPS_A_DRAW, self.length - self._first), self.size

    def _sampled(
        self, sample: _Sample, subjects: Subjects, visits: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Subjects [T, B] and their visits [T, visits, B]."""
        total = self._shape[0] * self.size
        parts = [torch.as_tensor(part) for part in sample(subjects, total, generator)]
        if [part.shape for part in parts] != [(total,)] * (1 + visits):
            raise InputError(f"{sample.__name__} must return {1 + visits} tensors of length size.")
        chosen = torch.stack(parts[1:])
        places = subjects.located(parts[0], chosen, sample.__name__)
        return places.view(self._shape), chosen.view(visits, *self._shape).transpose(0, 1)

    def _side_by_side(self, drawn: list[tuple[Tensor, ...]]) -> list[Tensor]:
        kept = slice(self.steps.start - self._first, self.steps.stop - self._first)
        return [torch.stack(part, dim=1)[kept] for part in zip(*drawn, strict=True)]


@dataclass(frozen=True)
class VisitRequest(_StepRequest):
    """For a flow of `dimensions`, with each stream's number of `versions` of an example."""

    dimensions: int
    versions: Sequence[int]

    def draw(self, sampler: Sampler) -> VisitBatch:
        drawn: list[tuple[Tensor, ...]] = []
        steps, size = self._shape
        for (subjects, key), count in zip(self.streams, self.versions, strict=True):
            generator = seeded(*key, self._first)
            places, visits = self._sampled(sampler.sample_visits, subjects, 1, generator)
            noise = torch.randn((steps, self.dimensions, size), generator=generator)
            u = torch.rand((steps, 1, size), generator=generator)
            versions = torch.zeros_like(places)
            if count > 1:
                versions.random_(count, generator=generator)
            drawn.append((places, visits[:, 0], noise, u, versions))
        return VisitBatch(*self._side_by_side(drawn))


@dataclass(frozen=True)
class PairRequest(_StepRequest):
    """For the moment loss."""

    def draw(self, sampler: Sampler) -> PairBatch:
        drawn: list[tuple[Tensor, ...]] = [
            self._sampled(sampler.sample_pairs, subjects, 2, seeded(*key, self._first))
            for subjects, key in self.streams
        ]
        return PairBatch(*self._side_by_side(drawn))
