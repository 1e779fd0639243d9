"""When a cohort's subjects enter, are seen and are censored, as summaries that hold no row."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.axis import TimeAxis
from pfm_lightning.data.durations import FEW_VALUES, TIE, Durations
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.data.regressions import NormalScores, RankRegression

_MOST_STRATA, _GAPS_A_STRATUM, _SUBJECTS_A_TIME, _SETTLING = 30, 40, 5, 10
_MOST_DECIMALS, _MOST_VISITS, _JUST_BEFORE = 6, 20_000, 1e-6
_PULLS, _NEIGHBOURS = (0.0, 0.5, 1.0), 5


@dataclass(frozen=True)
class FollowUp:
    """Visits as a renewal process, on the scale of model time.

    Attributes:
        entry: The time of the first visit.
        gaps: To the next visit, in each stratum.
        pulls: Each stratum's usual time, and the share of a delay that the next visit makes up.
        edges: Where the strata after the first begin: at a visit's time, or else its number.
        on_grid: Whether everyone is seen at some of a few common times.
        censoring: The time from entry to the end of follow-up, had there been no event.
        closing: The share of records that end with a visit, if censored and for each kind of event.
        decimals: To which the user's times are written.
        pace: A factor on the gaps, up to format 3.
        at_entry: The share of subjects with each kind of event at their first visit, if any has.
        predictors: The scores of the static predictors of entry and of the gaps.
        entering: The level of `entry`, given those.
        pacing: That of a gap, given those, the subject's last and mean gap, and its number.
        gap_scores: The scale of those gaps.
        usual_past: The means of those three in each stratum.
        most_visits: If this is set, visits go on to that many or to the last time, and it is for a
            `Design` to say where subjects leave.
        since_entry: The `edges` and `pulls` are in the time since entry, from format 4 on.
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
    predictors: tuple[NormalScores, ...] = ()
    entering: RankRegression = field(default_factory=RankRegression)
    pacing: RankRegression = field(default_factory=RankRegression)
    gap_scores: NormalScores | None = None
    usual_past: tuple[tuple[float, ...], ...] = ()
    most_visits: int = 0
    since_entry: bool = False

    def __post_init__(self) -> None:
        if {len(self.gaps), len(self.pulls)} != {len(self.edges) + 1} or not self.entry.values:
            raise ValueError("the summary of the visits is inconsistent")

    @classmethod
    def fit(cls, panel: Panel, axis: TimeAxis, kinds: int, static: Floats) -> Self:
        """To a training panel, whose subjects have the `static` [n, c] predictors."""
        panel = panel.distinct_times()
        lasts = panel.offsets[1:] - 1
        entry = panel.first_times
        ends = np.ones(len(panel))
        codes = np.zeros(len(panel), np.int64)
        if panel.outcomes is not None:
            ends, codes = panel.outcomes[:, 1], panel.outcomes[:, 2].astype(np.int64)
        distinct = np.unique(panel.times)
        on_grid = len(distinct) <= min(2 * FEW_VALUES, len(panel.times) / _SUBJECTS_A_TIME)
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
        clock = times - entry[regular.owners] * (not on_grid)
        edges = distinct[1:] if on_grid else _edges(clock[followed])
        strata = np.searchsorted(edges, clock, side="right")
        pulls = [
            _pull(clock[inside], gaps[inside])
            for k in range(len(edges) + 1)
            for inside in [followed & (strata == k)]
        ]
        gaps = gaps + _catching_up(pulls, strata, clock)
        # Without events, a last visit says nothing of the gaps of those who stay.
        counted = followed | bool(kinds)
        found = cls(
            Durations.fit(entry, np.ones(len(panel), dtype=bool)),
            tuple(
                Durations.fit(gaps[inside], followed[inside])
                for inside in (counted & (strata == k) for k in range(len(edges) + 1))
            ),
            tuple(pulls),
            tuple(map(float, edges)),
            bool(on_grid),
            Durations.fit(ends - entry, (codes == 0) & bool(kinds)),
            tuple(closing.tolist()),
            _decimals(np.append(distinct, ends), axis),
            at_entry=tuple(at_entry.tolist()) if at_entry.any() else (),
            predictors=tuple(map(NormalScores.fit, static.T)),
            since_entry=not on_grid,
            most_visits=0 if kinds else int(panel.counts.max()),
        )
        if (known := found._scores(static)).size:
            found = replace(found, entering=RankRegression.fit(known, found.entry.levels(entry)))
        room = gaps + 1 - (ahead := np.roll(times, -1))
        levels = found._levels(strata[followed], gaps[followed], room[followed])
        steps = pd.Series(ahead - times, regular.owners)[followed]
        return found._with_pacing(steps, strata[followed], levels, known)

    def _with_pacing(self, gaps: pd.Series, strata: Ints, levels: Floats, known: Floats) -> Self:
        """From the `gaps`, which are indexed by their subjects, and their `levels`."""
        scale, owners = NormalScores.fit(gaps.to_numpy()), gaps.index.to_numpy()
        scores = pd.Series(scale(gaps.to_numpy())).groupby(owners)
        mean = scores.cumsum().groupby(owners).shift() / scores.cumcount().clip(1)
        past = pd.concat([scores.shift(), mean, np.log1p(scores.cumcount())], axis=1).fillna(0.0)
        usual = (
            past.groupby(strata).mean().reindex(range(len(self.gaps)), fill_value=0.0).to_numpy()
        )
        pacing = RankRegression.fit(np.hstack([past - usual[strata], known[owners]]), levels)
        means = tuple(map(tuple, usual.tolist()))
        return replace(self, pacing=pacing, gap_scores=scale, usual_past=means)

    def _scores(self, static: Floats) -> Floats:
        found = (scores(column) for scores, column in zip(self.predictors, static.T, strict=False))
        return np.column_stack([static[:, :0], *found])

    def _share(self, gaps: Durations, room: Floats) -> Floats:
        """[N] of the `gaps` that can be drawn. One who stays is seen again before the end."""
        return gaps.levels(room if self.most_visits else room + np.inf)[1].clip(TIE)

    def _levels(self, strata: Ints, gaps: Floats, room: Floats) -> Floats:
        """[2, N] those of `gaps` among the ones that can be drawn."""
        levels = np.zeros((2, len(gaps)))
        for stratum in np.unique(strata):
            if (each := self.gaps[stratum]).values:
                inside = strata == stratum
                levels[:, inside] = each.levels(gaps[inside]) / self._share(each, room[inside])
        return levels

    def draw(
        self, static: Floats, last: float, rng: np.random.Generator
    ) -> tuple[Ints, Floats, Floats]:
        """Offsets [n + 1] and times of the planned visits, and [n] when follow-up ends."""
        count, known = len(static), self._scores(static)
        entry = self._on_schedule(self.entry.at(self.entering.levels(known, rng)))
        ends = np.minimum(entry + self.censoring.draw(count, rng), last)
        return *self._visits(entry, ends, known, rng), ends

    def _visits(
        self, now: Floats, ends: Floats, known: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        owners, (last, total) = np.arange(len(now)), np.zeros((2, len(now)))
        found = [(owners, now)]
        while len(owners) and len(found) < (self.most_visits or _MOST_VISITS):
            clock = now - found[0][1][owners] * self.since_entry
            places = (
                clock if self.on_grid or self.since_entry else np.full(len(now), len(found) - 1)
            )
            strata, gaps = (
                np.searchsorted(self.edges, places, side="right"),
                np.full(len(now), np.inf),
            )
            number = np.full(len(now), np.log(len(found)))
            past = np.column_stack([last[owners], total[owners] / max(len(found) - 1, 1), number])
            past -= np.array(self.usual_past)[strata] if self.usual_past else 0
            past = np.hstack([past, known[owners]])
            levels, behind = self.pacing.levels(past, rng), _catching_up(self.pulls, strata, clock)
            for stratum in np.unique(strata):
                if (each := self.gaps[stratum]).values:
                    inside = strata == stratum
                    share = self._share(each, (1 - now + behind)[inside])
                    ending = rng.random(len(share)) < each.shares[-1]
                    gaps[inside] = np.where(ending, each.at(levels[inside] * share), np.inf)
            now = now + (gaps := self.pace * np.abs(gaps - behind))
            if self.gap_scores is not None:
                last[owners] = self.gap_scores(gaps.clip(max=1))
                total[owners] += last[owners]
            going = now <= np.minimum(ends[owners], 1) + TIE * bool(self.most_visits)
            owners, now = owners[going], self._on_schedule(now[going].clip(max=1))
            found.append((owners, now))
        owners, times = map(np.concatenate, zip(*found, strict=True))
        return offsets_from(np.bincount(owners)), times[np.argsort(owners, kind="stable")]

    def _on_schedule(self, times: Floats) -> Floats:
        grid = np.array([0.0, *self.edges])
        return grid[np.searchsorted(grid, times).clip(max=len(grid) - 1)] if self.on_grid else times


def _pull(times: Floats, gaps: Floats) -> tuple[float, float]:
    """Visits in windows around fixed times make up for a delay; others do not."""
    if len(times) <= 2 * _NEIGHBOURS or np.ptp(times) < 1e-6:
        return 0.0, 0.0

    def entropy(share: float) -> float:
        ordered = np.sort(gaps + share * times)
        return float(np.log(ordered[_NEIGHBOURS:] - ordered[:-_NEIGHBOURS] + TIE).mean())

    return float(times.mean()), min(_PULLS, key=entropy)


def _catching_up(pulls: Sequence[tuple[float, float]], strata: Ints, times: Floats) -> Floats:
    usual, share = np.array(pulls)[strata].T
    return np.asarray(share * (times - usual))


def _edges(clock: Floats) -> Floats:
    """First visits are a stratum. The others' edges settle between the times that are common."""
    if len(later := np.sort(clock[clock > 0])) < _GAPS_A_STRATUM // 2:
        return np.zeros(0)
    count = int(np.clip(len(later) // _GAPS_A_STRATUM, 1, _MOST_STRATA))
    centres = np.array([part.mean() for part in np.array_split(later, count)])
    for _ in range(_SETTLING):
        parts = np.split(later, np.searchsorted(later, (centres[1:] + centres[:-1]) / 2))
        centres = np.array([part.mean() for part in parts if len(part) >= _GAPS_A_STRATUM // 3])
    return np.append(TIE, (centres[1:] + centres[:-1]) / 2)


def _decimals(times: Floats, axis: TimeAxis) -> int:
    """The fewest that write all `times`, or else as many as model time resolves."""
    span = axis.stop - axis.start
    numbers, finest = axis.start + times * span, 7 - int(np.ceil(np.log10(span)))
    exact = (np.abs(numbers.round(k) - numbers).max() < 1e-8 * span for k in range(_MOST_DECIMALS))
    return next((k for k, found in enumerate(exact) if found), max(finest, 0))
