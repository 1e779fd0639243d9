"""Subjects as padded arrays of bounded size, in the form that a law takes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel, similar_lengths
from pfm_lightning.model.laws.interface import Records, Visits
from pfm_lightning.tasks.fitted import Fitted

# Numbers in a batch's largest array. Memory stays flat however many subjects there are.
_BATCH_NUMBERS = 3_000_000
# Long records are stepped through together, so some must share a batch even if it is larger.
_FEWEST_SUBJECTS, _FEWEST_VERY_LONG, _VERY_LONG = 4, 10, 1000
_MOST_NUMBERS = 40_000_000
# A further batch costs as much as this many visits.
_SPARE_VISITS = 400


@dataclass(frozen=True)
class Batch:
    """n `subjects` of a panel, padded to J visits by repeating the last time with no values."""

    panel: Panel
    subjects: Ints
    visits: Ints  # [n, J] positions in the panel
    present: np.ndarray  # [n, J]
    values: Floats  # [n, J, p]
    settled: bool = False  # The model stays as it is, so its visits can have a `memory`.

    @classmethod
    def of(cls, panel: Panel, subjects: Ints) -> "Batch":
        """Pad the given subjects, each of whom has a visit."""
        counts = (panel.offsets[subjects + 1] - panel.offsets[subjects])[:, None]
        steps = np.arange(counts.max())
        visits = panel.offsets[subjects, None] + np.minimum(steps, counts - 1)
        present = steps < counts
        values = np.where(present[..., None], panel.values[visits], np.nan)
        return cls(panel, subjects, visits, present, values)

    @property
    def sides(self) -> np.ndarray:
        """[n, J, p] -1 or 1 where the truth lies below or above the value, and else 0."""
        return np.where(np.isnan(self.values), 0, self.panel.sides[self.visits])

    def schedule(self, fitted: Fitted, label: int) -> Visits:
        """The visits, with the subjects as members of class `label`."""
        panel, places = self.panel, self.visits.ravel()
        owners = self.subjects.repeat(self.visits.shape[1])
        plan = None if panel.varying is None else panel.varying[places]
        clusters = None if panel.clusters is None else panel.clusters[owners]
        context = fitted.context(
            panel.times[places], panel.covariates[owners], label, plan, clusters
        )
        return Visits(
            context, label, (len(self.subjects), self.visits.shape[1]), {} if self.settled else None
        )

    def records(
        self, fitted: Fitted, label: int, uniform: Floats | float = 0.5
    ) -> tuple[Records, Callable[[], Tensor]]:
        """The records, and a function for their log-weights [n, S].

        `uniform` [n or 1, J, S, p] places S versions of each cell that is an interval.
        """
        return fitted.observation.observe(
            self.schedule(fitted, label), self.values, self.sides, uniform
        )


def batches(panel: Panel, subjects: Ints, draws: int) -> Iterator[Batch]:
    """Batches of those `subjects` who have a visit, sized for `draws` parallel draws."""
    counts, features = panel.counts, panel.values.shape[1]
    subjects = subjects[counts[subjects] > 0]
    per_visit = (4 * features + 16) * (draws + 2 * features)
    usual, most = _BATCH_NUMBERS // per_visit, _MOST_NUMBERS // per_visit
    fewest = _FEWEST_VERY_LONG if counts.max(initial=0) > _VERY_LONG else _FEWEST_SUBJECTS
    for group in similar_lengths(
        counts[subjects], usual, fewest, most, min(_SPARE_VISITS, usual // 4)
    ):
        yield Batch.of(panel, subjects[group])


def by_class(labels: Ints, classes: int) -> Iterator[tuple[int, Ints]]:
    """Each class that occurs in `labels`, with its members. An unlabelled model has class 0."""
    for label in range(classes):
        members = np.flatnonzero((labels == label) | (classes == 1))
        if len(members):
            yield label, members


def class_batches(panel: Panel, classes: int, draws: int) -> Iterator[tuple[int, Batch]]:
    """`batches` of all subjects, each with the class of its members."""
    for label, members in by_class(panel.labels, classes):
        yield from ((label, batch) for batch in batches(panel, members, draws))
