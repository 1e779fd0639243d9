"""The ragged container that every table becomes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Panel:
    """N visits of n subjects, sorted by subject and then by time.

    Attributes:
        ids: [n] the user's subject ids.
        offsets: [n + 1]; subject i owns visits `offsets[i]:offsets[i + 1]`.
        times: [N] model time, on which the fitted range is [0, 1]. May lie outside it.
        stamps: [N] the same times as the user gave them.
        values: [N, p] in the user's units and the schema's feature order; NaN is an empty cell.
        covariates: [n, c] encoded, centred and scaled static covariates.
        labels: [n] index into the schema's classes, or -1 where unknown.
        censoring: [N, p] -1 where the truth lies below the value and 1 above; None if nowhere.
        rows: [N, p] what the user's table calls the row of each cell, if there is a table.
        varying: [N, v] the time-varying covariates, not encoded; None if none is given.
        outcomes: [n, 3] the model times of entry and of the end of follow-up, and the kind of
            event, counted from 1 and 0 if censored; None if they were not read.
        clusters: [n] index into the names of the schema's clusters. Others count on from there,
            and -1 is none. None if the model or the table has no clusters.
        weights: [n] sampling weights, with a mean of 1 in their table; None if it has none.
        entered: [n] the model time of the first visit, which this panel may no longer have.
        changed: [N, 2·v] the `changes`, from visits that it may no longer have.
        held: [N] the visits that stand for nodes of the hazards, if any do.
    """

    ids: NDArray[Any]
    offsets: Ints
    times: Floats
    stamps: NDArray[Any]
    values: Floats
    covariates: Floats
    labels: Ints
    censoring: NDArray[np.int8] | None = None
    rows: NDArray[Any] | None = None
    varying: Floats | None = None
    outcomes: Floats | None = None
    clusters: Ints | None = None
    weights: Floats | None = None
    entered: Floats | None = None
    changed: Floats | None = None
    held: Mask | None = None

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def counts(self) -> Ints:
        """[n] visits of each subject."""
        return np.diff(self.offsets)

    @property
    def cell_counts(self) -> Ints:
        """[n] measured cells of each subject."""
        return np.diff(offsets_from((~np.isnan(self.values)).sum(1))[self.offsets])

    @property
    def owners(self) -> Ints:
        """[N] the subject that each visit belongs to."""
        return np.repeat(np.arange(len(self)), self.counts)

    @property
    def units(self) -> Ints:
        """[n] the independent units, from 0: the subjects' clusters, or else they themselves."""
        if self.clusters is None:
            return np.arange(len(self))
        alone = np.where(self.clusters < 0, -1 - np.arange(len(self)), self.clusters)
        return np.unique(alone, return_inverse=True)[1]

    @property
    def first_times(self) -> Floats:
        """[n] of subjects who all have a visit."""
        return self.times[self.offsets[:-1]]

    @property
    def last_times(self) -> Floats:
        """[n] likewise."""
        return self.times[self.offsets[1:] - 1]

    @property
    def subject_weights(self) -> Floats:
        """[n] `weights`, also where there are none."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @cached_property
    def entries(self) -> Floats:
        """[n] when each subject was first measured, or else first seen; NaN without a visit."""
        if self.entered is not None:
            return self.entered
        seen, measured = np.full(len(self), np.nan), np.full(len(self), np.nan)
        np.fmin.at(seen, self.owners, self.times)
        np.fmin.at(measured, self.owners[self.measured], self.times[self.measured])
        return np.asarray(np.where(np.isnan(measured), seen, measured))

    @cached_property
    def changes(self) -> Floats | None:
        """[N, 2·v] each time-varying covariate's value before it last changed, and when it did."""
        if self.varying is None or self.changed is not None:
            return self.changed
        owners, places = self.owners, np.arange(len(self.times))[:, None]
        earlier = self.varying[np.maximum(places[:, 0] - 1, self.offsets[owners])]
        begins = (np.abs(self.varying - earlier) > 0) | (places == self.offsets[owners, None])
        latest = np.maximum.accumulate(places * begins, axis=0)
        return np.hstack([np.take_along_axis(earlier, latest, 0), self.times[latest]])

    def history(self, visits: Ints) -> Floats:
        """[M, 1 + 2·v] the subject's time of entry at these `visits`, and the `changes`."""
        entries = self.entries[np.searchsorted(self.offsets, visits, side="right") - 1, None]
        return entries if self.changes is None else np.hstack([entries, self.changes[visits]])

    def visits_of(self, subjects: Ints) -> Ints:
        """Positions of all visits of `subjects`, subject by subject."""
        counts = self.counts[subjects]
        shift = self.offsets[subjects] - (np.cumsum(counts) - counts)
        return np.arange(counts.sum()) + np.repeat(shift, counts)

    def regrouped(self, subjects: Ints, offsets: Ints, visits: Ints | Mask | slice) -> "Panel":
        """Records that stand for `subjects`, and share out the given `visits` by `offsets`."""
        return Panel(
            ids=self.ids[subjects],
            offsets=offsets,
            times=self.times[visits],
            stamps=self.stamps[visits],
            values=self.values[visits],
            covariates=self.covariates[subjects],
            labels=self.labels[subjects],
            censoring=None if self.censoring is None else self.censoring[visits],
            rows=None if self.rows is None else self.rows[visits],
            varying=None if self.varying is None else self.varying[visits],
            outcomes=None if self.outcomes is None else self.outcomes[subjects],
            clusters=None if self.clusters is None else self.clusters[subjects],
            weights=None if self.weights is None else self.weights[subjects],
            entered=None if self.entered is None else self.entered[subjects],
            changed=None if self.changed is None else self.changed[visits],
            held=None if self.held is None else self.held[visits],
        )

    def at(self, offsets: Ints, times: Floats, stamps: NDArray[Any] | None = None) -> "Panel":
        """The same subjects at other visits, at which nothing is measured."""
        values = np.full((len(times), self.values.shape[1]), np.nan)
        stamps = times if stamps is None else stamps
        panel = Panel(self.ids, offsets, times, stamps, values, self.covariates, self.labels)
        return replace(panel, clusters=self.clusters, weights=self.weights, entered=self.entered)

    def all_at(self, times: Floats) -> "Panel":
        """`at` the same `times` for every subject."""
        return self.at(np.arange(len(self) + 1) * len(times), np.tile(times, len(self)))

    def select(self, subjects: Ints) -> "Panel":
        """The given subjects, in the given order; repeats are allowed."""
        offsets = offsets_from(self.counts[subjects])
        return self.regrouped(subjects, offsets, self.visits_of(subjects))

    @property
    def measured(self) -> Mask:
        """[N] the visits with at least one measured cell."""
        return np.asarray(~np.isnan(self.values).all(1))

    @property
    def sides(self) -> NDArray[np.int8]:
        """[N, p] `censoring`, also where there is none."""
        uncensored = np.broadcast_to(np.int8(0), self.values.shape)
        return uncensored if self.censoring is None else self.censoring

    @property
    def exact(self) -> Floats:
        """[N, p] the values, with NaN in place of limits."""
        return np.where(self.sides, np.nan, self.values)

    def blanked(self, cells: Mask) -> "Panel":
        """This panel with the `cells` [N, p] empty."""
        censoring = None if self.censoring is None else np.where(cells, 0, self.censoring)
        return replace(self, values=np.where(cells, np.nan, self.values), censoring=censoring)

    def keep_visits(self, keep: Mask) -> "Panel":
        """The visits where `keep` holds. Every subject stays, even with no visit left."""
        offsets = offsets_from(np.bincount(self.owners[keep], minlength=len(self)))
        return self.regrouped(np.arange(len(self)), offsets, keep)

    def distinct_times(self) -> "Panel":
        """Only the first of a subject's visits at each time."""
        new = (np.diff(self.owners, prepend=-1) != 0) | (np.diff(self.times, prepend=0) != 0)
        return self.keep_visits(new)

    def single_visits(self) -> "Panel":
        """Every visit as a subject of its own."""
        return self.regrouped(self.owners, np.arange(len(self.times) + 1), slice(None))


def offsets_from(counts: Ints) -> Ints:
    """[n + 1] offsets from [n] visit counts."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def similar_lengths(
    counts: Ints, usual: int, fewest: int, most: int, spare: int = 0
) -> Iterator[Ints]:
    """Split subjects into groups that waste little when padded to their longest record.

    A padded group holds the `usual` number of visits, or up to `most` to reach the `fewest`
    subjects. One subject alone may have more. A `spare` number of padded visits is always allowed.
    """
    order = np.argsort(counts, kind="stable")
    ordered = counts[order]
    start = 0
    while start < len(order):
        stop = int(np.searchsorted(ordered, 1.25 * ordered[start] + 1, side="right"))
        rest = ordered[start : start + usual]
        padding = rest * np.arange(1, len(rest) + 1) - rest.cumsum()
        stop = max(stop, start + int(np.searchsorted(padding, spare)))
        longest = max(1, int(ordered[stop - 1]))
        stop = min(stop, start + max(1, usual // longest, min(fewest, most // longest)))
        yield order[start:stop]
        start = stop
