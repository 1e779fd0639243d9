"""What a study leaves of its subjects' courses: who leaves when, empty cells, and rounding.

Each is a logistic regression on what was known at a visit, so none holds a subject's record.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.regressions import NormalScores, hats, knots_of, logistic

_KNOTS, _MOST_KNOTS, _VISITS_A_KNOT, _MOST_DECIMALS, _TELLING_FEATURES = 10, 30, 50, 6, 10
# Precisions of the priors. A visit's number must reach a chance of 0 or 1, as a protocol does.
_OF_THE_CLOCKS, _OF_A_SUBJECT = (0.3, 0.02, 0.3), 2.0


@dataclass(frozen=True)
class Design:
    """For p features.

    Attributes:
        knots: Of a visit's time, of its number, and of the time since entry.
        scores: Of each feature.
        leaving: The log-odds that a visit is the last. Empty if events end follow-up.
        order: The features, from the most often measured on. A cell may be empty because of what
            those before it showed at that visit.
        empty: For each feature, the log-odds of an empty cell. Empty if it has none.
        covariate_gaps: By name, the share of subjects who lack a covariate.
        decimals: By name, to which covariates and features are written, if they are rounded.
    """

    knots: tuple[tuple[float, ...], ...]
    scores: tuple[NormalScores, ...]
    leaving: tuple[float, ...]
    order: tuple[int, ...]
    empty: tuple[tuple[float, ...], ...]
    covariate_gaps: dict[str, float]
    decimals: dict[str, int]

    @classmethod
    def fit(
        cls,
        panel: Panel,
        static: Floats,
        empty: Mask,
        columns: Mapping[str, Floats],
        gaps: Sequence[str],
    ) -> Self:
        """To the subjects of `panel`, with their `static` [n, c] predictors and `empty` cells.

        `columns` has the values that may be rounded, and `gaps` names the covariates among them.
        """
        clocks = _clocks(panel)
        distinct = len(np.unique(panel.times))
        count = distinct if distinct <= _MOST_KNOTS else len(panel.times) // _VISITS_A_KNOT
        most = [
            int(np.clip(count, _KNOTS, _MOST_KNOTS)),
            _KNOTS,
            _KNOTS if np.ptp(panel.first_times) else 1,
        ]
        shares = {name: float(np.isnan(columns[name]).mean()) for name in gaps}
        decimals = {name: decimals_of(values) for name, values in columns.items()}
        found = cls(
            tuple(map(knots_of, clocks, most)),
            tuple(map(NormalScores.fit, panel.values.T[:_TELLING_FEATURES])),
            (),
            tuple(np.argsort(empty.sum(0), kind="stable").tolist()),
            (),
            {name: share for name, share in shares.items() if share},
            {name: count for name, count in decimals.items() if count is not None},
        )
        protocol, known = found._protocol(panel), static[panel.owners]
        earlier, usual = _earlier(panel, empty.astype(np.float64))
        patterns, scores = [], found._scored(panel.values)
        for a, column in enumerate(empty.T):
            others = np.column_stack([earlier[:, a], usual[:, a], found._before(a, empty, scores)])
            patterns.append(
                found._fit(np.hstack([protocol, others, known]), column) if column.any() else ()
            )
        found = replace(found, empty=tuple(patterns))
        if panel.outcomes is not None:
            return found
        # Nobody could have stayed after the last time.
        free, last = panel.times < 1, np.diff(panel.owners, append=-1) != 0
        told = found._told(panel, static, empty)
        return replace(found, leaving=found._fit(np.hstack([protocol, told])[free], last[free]))

    def _fit(self, design: Floats, outcomes: Mask) -> tuple[float, ...]:
        """The first columns are the `_protocol`."""
        ridges = np.repeat(_OF_THE_CLOCKS, [*map(len, self.knots)])
        others = np.full(design.shape[1] - len(ridges), _OF_A_SUBJECT)
        return logistic(design, outcomes, np.append(ridges, others))

    def _protocol(self, panel: Panel) -> Floats:
        return np.hstack([*map(hats, _clocks(panel), self.knots)])

    def _scored(self, values: Floats) -> Floats:
        return np.column_stack([each(x) for each, x in zip(self.scores, values.T, strict=False)])

    def _before(self, feature: int, empty: Mask, scores: Floats) -> Floats:
        """[N, ·] the empty cells and the `scores` of those before a `feature` in the `order`."""
        before = np.array(self.order[: self.order.index(feature)], np.int64)
        telling = before[before < len(self.scores)]
        return np.hstack([empty[:, before], scores[:, telling] * ~empty[:, telling]])

    def _told(self, panel: Panel, static: Floats, empty: Mask) -> Floats:
        """[N, ·] the latest values, their squares and last changes, and how the visit went."""
        count, owners = len(self.scores), panel.owners
        values = np.where(empty, np.nan, panel.values)[:, :count]
        latest = pd.DataFrame(values).groupby(owners).ffill().to_numpy()
        scores = self._scored(latest)
        later = (np.diff(owners, prepend=-1) == 0)[:, None]
        changes = np.diff(scores, axis=0, prepend=0) * later
        gaps = np.diff(panel.times, prepend=0)[:, None] * later
        return np.hstack(
            [scores, scores**2 / 2, changes, 2 * empty[:, :count], 8 * gaps, static[owners]]
        )

    def draw_empty(self, panel: Panel, static: Floats, rng: np.random.Generator) -> Mask:
        """[N, p] for the visits of `panel`, each of which keeps a value."""
        found = np.zeros(panel.values.shape, dtype=bool)
        if not (rows := {a: np.array(self.empty[a]) for a in self.order if self.empty[a]}):
            return found
        protocol, counts, scores = self._protocol(panel), panel.counts, self._scored(panel.values)
        margins, width = np.full(found.shape, -np.inf), protocol.shape[1]
        for a, row in rows.items():
            fixed = static @ row[len(row) - static.shape[1] :]
            margins[:, a] = protocol @ row[:width] + fixed[panel.owners]
        margins -= logit(rng.random(found.shape))
        totals = np.zeros((len(panel), len(self.empty)))
        for number in range(counts.max(initial=0)):
            visits = panel.offsets[:-1][going := counts > number] + number
            for a, row in rows.items():
                past = [found[visits - 1, a] * (number > 0), totals[going, a] / max(number, 1)]
                known = np.column_stack([*past, self._before(a, found[visits], scores[visits])])
                margins[visits, a] += known @ row[width : width + known.shape[1]]
                found[visits, a] = margins[visits, a] > 0
            found[visits, margins[visits].argmin(1)] = False
            totals[going] += found[visits]
        return found

    def draw_stayed(
        self, panel: Panel, static: Floats, empty: Mask, rng: np.random.Generator
    ) -> Mask:
        """[N] the planned visits of `panel` that take place, since none before was the last."""
        if not self.leaving:
            return np.ones(len(panel.times), dtype=bool)
        design = np.hstack([self._protocol(panel), self._told(panel, static, empty)])
        last = rng.random(len(design)) < expit(design @ self.leaving)
        return np.asarray(_earlier(panel, 1.0 * last[:, None])[1][:, 0] == 0)


def _clocks(panel: Panel) -> list[Floats]:
    numbers = np.arange(len(panel.times)) - panel.offsets[panel.owners]
    return [panel.times, 1.0 * numbers, (panel.times - panel.first_times[panel.owners]).round(6)]


def _earlier(panel: Panel, values: Floats) -> tuple[Floats, Floats]:
    """`values` [N, k] at the visit before, and their mean over all before; 0 at a first visit."""
    numbers, before = _clocks(panel)[1][:, None], values.cumsum(0) - values
    means = (before - before[panel.offsets[panel.owners]]) / numbers.clip(min=1)
    return np.roll(values, 1, axis=0) * (numbers > 0), means


def decimals_of(values: Floats) -> int | None:
    """The fewest that write all `values`, as far as single precision tells; None for many."""
    known = values[~np.isnan(values)]
    for count in range(_MOST_DECIMALS):
        if (
            np.abs(known.round(count) - known)
            <= 1e-7 * np.abs(known) + 1e-12 * np.abs(known).max(initial=0)
        ).all():
            return count
    return None
