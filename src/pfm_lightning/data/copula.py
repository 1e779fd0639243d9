"""Covariates as `CovariateModel` sees them: each one's margin, and their normal correlations.

Variables are rows and subjects are columns. NaN is a gap.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.covariates import Covariate, NumericCovariate

_LEAST_EIGENVALUE = 1e-4


@dataclass(frozen=True)
class ContinuousMargin:
    """An increasing function of a standard normal score. `position` is among the covariates."""

    position: int
    covariate: NumericCovariate
    width = 2

    @cached_property
    def _scored_knots(self) -> tuple[Floats, Floats]:
        # The means of groups of equal values may differ in their last digit.
        standard = (np.array(self.covariate.knots) - self.covariate.mean) / self._scale
        knots, tied = np.unique(standard.round(9), return_inverse=True)
        edge = self.covariate.ranks[1] / 5
        ranks = np.bincount(tied, self.covariate.ranks.clip(edge, 1 - edge)) / np.bincount(tied)
        return knots, ndtri(ranks)

    @property
    def _scale(self) -> float:
        return self.covariate.scale or 1.0

    def values(self, scores: Floats) -> Floats:
        knots, ranks, reach = self.covariate.knots, ndtr(scores), self.covariate.ranks[2]
        values = np.interp(ranks, self.covariate.ranks, knots)
        # A straight line to a far extreme would inflate the mean of a skewed covariate. This
        # exponential tail has about the mean of the outermost group, and ends at the extreme.
        for (extreme, outer, inner), depth in [(knots[:3], ranks), (knots[:-4:-1], 1 - ranks)]:
            if reach <= 0.5 and not np.isclose(outer, inner, rtol=1e-12, atol=0):
                scale = (outer - inner) / (1 + np.log(1.5))
                cut, tail = np.exp((inner - extreme) / scale), depth < reach
                values[tail] = inner - scale * np.log(
                    cut + (1 - cut) * depth[tail] / reach + 1e-300
                )
        values = values.clip(knots[0], knots[-1])
        return np.round(values) if self.covariate.whole else values

    def scores(self, values: Floats) -> Floats:
        standard = (values - self.covariate.mean) / self._scale
        # With a single knot, interpolation would fill the gaps.
        return np.where(np.isnan(values), np.nan, np.interp(standard, *self._scored_knots))

    def predictors(self, values: Floats) -> Floats:
        """[2, n] the value, and its score for effects that follow the rank of a skewed one."""
        knots, scores = self._scored_knots
        standard = ((values - self.covariate.mean) / self._scale).clip(knots[0], knots[-1])
        return np.array([standard, np.interp(standard, knots, scores)]) / np.sqrt(2)


@dataclass(frozen=True)
class DiscreteMargin:
    """Levels, or a few numbers. `position` is among the covariates."""

    position: int
    covariate: Covariate

    @property
    def shares(self) -> Floats:
        return np.array(self.covariate.shares) / sum(self.covariate.shares)

    @property
    def width(self) -> int:
        return self.covariate.width - self.covariate.gaps

    def predictors(self, values: Floats) -> Floats:
        """[width, n] the covariate's own encoding."""
        within = values.clip(*self.covariate.few_values[[0, -1]])
        return replace(self.covariate, gaps=False).encode(within).T


def split_margins(
    covariates: tuple[Covariate, ...],
) -> tuple[list[ContinuousMargin], list[DiscreteMargin]]:
    """Discrete ones with many values come first, where they need the fewest slopes."""
    continuous, discrete = [], []
    for position, covariate in enumerate(covariates):
        if isinstance(covariate, NumericCovariate) and not covariate.shares:
            continuous.append(ContinuousMargin(position, covariate))
        else:
            discrete.append(DiscreteMargin(position, covariate))
    return continuous, sorted(discrete, key=lambda margin: -len(margin.shares))


def copula_correlation(values: Floats) -> Floats:
    """[d, d] the correlation of the normal variables whose ranks the [d, n] `values` have."""
    scores = np.array([_normal_scores(row) for row in values]).reshape(values.shape)
    correlation, pairs, spread = _pairwise(scores)
    # Ties hide part of a normal variable, and weaken its correlations by its scores' spread.
    return _shrunk(correlation / np.outer(spread, spread), pairs)


def fill_gaps(centred: Floats) -> Floats:
    """Each gap replaced by its best linear prediction from the subject's other variables."""
    known = ~np.isnan(centred)
    if known.all():
        return centred
    correlation, pairs, spread = _pairwise(centred)
    # Pairs are seen on different subjects, so their correlations do not bear an exact inverse.
    correlation = _shrunk(correlation, pairs) + 0.02 * np.eye(len(centred))
    standard = np.nan_to_num(centred) / spread[:, None]
    for subjects, gain in gains(correlation, known):
        standard[:, subjects] = gain @ standard[:, subjects]
    return np.where(known, centred, standard * spread[:, None])


def gains(covariance: Floats, known: NDArray[np.bool_]) -> Iterator[tuple[Ints, Floats]]:
    """The subjects of each pattern in `known`, and the [d, d] map to their conditional means."""
    groups = group_subjects(known)
    for subjects in np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1]):
        seen = known[:, subjects[0]]
        gain = np.zeros_like(covariance)
        gain[:, seen] = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
        yield subjects, gain


def group_subjects(keys: NDArray[np.generic]) -> Ints:
    """[n] numbers from 0, equal for the subjects whose columns of `keys` are."""
    groups = np.zeros(keys.shape[1], dtype=np.int64)
    for row in keys:
        distinct, codes = np.unique(row, return_inverse=True)
        if len(distinct) > 1:
            groups = np.unique(groups * len(distinct) + codes, return_inverse=True)[1]
    return groups


def _normal_scores(values: Floats) -> Floats:
    """The mean of a standard normal variable over the ranks that each value takes up."""
    known = ~np.isnan(values)
    _, codes, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    edges = np.append(0, counts.cumsum()) / max(1, known.sum())
    density = np.exp(-(ndtri(edges) ** 2) / 2) / np.sqrt(2 * np.pi)
    scores = np.full(len(values), np.nan)
    scores[known] = (-np.diff(density) / np.diff(edges))[codes]
    return scores


def _pairwise(centred: Floats) -> tuple[Floats, Floats, Floats]:
    """The correlation and number of each pair's complete cases, and each variable's spread."""
    known = (~np.isnan(centred)).astype(np.float64)
    filled = np.nan_to_num(centred)
    pairs = np.maximum(known @ known.T, 1)
    means = filled @ known.T / pairs
    variances = np.maximum(filled**2 @ known.T / pairs - means**2, 1e-9)
    covariance = filled @ filled.T / pairs - means * means.T
    return covariance / np.sqrt(variances * variances.T), pairs, np.sqrt(np.diag(variances))


def _shrunk(correlation: Floats, pairs: Floats) -> Floats:
    """A valid correlation matrix, without the entries that chance would explain."""
    correlation = np.clip(correlation, -1, 1) * (pairs > 3)
    size = len(correlation)
    # The more pairs there are, the larger the largest chance correlation.
    chance = (1 + np.log(max(1, size * (size - 1) / 2))) * (1 - correlation**2) ** 2 / pairs
    correlation = correlation * np.maximum(0, 1 - chance / (correlation**2 + 1e-12))
    np.fill_diagonal(correlation, 1)
    eigenvalues, axes = np.linalg.eigh(correlation)
    valid = (axes * np.maximum(eigenvalues, _LEAST_EIGENVALUE)) @ axes.T
    spread = np.sqrt(np.diag(valid))
    return (valid + valid.T) / 2 / np.outer(spread, spread)
