"""The ragged container that every table becomes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints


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
    """

    ids: NDArray[Any]
    offsets: Ints
    times: Floats
    stamps: NDArray[Any]
    values: Floats
    covariates: Floats
    labels: Ints

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def counts(self) -> Ints:
        """[n] visits of each subject."""
        return np.diff(self.offsets)

    @property
    def owners(self) -> Ints:
        """[N] the subject that each visit belongs to."""
        return np.repeat(np.arange(len(self)), self.counts)

    def visits_of(self, subjects: Ints) -> Ints:
        """Positions of all visits of `subjects`, subject by subject."""
        counts = self.counts[subjects]
        shift = self.offsets[subjects] - (np.cumsum(counts) - counts)
        return np.arange(counts.sum()) + np.repeat(shift, counts)

    def select(self, subjects: Ints) -> "Panel":
        """The given subjects, in the given order; repeats are allowed."""
        visits = self.visits_of(subjects)
        return Panel(
            ids=self.ids[subjects],
            offsets=offsets_from(self.counts[subjects]),
            times=self.times[visits],
            stamps=self.stamps[visits],
            values=self.values[visits],
            covariates=self.covariates[subjects],
            labels=self.labels[subjects],
        )

    @property
    def measured(self) -> NDArray[np.bool_]:
        """[N] the visits with at least one measured cell."""
        return np.asarray(~np.isnan(self.values).all(1))

    def keep_visits(self, keep: NDArray[np.bool_]) -> "Panel":
        """The visits where `keep` holds. Every subject stays, even with no visit left."""
        return Panel(
            ids=self.ids,
            offsets=offsets_from(np.bincount(self.owners[keep], minlength=len(self))),
            times=self.times[keep],
            stamps=self.stamps[keep],
            values=self.values[keep],
            covariates=self.covariates,
            labels=self.labels,
        )

    def single_visits(self) -> "Panel":
        """Every visit as a subject of its own."""
        owners = self.owners
        return Panel(
            ids=self.ids[owners],
            offsets=np.arange(len(owners) + 1),
            times=self.times,
            stamps=self.stamps,
            values=self.values,
            covariates=self.covariates[owners],
            labels=self.labels[owners],
        )


def offsets_from(counts: Ints) -> Ints:
    """[n + 1] offsets from [n] visit counts."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def similar_lengths(counts: Ints, max_visits: int) -> Iterator[Ints]:
    """Split subjects into groups that waste little when padded to their longest record.

    A padded group holds at most `max_visits` visits, unless one subject alone has more.
    """
    order = np.argsort(counts, kind="stable")
    ordered = counts[order]
    start = 0
    while start < len(order):
        stop = int(np.searchsorted(ordered, 1.25 * ordered[start] + 1, side="right"))
        stop = min(stop, start + max(1, max_visits // max(1, int(ordered[stop - 1]))))
        yield order[start:stop]
        start = stop
