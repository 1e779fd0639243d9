"""How a time-varying covariate goes in subjects for whom nobody gives it.

It is a Markov chain over the planned visits, or over windows of time. A state is a level, or a
range of a number. The next one follows a logistic regression on the last, on the static covariates
and on the class, and each window keeps the shares that it had.
"""

from dataclasses import dataclass

import numpy as np

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.covariates import Covariate, NumericCovariate
from pfm_lightning.data.logit import Logit, fit_slopes
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schedule import MOST_VISITS, visit_windows

_RANGES, _MOST_SUBJECTS, _LEAST_SHARE = 8, 1000, 1e-9
# Indicators of the last state are this large, so that a state can be all but sure to last.
_PERSISTENCE = 4.0

Table = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Course:
    """For L states in W windows, and c static predictors.

    Attributes:
        times: [W] the middles of the windows.
        intercepts: [W, L].
        first: [L, c] the slopes in the first window.
        later: [L, c + L] those in the others.
        shared: It never differs within a cluster.
    """

    times: tuple[float, ...]
    intercepts: Table
    first: Table
    later: Table
    shared: bool

    @classmethod
    def fit(cls, covariate: Covariate, values: Floats, panel: Panel, static: Floats) -> "Course":
        """To its `values` [N] at the visits of `panel`, whose subjects have `static` [n, c]."""
        times, count = visit_windows(panel, MOST_VISITS)[0], len(covariate.few_values) or _RANGES
        states = np.full((len(times), len(panel)), -1)
        states[_nearest(times, panel.times), panel.owners] = _states(covariate, values)
        static, states = static[:_MOST_SUBJECTS].T, states[:, :_MOST_SUBJECTS]
        weights, indicators = panel.subject_weights[:_MOST_SUBJECTS], np.eye(count) * _PERSISTENCE
        seen, (steps, subjects) = states[0] >= 0, np.nonzero((states[1:] >= 0) & (states[:-1] >= 0))
        first = fit_slopes(static[:, seen], np.arange(len(static)), states[0, seen], count)
        earlier = indicators[:, states[steps, subjects]], np.eye(len(times))[:, steps]
        blocks = np.append(np.arange(len(static)), np.repeat([-1, -2], [count, len(times)]))
        later = fit_slopes(
            np.vstack([static[:, subjects], *earlier]), blocks, states[steps + 1, subjects], count
        )[:, : len(static) + count]
        rng, predictors, intercepts = np.random.default_rng(0), static, []
        for step, row in enumerate(states):
            shares = np.bincount(row[row >= 0], weights[row >= 0], count) + _LEAST_SHARE
            logit = Logit(np.zeros(count), later if step else first)
            logit = logit.with_shares(shares / shares.sum(), predictors)
            intercepts.append(logit.intercepts)
            drawn = _chosen(logit, predictors, rng.random(len(weights)))
            predictors = np.vstack([static, indicators[:, drawn]])
        visits = np.column_stack([panel.units[panel.owners], panel.times, np.nan_to_num(values)])
        alike = len(np.unique(visits, axis=0)) == len(np.unique(visits[:, :2], axis=0))
        parts = np.array(intercepts), first, later
        intercept, start, steady = (tuple(map(tuple, part.tolist())) for part in parts)
        shared = alike and panel.clusters is not None
        return cls(tuple(times.tolist()), intercept, start, steady, shared)

    def draw(
        self, covariate: Covariate, panel: Panel, static: Floats, rng: np.random.Generator
    ) -> Floats:
        """[N] at the visits of `panel`. A number keeps its place within a range."""
        units = panel.units if self.shared else np.arange(len(panel))
        place, *luck = rng.random((1 + len(self.times), units.max(initial=0) + 1))[:, units]
        indicators, predictors, states = np.eye(len(self.first)) * _PERSISTENCE, static.T, []
        for step, uniform in enumerate(luck):
            slopes = np.array(self.later if step else self.first)
            logit = Logit(np.array(self.intercepts[step]), slopes)
            states.append(_chosen(logit, predictors, uniform))
            predictors = np.vstack([static.T, indicators[:, states[-1]]])
        found = np.array(states)[_nearest(np.array(self.times), panel.times), panel.owners]
        if len(covariate.few_values) or not isinstance(covariate, NumericCovariate):
            return np.asarray(covariate.few_values[found])
        values = np.interp(
            (found + place[panel.owners]) / _RANGES, covariate.ranks, covariate.knots
        )
        return values.round() if covariate.whole else values


def _nearest(middles: Floats, times: Floats) -> Ints:
    return np.searchsorted((middles[1:] + middles[:-1]) / 2, times)


def _states(covariate: Covariate, values: Floats) -> Ints:
    """[N]; -1 for a gap."""
    if len(covariate.few_values) or not isinstance(covariate, NumericCovariate):
        return covariate.places(values)
    edges = np.interp(np.arange(1, _RANGES) / _RANGES, covariate.ranks, covariate.knots)
    return np.where(np.isnan(values), -1, np.searchsorted(edges, values))


def _chosen(logit: Logit, predictors: Floats, uniform: Floats) -> Ints:
    return np.asarray((np.exp(logit.log_probabilities(predictors))[:-1].cumsum(0) < uniform).sum(0))
