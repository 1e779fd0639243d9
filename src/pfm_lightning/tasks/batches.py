"""Subjects as padded arrays of bounded size, in the form that a law takes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.panel import Panel, offsets_from, similar_lengths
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
    def measured(self) -> Mask:
        """[n, J] the visits with a value."""
        return np.asarray(~np.isnan(self.values).all(-1))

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
            panel.times[places],
            panel.covariates[owners],
            label,
            plan,
            clusters,
            panel.history(places),
            panel.held is not None and panel.held[places],
        )
        return Visits(context, label, (len(self.subjects), self.visits.shape[1]))

    def records(self, fitted: Fitted, label: int) -> tuple[Records, Callable[[], Tensor]]:
        """The records, and a function for their log-weights [n, 1]."""
        return fitted.observation.observe(
            self.schedule(fitted, label), self.values, self.sides, 0.5
        )


def batches(panel: Panel, subjects: Ints, draws: int, apart: bool = False) -> Iterator[Batch]:
    """Batches of those `subjects` who have a visit, sized for `draws` parallel draws.

    Features that are solved `apart` need no room for their covariances.
    """
    counts, features = panel.counts, panel.values.shape[1]
    subjects = subjects[counts[subjects] > 0]
    per_visit = (4 * features + 16) * (draws + 2 * (1 if apart else features))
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


class Cap(NamedTuple):
    """So that a step takes a bounded time: subjects between these counts, with so many values."""

    fewest: int
    most: float
    values: float


def some_subjects(panel: Panel, cap: Cap, seed: int = 0) -> Ints:
    """Random ones within the `cap`, in the panel's order."""
    order = np.random.default_rng(seed).permutation(len(panel))
    count = np.searchsorted(panel.cell_counts[order].cumsum(), cap.values, side="right")
    return np.sort(order[: int(np.clip(count, cap.fewest, cap.most))])


def merge(visits: Panel, targets: Panel, reuse_visits: bool) -> tuple[Panel, Ints]:
    """One record a subject with both visits and targets, and each target's position in it.

    With `reuse_visits`, the k-th target at a time is the k-th visit at that time, if there is one.
    """

    def repeat_number(panel: Panel) -> Ints:
        first = (np.diff(panel.owners, prepend=-1) != 0) | (np.diff(panel.times, prepend=0) != 0)
        steps = np.arange(len(first))
        return steps - np.maximum.accumulate(np.where(first, steps, 0))

    owners = np.concatenate([visits.owners, targets.owners])
    times = np.concatenate([visits.times, targets.times])
    apart = 0 if reuse_visits else len(owners)
    repeats = np.concatenate([repeat_number(visits), repeat_number(targets) + apart])
    order = np.lexsort((repeats, times, owners))
    new = np.ones(len(order), dtype=bool)
    new[1:] = np.any([np.diff(key[order]) != 0 for key in (owners, times, repeats)], axis=0)
    positions = np.empty_like(order)
    positions[order] = np.cumsum(new) - 1
    kept = order[new]
    values = np.concatenate([visits.values, np.full(targets.values.shape, np.nan)])[kept]
    offsets = offsets_from(np.bincount(owners[kept], minlength=len(visits)))
    censoring = np.concatenate([visits.sides, np.zeros_like(targets.sides)])[kept]
    merged = replace(visits, offsets=offsets, times=times[kept], stamps=times[kept])
    plan = _joined_plan(visits, targets, kept)
    merged = replace(merged, values=values, censoring=censoring, rows=None, varying=plan)
    return replace(merged, entered=visits.entries, changed=None), positions[len(visits.times) :]


def _joined_plan(visits: Panel, targets: Panel, kept: Ints) -> Floats | None:
    """The time-varying covariates at the `kept` of both. A target that has none takes the last."""
    known = [panel.varying for panel in (visits, targets) if panel.varying is not None]
    if not known:
        return None
    parts = (
        np.full((len(panel.times), known[0].shape[1]), np.nan)
        if panel.varying is None
        else panel.varying
        for panel in (visits, targets)
    )
    owners = np.concatenate([visits.owners, targets.owners])[kept]
    plan = pd.DataFrame(np.vstack(list(parts))[kept]).groupby(owners).ffill()
    # Before the first visit, things are taken to be as they were at it.
    early = plan.groupby(owners).bfill().to_numpy()
    return np.where((kept < len(visits.times))[:, None], plan.to_numpy(), early)
