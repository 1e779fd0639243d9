"""Statistics of real and synthetic subjects, and whether they differ by more than chance."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.panel import Panel

# Pairs of features are compared among this many, since their number grows as the square.
PAIRED_FEATURES = 10
_FALSE_ALARMS = 0.005
_TAIL = 0.05
_FEWEST_CONTRIBUTORS = 5
# A difference must also be large enough to matter. The first two are in standard deviations.
_TOLERANCE = {"mean": 0.2, "spread": 0.2, "tail": 0.04, "correlation": 0.15, "steps": 0.08}


class _Statistic(NamedTuple):
    """`formula` of the means of some terms, which are summed by subject."""

    sums: Floats  # [n, 1 + terms], the number of entries first
    tolerance: float
    formula: Callable[..., Floats] = np.asarray

    def among(self, members: Mask) -> tuple[float, float]:
        """Its value, and by the jackknife the variance that one subject adds; NaN for too few."""
        sums = self.sums[members & (self.sums[:, 0] > 0)]
        if len(sums) < _FEWEST_CONTRIBUTORS:
            return np.nan, np.nan
        totals = sums.sum(0) - np.vstack([0 * sums[0], sums])
        with np.errstate(invalid="ignore", divide="ignore"):
            values = self.formula(*(totals[:, 1:] / totals[:, :1]).T)
            return float(values[0]), np.nansum((values - values[0]) ** 2) * members.sum()


def normal_scores(panel: Panel) -> Floats:
    """[N, p] ranks mapped to a standard Gaussian, less their trend over time."""
    table = pd.DataFrame(panel.values)
    scores = ndtri((table.rank() / (table.count() + 1)).to_numpy())
    powers = np.vander(panel.times.clip(0, 1) - 0.5, 3)
    for column in scores.T:
        seen = ~np.isnan(column)
        column -= powers @ np.linalg.lstsq(powers[seen], column[seen], rcond=None)[0]
    return scores


def _sums(owners: Ints, subjects: int, *terms: Floats | Mask) -> Floats:
    seen = np.isfinite(terms).all(0)
    columns = (np.ones(len(owners)), *terms)
    return np.stack([np.bincount(owners[seen], c[seen], subjects) for c in columns], axis=1)


def _correlation(owners: Ints, subjects: int, first: Floats, second: Floats) -> _Statistic:
    def formula(x: Floats, y: Floats, xx: Floats, yy: Floats, xy: Floats) -> Floats:
        return (xy - x * y) / np.sqrt((xx - x**2) * (yy - y**2))

    sums = _sums(owners, subjects, first, second, first**2, second**2, first * second)
    return _Statistic(sums, _TOLERANCE["correlation"], formula)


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
    movers, starts = np.unique(owners[earlier], return_index=True)

    def ever(steps: Floats) -> _Statistic:
        """The share of subjects who once move that way further than most, and by much."""
        largest = pd.Series(np.maximum.reduceat(steps, starts))
        large = largest.to_numpy() > max(largest.quantile(1 - 2 * _TAIL), spread / 2)
        return _Statistic(_sums(movers, count, large), _TOLERANCE["steps"])

    return {
        "mean": _Statistic(_sums(owners, count, values), _TOLERANCE["mean"] * spread),
        "spread": _Statistic(
            _sums(owners, count, values - centre, (values - centre) ** 2),
            _TOLERANCE["spread"] * spread,
            lambda x, xx: np.sqrt((xx - x**2).clip(0)),
        ),
        "lower_tail": _Statistic(_sums(owners, count, values < low), _TOLERANCE["tail"]),
        "upper_tail": _Statistic(_sums(owners, count, values > high), _TOLERANCE["tail"]),
        "next_visit": _correlation(owners[earlier], count, scores[earlier], scores[earlier + 1]),
        "last_visit": _correlation(owners[first], count, scores[first], scores[last]),
        "empty": _Statistic(_sums(panel.owners, count, ~seen), _TOLERANCE["steps"]),
        "unchanged": _Statistic(
            _sums(owners[earlier], count, values[earlier] == values[earlier + 1]),
            _TOLERANCE["steps"],
        ),
        "falls": ever(values[earlier] - values[earlier + 1]),
        "rises": ever(values[earlier + 1] - values[earlier]),
    }


class Statistics:
    """Those of each feature and each pair of features, for any group of the `pooled` subjects."""

    def __init__(self, pooled: Panel, names: Sequence[str]) -> None:
        scores, owners = normal_scores(pooled).T, pooled.owners
        self._features = {name: _of_feature(pooled, a, scores[a]) for a, name in enumerate(names)}
        self._pairs = {
            (names[a], names[b]): _correlation(owners, len(pooled), scores[a], scores[b])
            for a, b in combinations(range(min(len(names), PAIRED_FEATURES)), 2)
        }

    def compare(self, real: Mask, synthetic: Mask, groups: int = 1) -> dict[str, Any]:
        """As JSON values. The more `groups` are compared, the more evidence a difference needs."""
        tests = sum(map(len, self._features.values())) + len(self._pairs)
        limit = -ndtri(_FALSE_ALARMS / 2 / tests / groups)

        def judge(statistic: _Statistic) -> dict[str, Any] | None:
            (ours, theirs), variances = zip(*map(statistic.among, (real, synthetic)), strict=True)
            if not np.isfinite(ours - theirs):
                return None
            # A small sample of a skewed feature understates its error, and the other then tells it.
            error = np.sqrt(max(variances) * (1 / real.sum() + 1 / synthetic.sum()))
            differs = abs(ours - theirs) > max(statistic.tolerance, limit * error)
            return {"real": ours, "synthetic": theirs, "differs": bool(differs)}

        features = {
            name: {kind: found for kind, s in statistics.items() if (found := judge(s))}
            for name, statistics in self._features.items()
        }
        pairs = ((list(pair), judge(statistic)) for pair, statistic in self._pairs.items())
        return {"features": features, "pairs": [{"features": p, **f} for p, f in pairs if f]}
