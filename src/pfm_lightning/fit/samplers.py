"""Which subjects and visits a model trains on next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pfm_lightning.arrays import Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import InputError


@dataclass(frozen=True)
class Subjects:
    """The subjects that one model trains on, at `places` in the `panel`.

    A sampler numbers them from 0, and each one's visits from 0 in order of time.
    """

    panel: Panel
    places: Ints

    def __len__(self) -> int:
        return len(self.places)

    @property
    def ids(self) -> NDArray[Any]:
        """[n] their ids in the table."""
        return self.panel.ids[self.places]

    @cached_property
    def counts(self) -> Tensor:
        """[n] their numbers of visits."""
        return torch.from_numpy(self.panel.counts[self.places])

    def located(self, subject: Tensor, visits: Tensor | None, sampler: str) -> Tensor:
        """The places in the panel of a sampler's `subject` [B], after a check of its result."""
        whole = all(part.dtype == torch.int64 for part in (subject, visits) if part is not None)
        if not (whole and subject.numel() and 0 <= subject.min() <= subject.max() < len(self)):
            raise InputError(
                f"{sampler} must return int64 tensors, with subjects from 0 to {len(self) - 1}."
            )
        if visits is not None and (visits.min() < 0 or (visits >= self.counts[subject]).any()):
            raise InputError(f"{sampler} returned a visit that its subject does not have.")
        return torch.from_numpy(self.places)[subject]


class Stream(NamedTuple):
    """The subjects of one network, and the key of its random numbers."""

    subjects: Subjects
    key: tuple[int, ...]


SampleVisits = Callable[[Subjects, int, torch.Generator], Sequence[Tensor]]
SampleRecords = Callable[[Subjects, torch.Generator], Tensor]


def all_records(subjects: Subjects, generator: torch.Generator) -> Tensor:
    return torch.arange(len(subjects))


def uniform_visits(
    subjects: Subjects, size: int, visits: int, generator: torch.Generator
) -> tuple[Tensor, ...]:
    """[size] subjects drawn uniformly or by weight, and then so many uniform `visits` of each."""
    if (weights := subjects.panel.weights) is None:
        subject = torch.randint(len(subjects), (size,), generator=generator)
    else:
        chances = torch.from_numpy(weights[subjects.places])
        subject = torch.multinomial(chances, size, replacement=True, generator=generator)
    within = torch.rand((size, visits), generator=generator) * subjects.counts[subject, None]
    return subject, *within.long().unbind(1)


def seeded(*key: int) -> torch.Generator:
    """A generator that depends on `key` alone, so a resumed run draws what an unbroken one does."""
    return torch.Generator().manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
