"""A subject's record as one row of numbers, none of which grows with the length of follow-up.

A value counts as its normal score, less the usual one at its time. The *series* are the features
and then the encoded time-varying covariates.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.disclosure import FEWEST_SUBJECTS
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema

KINDS = ("mean", "first", "last", "slope", "late", "share", "greatest", "least", "spread", "since")
# The first so many are the plain ones. From the second place on, they drift with the count.
_PLAIN, _DRIFTING = 3, 6
_QUANTILES, _MOST_NODES, _VISITS_A_NODE, _FARTHEST = 41, 12, 60, 4.0


@dataclass(frozen=True)
class Summaries:
    """For q series, and D columns: each series' `KINDS`, the time of entry and the covariates."""

    quantiles: Floats  # [q, Q]
    scores: Floats  # [q, Q] their normal scores
    nodes: Floats  # [T] times
    trends: Floats  # [q, T] the usual score there
    drifts: Floats  # [q, kinds] with the logarithm of the count
    centre: Floats  # [D]
    spread: Floats  # [D], infinite for a column that says nothing

    @classmethod
    def fit(cls, schema: Schema, panel: Panel) -> Self:
        """Trends and drifts are those within classes, whose follow-up may differ."""
        series, classes = series_of(schema, panel), np.eye(panel.labels.max() + 1)[panel.labels]
        quantiles, scores = map(np.array, zip(*map(score_table, series.T), strict=True))
        count = int(np.clip(len(series) // _VISITS_A_NODE, 2, _MOST_NODES))
        nodes = np.unique(np.quantile(panel.times, np.linspace(0, 1, count), method="nearest"))
        hats = np.column_stack([np.interp(panel.times, nodes, row) for row in np.eye(len(nodes))])
        trends = [
            _within(hats, np.interp(values, *table), classes[panel.owners])
            for values, *table in zip(series.T, quantiles, scores, strict=True)
        ]
        drifts, none = np.zeros((len(trends), len(KINDS))), np.zeros(0)
        found = cls(quantiles, scores, nodes, np.array(trends), drifts, none, none)
        kinds, counts = found._of_series(series, panel)
        for a, k in np.ndindex(len(trends), len(KINDS) - _DRIFTING):
            place = np.s_[:, a, _DRIFTING + k]
            (drifts[a, _DRIFTING + k],) = _within(counts[place][:, None], kinds[place], classes)
        rows = pd.DataFrame(_rows(schema, panel, kinds - drifts * counts))
        # A column in which hardly anyone differs would describe just those subjects.
        differing = ((rows - rows.median()).abs() > 1e-6).sum() >= FEWEST_SUBJECTS
        spread = rows.std(ddof=0).where(differing, np.inf).to_numpy()
        return replace(found, centre=rows.mean().fillna(0).to_numpy(), spread=spread)

    def of(self, schema: Schema, panel: Panel) -> Floats:
        """[n, D] standardised. What a record does not show is average."""
        kinds, counts = self._of_series(series_of(schema, panel), panel)
        rows = (_rows(schema, panel, kinds - self.drifts * counts) - self.centre) / self.spread
        return np.nan_to_num(rows).clip(-_FARTHEST, _FARTHEST)

    def _of_series(self, series: Floats, panel: Panel) -> tuple[Floats, Floats]:
        """[n, q, kinds] the summaries, and the logarithms of the counts that they rest on."""
        found = np.full((len(panel), series.shape[1], len(KINDS)), np.nan)
        counts, owners = np.zeros(found.shape), panel.owners
        for a, values in enumerate(series.T):
            seen = np.flatnonzero(~np.isnan(values))
            times, whose = panel.times[seen], owners[seen]
            scores = np.interp(values[seen], self.quantiles[a], self.scores[a])
            scores -= np.interp(times, self.nodes, self.trends[a])
            subjects, starts, sizes = np.unique(whose, return_index=True, return_counts=True)
            visits = panel.counts[subjects]
            since = (panel.offsets[subjects + 1] - 1 - seen[starts + sizes - 1]) / visits
            kinds = _summarised(scores, times, starts, sizes)
            kinds |= {"share": sizes / visits, "since": since}
            found[:, a, KINDS.index("share")], found[:, a, -1] = 0, 1
            found[subjects, a] = np.column_stack([kinds[kind] for kind in KINDS])
            counts[subjects, a] = np.log(sizes)[:, None]
        counts[..., -1] = np.log(panel.counts.clip(1))[:, None]
        return found, counts

    def covariates(self, changes: Floats) -> Floats:
        """[n, c] how the static ones change with such `changes` [n, D] of the summaries."""
        return (changes * np.nan_to_num(self.spread, posinf=0))[:, self.sources > len(self.trends)]

    @property
    def sources(self) -> Ints:
        """[D] each column's series; the time of entry and the covariates' columns count on."""
        count = len(self.trends)
        others = np.arange(len(self.centre) - count * len(KINDS))
        return np.append(np.arange(count).repeat(len(KINDS)), count + others)

    @property
    def plain(self) -> Mask:
        """[D] each series' mean, first and last value, the time of entry and the covariates."""
        return (np.arange(len(self.centre)) % len(KINDS) < _PLAIN) | (
            self.sources >= len(self.trends)
        )


def score_table(values: Floats) -> tuple[Floats, Floats]:
    """[Q] quantiles of the `values`, and their normal scores. Several lie beyond either end."""
    if not len(values := np.sort(values[~np.isnan(values)])):
        return np.zeros(_QUANTILES), np.zeros(_QUANTILES)
    reach = -ndtri(min(FEWEST_SUBJECTS / len(values), 0.1))
    quantiles = np.quantile(values, ndtr(np.linspace(-reach, reach, _QUANTILES)), method="nearest")
    ranks = np.searchsorted(values, quantiles) + np.searchsorted(values, quantiles, "right")
    return quantiles, ndtri(ranks / 2 / len(values))


def series_of(schema: Schema, panel: Panel) -> Floats:
    """[N, q]."""
    if not schema.varying:
        return panel.values
    inputs = schema.inputs(panel.covariates[panel.owners], panel.varying)
    return np.hstack([panel.values, inputs[:, schema.static_width :]])


def static_of(schema: Schema, panel: Panel) -> Floats:
    """[n, c] the static covariates as any model sees them."""
    return schema.inputs(panel.covariates, None)[:, : schema.static_width]


def _rows(schema: Schema, panel: Panel, kinds: Floats) -> Floats:
    return np.column_stack([kinds.reshape(len(panel), -1), panel.entries, static_of(schema, panel)])


def _within(columns: Floats, values: Floats, classes: Floats) -> Floats:
    """The coefficients of the `columns`, where each class has a level of its own."""
    seen = ~np.isnan(values)
    design, ridge = np.hstack([columns[seen], classes[seen]]), np.ones(columns.shape[1])
    gram = design.T @ design + np.diag(np.append(ridge, np.full(classes.shape[1], 1e-6)))
    return np.linalg.solve(gram, values[seen] @ design)[: len(ridge)]


def _summarised(scores: Floats, times: Floats, starts: Ints, sizes: Ints) -> dict[str, Floats]:
    """Of each run of `sizes` values that begins at one of the `starts`."""

    def total(values: Floats) -> Floats:
        return np.add.reduceat(values, starts)

    mean, places = total(scores) / sizes, 1 + np.arange(len(scores)) - starts.repeat(sizes)
    offsets = times - (total(times) / sizes).repeat(sizes)
    span, squares = total(offsets**2), total((scores - mean.repeat(sizes)) ** 2)
    return {
        "mean": mean,
        "first": scores[starts],
        "last": scores[starts + sizes - 1],
        # In units of its own error, so that two close visits give no steep one.
        "slope": total(offsets * scores) / np.sqrt(np.where(span > 1e-18, span, np.nan)),
        "late": total(places**2 * scores) / total(1.0 * places**2),
        "greatest": np.maximum.reduceat(scores, starts),
        "least": np.minimum.reduceat(scores, starts),
        "spread": np.sqrt(squares / np.where(sizes > 1, sizes - 1, np.nan)),
    }
