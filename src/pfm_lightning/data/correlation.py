"""Correlations between variables with gaps, and the normal law of some given the others.

Variables are rows and subjects are columns. NaN is a gap.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints

_LEAST_EIGENVALUE = 1e-4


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
    from scipy.special import ndtri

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
