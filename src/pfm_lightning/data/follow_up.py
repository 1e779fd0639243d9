"""When a cohort's subjects enter, are seen and are censored, as summaries that hold no row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.axis import TimeAxis
from pfm_lightning.data.panel import Panel, offsets_from

_FEW_VALUES, _QUANTILES = 24, 32
_MOST_STRATA, _GAPS_A_STRATUM, _SUBJECTS_A_TIME = 24, 25, 5
_MOST_DECIMALS, _MOST_VISITS, _JUST_BEFORE = 6, 20_000, 1e-6
_PACINGS, _PACING_VISITS, _LEAST_CORRELATION = 4, 20_000, 0.3


@dataclass(frozen=True)
class Durations:
    """A distribution function through `values` and `shares`. What it lacks of 1 is "never"."""

    values: tuple[float, ...]
    shares: tuple[float, ...]
    discrete: bool

    def __post_init__(self) -> None:
        if len(self.values) != len(self.shares):
            raise ValueError("durations and their shares do not match")

    @classmethod
    def fit(cls, durations: Floats, ended: Mask) -> Self:
        """Kaplan and Meier's estimate; the others are only known to be longer."""
        values, counts = np.unique(durations[ended], return_counts=True)
        at_risk = len(durations) - np.searchsorted(np.sort(durations), values)
        shares = 1 - np.cumprod(1 - counts / at_risk)
        if len(values) <= _FEW_VALUES and counts.sum() >= 3 * len(values):
            return cls(tuple(values.tolist()), tuple(shares.tolist()), True)
        levels = np.linspace(0, shares[-1], _QUANTILES + 1)
        # Both corners of each step, so that a common value keeps its share.
        corners = np.column_stack([np.append(0, shares[:-1]) + 1e-12, shares]).ravel()
        inner = np.clip(levels, 0.002 * shares[-1], 0.998 * shares[-1])
        quantiles = np.interp(inner, corners, values.repeat(2))
        return cls(tuple(quantiles.tolist()), tuple(levels.tolist()), False)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.at(rng.random(count))

    def at(self, uniform: Floats) -> Floats:
        """The quantiles."""
        if self.discrete:
            return np.append(self.values, np.inf)[np.searchsorted(self.shares, uniform)]
        return np.interp(uniform, self.shares, self.values, right=np.inf)


@dataclass(frozen=True)
class FollowUp:
    """Visits as a renewal process, on the scale of model time.

    Attributes:
        entry: The time of the first visit.
        gaps: To the next visit, in each stratum.
        pulls: Each stratum's usual time, and the share of a delay that the next visit makes up.
        edges: Where the strata after the first begin: at a visit's number or, `on_grid`, its time.
        on_grid: Whether everyone is seen at some of a few common times.
        censoring: The time from entry to the end of follow-up, had there been no event.
        closing: The share of records that end with a visit, if censored and for each kind of event.
        decimals: To which the user's times are written.
        pace: The factor on the gaps that gives the real number of visits.
        at_entry: The share of subjects with each kind of event at their first visit, if any has.
    """

    entry: Durations
    gaps: tuple[Durations, ...]
    pulls: tuple[tuple[float, float], ...]
    edges: tuple[float, ...]
    on_grid: bool
    censoring: Durations
    closing: tuple[float, ...]
    decimals: int
    pace: float = 1.0
    at_entry: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if {len(self.gaps), len(self.pulls)} != {len(self.edges) + 1} or not self.entry.values:
            raise ValueError("the summary of the visits is inconsistent")

    @classmethod
    def fit(cls, panel: Panel, axis: TimeAxis, kinds: int) -> Self:
        """To a training panel. Without outcomes, everyone is followed to the last time."""
        panel = panel.distinct_times()
        lasts = panel.offsets[1:] - 1
        entry = panel.first_times
        ends = np.ones(len(panel))
        codes = np.zeros(len(panel), np.int64)
        if panel.outcomes is not None:
            ends, codes = panel.outcomes[:, 1], panel.outcomes[:, 2].astype(np.int64)
        distinct = np.unique(panel.times)
        on_grid = len(distinct) <= min(2 * _FEW_VALUES, len(panel.times) / _SUBJECTS_A_TIME)
        # A visit at the very end was made because of the end, and is no part of the rhythm.
        closed = (panel.last_times == ends) & (panel.counts > 1) & bool(kinds)
        closed &= (codes > 0) | (not on_grid)
        lasting = np.bincount(codes, ends > entry, kinds + 1).clip(1)
        closing = np.bincount(codes, closed, kinds + 1) / lasting
        regular = panel.keep_visits(~np.isin(np.arange(len(panel.times)), lasts[closed]))
        times, followed = regular.times, np.diff(regular.owners, append=-1) == 0
        # Nor did a record miss a planned visit at the time of its event.
        until = ends - _JUST_BEFORE * (codes > 0) * on_grid
        gaps = np.where(followed, np.roll(times, -1), until[regular.owners]) - times
        at_entry = np.bincount(codes, ends == entry, kinds + 1)[1:] / len(panel)
        places = times if on_grid else np.arange(len(times)) - regular.offsets[regular.owners]
        edges = distinct[1:] if on_grid else _edges(places[followed])
        strata = np.searchsorted(edges, places, side="right")
        pulls = [
            _pull(times[inside], gaps[inside])
            for k in range(len(edges) + 1)
            for inside in [followed & (strata == k)]
        ]
        gaps = gaps + _catching_up(pulls, strata, times)
        found = cls(
            Durations.fit(entry, np.ones(len(panel), dtype=bool)),
            tuple(
                Durations.fit(gaps[strata == k], followed[strata == k])
                for k in range(len(edges) + 1)
            ),
            tuple(pulls),
            tuple(map(float, edges)),
            bool(on_grid),
            Durations.fit(ends - entry, (codes == 0) & bool(kinds)),
            tuple(closing.tolist()),
            _decimals(np.append(distinct, ends), axis),
            at_entry=tuple(at_entry.tolist()) if at_entry.any() else (),
        )
        return found if on_grid else found._paced(entry, ends, regular.counts)

    def _paced(self, entry: Floats, ends: Floats, counts: Ints) -> Self:
        """Gaps and ends are not quite independent, which would miscount the visits."""
        chosen = np.resize(
            np.random.default_rng(0).permutation(len(entry)),
            _PACING_VISITS // int(counts.mean()) + 1,
        )
        wanted, found = (counts[chosen] - 1).sum(), self
        for _ in range(_PACINGS):
            drawn = len(
                found._visits(entry[chosen], ends[chosen], np.random.default_rng(0))[1]
            ) - len(chosen)
            found = replace(
                found, pace=float(np.clip(found.pace * (drawn + 1) / (wanted + 1), 0.5, 2))
            )
        return found

    def draw(
        self, count: int, last: float, rng: np.random.Generator
    ) -> tuple[Ints, Floats, Floats]:
        """Offsets [count + 1] and times of the planned visits, and [count] when follow-up ends."""
        entry = self._on_schedule(self.entry.draw(count, rng))
        ends = np.minimum(entry + self.censoring.draw(count, rng), last)
        return *self._visits(entry, ends, rng), ends

    def _visits(self, now: Floats, ends: Floats, rng: np.random.Generator) -> tuple[Ints, Floats]:
        owners = np.arange(len(now))
        found = [(owners, now)]
        while len(owners) and len(found) < _MOST_VISITS:
            places = now if self.on_grid else np.full(len(now), len(found) - 1)
            strata, gaps = np.searchsorted(self.edges, places, side="right"), np.empty(len(now))
            for stratum in np.unique(strata):
                gaps[strata == stratum] = self.gaps[stratum].draw((strata == stratum).sum(), rng)
            now = now + self.pace * np.abs(gaps - _catching_up(self.pulls, strata, now))
            going = now <= np.minimum(ends[owners], 1)
            owners, now = owners[going], self._on_schedule(now[going])
            found.append((owners, now))
        owners, times = map(np.concatenate, zip(*found, strict=True))
        return offsets_from(np.bincount(owners)), times[np.argsort(owners, kind="stable")]

    def _on_schedule(self, times: Floats) -> Floats:
        grid = np.array([0.0, *self.edges])
        return grid[np.searchsorted(grid, times).clip(max=len(grid) - 1)] if self.on_grid else times


def _pull(times: Floats, gaps: Floats) -> tuple[float, float]:
    """Visits in windows around fixed times make up for a delay; others do not."""
    if len(times) < _GAPS_A_STRATUM or min(np.ptp(times), np.ptp(gaps)) < 1e-6:
        return 0.0, 0.0
    correlation = np.corrcoef(times, gaps)[0, 1]
    share = -correlation * gaps.std() / times.std() * (correlation < -_LEAST_CORRELATION)
    return float(times.mean()), float(min(share, 1))


def _catching_up(pulls: Sequence[tuple[float, float]], strata: Ints, times: Floats) -> Floats:
    usual, share = np.array(pulls)[strata].T
    return np.asarray(share * (times - usual))


def _edges(numbers: Ints) -> Floats:
    """The first visits are strata of their own, as long as enough gaps are left for the rest."""
    later = np.bincount(numbers, minlength=1)[::-1].cumsum()[::-1]
    count = int((later >= _GAPS_A_STRATUM).sum())
    return (
        np.unique(np.geomspace(1, count - 1, 2 * _MOST_STRATA).round())
        if count > 1
        else np.zeros(0)
    )


def _decimals(times: Floats, axis: TimeAxis) -> int:
    """The fewest that write all `times`, or else as many as model time resolves."""
    span = axis.stop - axis.start
    numbers, finest = axis.start + times * span, 7 - int(np.ceil(np.log10(span)))
    exact = (np.abs(numbers.round(k) - numbers).max() < 1e-8 * span for k in range(_MOST_DECIMALS))
    return next((k for k, found in enumerate(exact) if found), max(finest, 0))
