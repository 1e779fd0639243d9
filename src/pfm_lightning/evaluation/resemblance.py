"""Statistics of real and synthetic subjects, and whether they differ by more than chance."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel

# Pairs of features are compared among this many, since their number grows as the square.
PAIRED_FEATURES = 10
_RESAMPLES = 200
_FOLDS, _TREES, _COVARIATES = 5, 40, 10
_FALSE_ALARMS = 0.005
_TAIL = 0.05
_FEWEST_CONTRIBUTORS = 5
# A difference must also be large enough to matter. The first two are in standard deviations.
_TOLERANCE = {"mean": 0.2, "spread": 0.2, "tail": 0.04, "correlation": 0.15, "steps": 0.08}


class _Statistic(NamedTuple):
    """`formula` of the means of some terms, which are summed by subject for cheap resampling."""

    sums: Floats  # [n, 1 + terms], the number of entries first
    formula: Callable[..., Floats]
    tolerance: float

    def weighted(self, weights: Floats) -> Floats:
        """[k] its value with the subjects counted `weights` [k, n] times."""
        totals = weights @ self.sums
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.formula(*(totals[:, 1:] / totals[:, :1]).T)


def normal_scores(panel: Panel) -> Floats:
    """[N, p] ranks mapped to a standard Gaussian, less their trend over time."""
    table = pd.DataFrame(panel.values)
    scores = ndtri((table.rank() / (table.count() + 1)).to_numpy())
    powers = np.vander(panel.times.clip(0, 1) - 0.5, 3)
    for column in scores.T:
        seen = ~np.isnan(column)
        column -= powers @ np.linalg.lstsq(powers[seen], column[seen], rcond=None)[0]
    return scores


def _sums(owners: Ints, subjects: int, *terms: Floats) -> Floats:
    seen = np.isfinite(terms).all(0)
    columns = (np.ones(len(owners)), *terms)
    return np.stack([np.bincount(owners[seen], c[seen], subjects) for c in columns], axis=1)


def _correlation(owners: Ints, subjects: int, first: Floats, second: Floats) -> _Statistic:
    def formula(x: Floats, y: Floats, xx: Floats, yy: Floats, xy: Floats) -> Floats:
        return (xy - x * y) / np.sqrt((xx - x**2) * (yy - y**2))

    sums = _sums(owners, subjects, first, second, first**2, second**2, first * second)
    return _Statistic(sums, formula, _TOLERANCE["correlation"])


def _of_feature(panel: Panel, feature: int, scores: Floats) -> dict[str, _Statistic]:
    seen = ~np.isnan(panel.values[:, feature])
    if not seen.any():
        return {}
    values, scores, owners = panel.values[seen, feature], scores[seen], panel.owners[seen]
    centre, spread, count = np.median(values), values.std(), len(panel)
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
    earlier = np.flatnonzero(np.diff(owners) == 0)
    first, last = (np.flatnonzero(np.diff(owners, **{end: -1})) for end in ("prepend", "append"))
    first, last = first[first < last], last[first < last]
    steps, movers = values[earlier + 1] - values[earlier], np.unique(owners[earlier])

    def ever(sign: int) -> _Statistic:
        """The share of subjects who once move that way further than most, and by much."""
        largest = pd.Series(sign * steps).groupby(owners[earlier]).max()
        large = largest.to_numpy() > max(largest.quantile(1 - 2 * _TAIL), spread / 2)
        return _Statistic(
            _sums(movers, count, large.astype(float)), np.asarray, _TOLERANCE["steps"]
        )

    return {
        "mean": _Statistic(_sums(owners, count, values), np.asarray, _TOLERANCE["mean"] * spread),
        "spread": _Statistic(
            _sums(owners, count, values - centre, (values - centre) ** 2),
            lambda x, xx: np.sqrt((xx - x**2).clip(0)),
            _TOLERANCE["spread"] * spread,
        ),
        "lower_tail": _Statistic(
            _sums(owners, count, 1.0 * (values < low)), np.asarray, _TOLERANCE["tail"]
        ),
        "upper_tail": _Statistic(
            _sums(owners, count, 1.0 * (values > high)), np.asarray, _TOLERANCE["tail"]
        ),
        "next_visit": _correlation(owners[earlier], count, scores[earlier], scores[earlier + 1]),
        "last_visit": _correlation(owners[first], count, scores[first], scores[last]),
        "falls": ever(-1),
        "rises": ever(1),
    }


def compare_statistics(
    pooled: Panel,
    scores: Floats,
    real: np.ndarray,
    names: Sequence[str],
    seed: int,
    groups: int = 1,
) -> dict[str, Any]:
    """Statistics by feature and by pair of features, of the `real` [n] subjects and the others.

    The more such `groups` are compared, the more evidence a difference needs.
    """
    by_feature = {name: _of_feature(pooled, a, scores[:, a]) for a, name in enumerate(names)}
    by_pair = {
        (names[a], names[b]): _correlation(pooled.owners, len(pooled), scores[:, a], scores[:, b])
        for a, b in combinations(range(min(len(names), PAIRED_FEATURES)), 2)
    }
    limit = -ndtri(_FALSE_ALARMS / 2 / (8 * len(names) + len(by_pair)) / groups)
    rng, sides = np.random.default_rng(seed), np.array([real, ~real], dtype=np.float64)
    # Both sides are resampled at the real side's size: a small sample of a skewed feature
    # understates its own error, and the larger synthetic one then tells it.
    resampled = [rng.multinomial(real.sum(), s / s.sum(), _RESAMPLES).astype(float) for s in sides]

    def judge(statistic: _Statistic) -> dict[str, Any] | None:
        ours, theirs = statistic.weighted(sides)
        contributors = sides @ (statistic.sums[:, 0] > 0)
        if contributors.min() < _FEWEST_CONTRIBUTORS or not np.isfinite([ours, theirs]).all():
            return None
        error = max(np.ma.masked_invalid(statistic.weighted(w)).std() for w in resampled)
        error *= np.sqrt(1 + real.sum() / (~real).sum())
        differs = abs(ours - theirs) > max(statistic.tolerance, limit * error)
        return {"real": float(ours), "synthetic": float(theirs), "differs": bool(differs)}

    return {
        "features": {
            name: {kind: found for kind, s in statistics.items() if (found := judge(s))}
            for name, statistics in by_feature.items()
        },
        "pairs": [
            {"features": list(pair), **found} for pair, s in by_pair.items() if (found := judge(s))
        ],
    }


def realness(pooled: Panel, real: np.ndarray, seed: int) -> Floats:
    """[n] each subject's held-out probability of being `real`, by randomised trees.

    They see summaries of its values and steps, its times, its class and its covariates.
    """
    from sklearn.ensemble import ExtraTreesClassifier

    # Clipped, so that no wild value takes up a feature's whole range.
    cells = pd.DataFrame(pooled.values[:, :PAIRED_FEATURES])
    values = cells.clip(cells.quantile(0.002), cells.quantile(0.998), axis=1).groupby(pooled.owners)
    steps = values.ffill().groupby(pooled.owners).diff().where(cells.notna())
    sizes, steps = steps.abs().groupby(pooled.owners), steps.groupby(pooled.owners)
    parts = [values.mean(), values.std(), values.first(), values.last(), steps.sum()]
    table = pd.concat([*parts, steps.min(), steps.max(), sizes.median()], axis=1, ignore_index=True)
    known = pooled.first_times, pooled.last_times, pooled.labels, pooled.covariates[:, :_COVARIATES]
    summaries = np.column_stack([table.fillna(table.median()).fillna(0.0), *known])
    # A subject and its counterparts share a fold, or each would vote against the others.
    distinct, codes = np.unique(pooled.ids, return_inverse=True)
    folds, found = (
        np.random.default_rng(seed).permutation(len(distinct))[codes] % _FOLDS,
        np.zeros(len(real)),
    )
    for fold in np.unique(folds):
        trees = ExtraTreesClassifier(
            _TREES, min_samples_leaf=5, max_features=0.5, random_state=seed % 2**32
        )
        trees.fit(summaries[folds != fold], real[folds != fold])
        found[folds == fold] = trees.predict_proba(summaries[folds == fold])[:, -1]
    return found
