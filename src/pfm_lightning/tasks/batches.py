"""Subjects as padded arrays of bounded size, and random numbers that belong to a subject."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel, similar_lengths
from pfm_lightning.model.process.context import Context
from pfm_lightning.tasks.fitted import Fitted

# Numbers in a batch's largest array. Memory stays flat however many subjects there are.
_BATCH_NUMBERS = 3_000_000


class Purpose(IntEnum):
    """Each use of randomness has a stream of its own, so skipping one moves no other."""

    PATH = 0
    CELL = 1
    FILL = 2
    CLASS = 3


@dataclass(frozen=True)
class Batch:
    """n `subjects` of a panel, padded to J visits by repeating the last time with no values."""

    panel: Panel
    subjects: Ints
    visits: Ints  # [n, J] positions in the panel
    present: np.ndarray  # [n, J]
    values: Floats  # [n, J, p]

    @classmethod
    def of(cls, panel: Panel, subjects: Ints) -> "Batch":
        """Pad the given subjects, each of whom has a visit."""
        counts = (panel.offsets[subjects + 1] - panel.offsets[subjects])[:, None]
        steps = np.arange(counts.max())
        visits, present = (
            panel.offsets[subjects, None] + np.minimum(steps, counts - 1),
            steps < counts,
        )
        values = np.where(present[..., None], panel.values[visits], np.nan)
        return cls(panel, subjects, visits, present, values)

    @property
    def seen(self) -> np.ndarray:
        """[n, J, p] the measured cells."""
        return ~np.isnan(self.values)

    @property
    def measured(self) -> np.ndarray:
        """[n, J] the visits with a measured cell."""
        return np.asarray(self.seen.any(-1))

    @property
    def gaps(self) -> np.ndarray:
        """[n] the subjects with an empty cell inside a measured visit."""
        return np.asarray((self.measured & ~self.seen.all(-1)).any(-1))

    def context(self, fitted: Fitted, label: int) -> Context:
        """The context of all n·J visits, as members of class `label`."""
        covariates = np.repeat(self.panel.covariates[self.subjects], self.visits.shape[1], axis=0)
        return fitted.context(self.panel.times[self.visits.ravel()], covariates, label)

    def random(self, key: tuple[int, ...], shape: tuple[int, ...], normal: bool = True) -> Floats:
        """[n, J, *shape] normal or uniform numbers, seeded by `key` and each subject's id."""
        numbers = np.full((*self.visits.shape, *shape), 0.5)
        for row, count, subject in zip(numbers, self.present.sum(1), self.subjects, strict=True):
            generator = subject_generator(self.panel.ids[subject], key)
            (generator.standard_normal if normal else generator.random)(out=row[:count])
        return numbers


def subject_generator(subject: object, key: tuple[int, ...]) -> np.random.Generator:
    """A stream that depends on nobody else in the table."""
    digest = hashlib.blake2b(f"{[int(part) for part in key]}{subject}".encode(), digest_size=16)
    return np.random.default_rng(int.from_bytes(digest.digest()))


def batches(panel: Panel, subjects: Ints, draws: int) -> Iterator[Batch]:
    """Batches of those `subjects` who have a visit, sized for `draws` parallel draws."""
    counts, features = panel.counts, panel.values.shape[1]
    subjects = subjects[counts[subjects] > 0]
    per_visit = (4 * features + 16) * (draws + 2 * features)
    for group in similar_lengths(counts[subjects], _BATCH_NUMBERS // per_visit):
        yield Batch.of(panel, subjects[group])


def by_class(labels: Ints, classes: int) -> Iterator[tuple[int, Ints]]:
    """Each class that occurs in `labels`, with its members. An unlabelled model has class 0."""
    for label in range(classes):
        members = np.flatnonzero((labels == label) | (classes == 1))
        if len(members):
            yield label, members
