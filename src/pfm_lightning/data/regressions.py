"""Small ridge regressions that are stored as a few numbers, and the predictors that they take."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit, ndtr, ndtri

from pfm_lightning.arrays import Floats, Mask

_SCORES, _FURTHEST = np.linspace(-1.8, 1.8, 7), 4.0
_STEPS, _TOLERANCE, _EDGE = 50, 1e-4, 1e-6
# In the errors' standard deviations: a slope of one is large.
_RANK_RIDGE = 4.0


@dataclass(frozen=True)
class NormalScores:
    """From values to about standard normal ones, through a few quantiles and straight beyond."""

    knots: tuple[float, ...]
    scores: tuple[float, ...]

    @classmethod
    def fit(cls, values: Floats) -> Self:
        known = np.append(values[~np.isnan(values)], [0.0] * int(np.isnan(values).all()))
        knots, places = np.unique(np.quantile(known, ndtr(_SCORES)), return_inverse=True)
        scores = np.bincount(places, _SCORES) / np.bincount(places)
        return cls(tuple(knots.tolist()), tuple(scores.tolist()))

    def __call__(self, values: Floats) -> Floats:
        """An empty value scores 0."""
        knots, scores = self.knots, self.scores
        slope = (scores[-1] - scores[0]) / ((knots[-1] - knots[0]) or 1)
        beyond = slope * (values - values.clip(knots[0], knots[-1]))
        return np.nan_to_num(np.interp(values, knots, scores) + beyond).clip(-_FURTHEST, _FURTHEST)


def knots_of(values: Floats, most: int) -> tuple[float, ...]:
    """The distinct `values` if they are few, and else some quantiles."""
    if len(distinct := np.unique(values)) > most:
        distinct = np.unique(np.quantile(values, np.linspace(0.005, 0.995, most)))
    return tuple(distinct.tolist())


def hats(values: Floats, knots: tuple[float, ...]) -> Floats:
    """[N, K] weights that go in straight lines from knot to knot, and are level beyond."""
    return np.column_stack([np.interp(values, knots, row) for row in np.eye(len(knots))])


def logistic(design: Floats, outcomes: Mask, ridges: Floats) -> tuple[float, ...]:
    """Coefficients of `design` [N, c], whose priors have the precisions `ridges` [c]."""
    found = np.zeros(design.shape[1])
    for _ in range(_STEPS):
        chances = expit(design @ found)
        curvature = (design.T * (chances * (1 - chances))) @ design + np.diag(ridges)
        step = np.linalg.solve(curvature, design.T @ (outcomes - chances) - ridges * found)
        # Whole steps can overshoot where outcomes are all but certain.
        found += step / max(1, np.abs(design @ step).max(initial=0) / 4)
        if np.abs(step).max() < _TOLERANCE:
            break
    return tuple(found.tolist())


@dataclass(frozen=True)
class RankRegression:
    """A value's level in its distribution, as a normal score that is linear in predictors.

    The first of the `slopes` is the intercept. Without any, levels are uniform.
    """

    slopes: tuple[float, ...] = ()
    spread: float = 1.0

    @classmethod
    def fit(cls, predictors: Floats, levels: Floats) -> Self:
        """By EM, for scores that lie between the `levels` [2, N], since values tie."""
        design = np.column_stack([np.ones(len(predictors)), predictors])
        ends, slopes, spread = ndtri(levels.clip(_EDGE, 1 - _EDGE)), np.zeros(design.shape[1]), 1.0
        if len(design) < 2 * len(slopes) or np.ptp(levels[0]) == 0:
            return cls()
        for _ in range(_STEPS):
            low, high = standard = (ends - design @ slopes) / spread
            heights = np.exp(-(standard**2) / 2) / np.sqrt(2 * np.pi)
            masses = ndtr(high) - ndtr(low)
            means = np.where(masses > _EDGE, heights[0] - heights[1], 0) / masses.clip(_EDGE)
            means = means.clip(low, high)
            squares = 1 + (low * heights[0] - high * heights[1]) / masses.clip(_EDGE)
            variances = (squares - means**2).clip(0, np.minimum((high - low) ** 2 / 12, 1))
            scores, earlier = design @ slopes + spread * means, slopes
            gram = design.T @ design + _RANK_RIDGE * spread**2 * np.eye(len(slopes))
            slopes = np.linalg.solve(gram, design.T @ scores)
            spread = np.sqrt(np.mean((scores - design @ slopes) ** 2 + spread**2 * variances))
            if np.abs(slopes - earlier).max() < _TOLERANCE:
                break
        return cls(tuple(slopes.tolist()), float(spread))

    def levels(self, predictors: Floats, rng: np.random.Generator) -> Floats:
        """[N] drawn between 0 and 1."""
        if not self.slopes:
            return rng.random(len(predictors))
        means = self.slopes[0] + predictors @ self.slopes[1:]
        return ndtr(rng.normal(means, self.spread)).clip(_EDGE, 1 - _EDGE)
