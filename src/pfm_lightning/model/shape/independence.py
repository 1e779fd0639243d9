"""Turning scores towards independence, so that each can have a flow of its own."""

import itertools
import math

import numpy as np

from pfm_lightning.arrays import Floats

_ANGLES = np.linspace(-math.pi / 4, math.pi / 4, 32, endpoint=False)
_SWEEPS = 3
# Principal components are often nearly independent already. This is the scale of a Cauchy prior
# on each entry of the rotation, which strong evidence overrules.
_LIKELY_TURN = 0.15
_MOST_SUBJECTS = 1000


def _turns(angles: Floats) -> Floats:
    cos, sin = np.cos(angles), np.sin(angles)
    return np.stack([cos, sin, -sin, cos], axis=-1).reshape(*angles.shape, 2, 2)


def _gain(scores: Floats) -> Floats:
    """About what a density of its own adds to the log-likelihood of `scores` [..., n].

    It is the mean of two estimates of the negentropy: Hyvärinen's smooth one, and Vasicek's from
    spacings, which sees sharp edges. Scores that the records hardly determine have shrunk towards
    zero, and count for less.
    """
    count, spread = scores.shape[-1], scores.std(-1, keepdims=True) + 1e-12
    standard = np.sort(scores - scores.mean(-1, keepdims=True)) / spread
    bell = np.exp(-(standard**2) / 2)
    skew = 36 / (8 * math.sqrt(3) - 9) * (standard * bell).mean(-1) ** 2
    peak = 24 / (16 * math.sqrt(3) - 27) * (bell.mean(-1) - math.sqrt(0.5)) ** 2
    low, high = (np.clip(np.arange(count) + k * math.isqrt(count), 0, count - 1) for k in (-1, 1))
    # The floor keeps tied scores from looking infinitely sharp.
    densities = (high - low) / count / np.hypot(standard[..., high] - standard[..., low], 0.02)
    spacing = np.log(densities).mean(-1) + math.log(2 * math.pi * math.e) / 2
    return count * (skew + peak + spacing) / 2 * np.minimum(spread[..., 0], 1) ** 2


def independent_axes(scores: Floats) -> Floats:
    """[k, k] a rotation of `scores` [n, k]. Each pair in turn takes its posterior mean angle."""
    rows, turns = scores[:: -(-len(scores) // _MOST_SUBJECTS)].T.copy(), _turns(_ANGLES)
    rotation = np.eye(len(rows))
    for pair in _SWEEPS * [*map(list, itertools.combinations(range(len(rows)), 2))]:
        prior = -np.log1p((turns @ rotation[:, pair].T / _LIKELY_TURN) ** 2).sum((1, 2)) / 2
        logs = _gain(turns @ rows[pair]).sum(1) + prior
        # A quarter turn only swaps the two, so the angles go round four times.
        turn = _turns(np.angle(np.exp(logs - logs.max()) @ np.exp(4j * _ANGLES))[None] / 4)[0]
        rows[pair], rotation[:, pair] = turn @ rows[pair], rotation[:, pair] @ turn.T
    return rotation


def matching(scores: Floats, reference: Floats) -> Floats:
    """[k, k] the signed permutation that makes `scores` [n, k] most like `reference`."""
    from scipy.optimize import linear_sum_assignment

    products = scores.T @ reference
    rows, columns = linear_sum_assignment(-np.abs(products))
    permutation = np.zeros_like(products)
    permutation[rows, columns] = np.where(products[rows, columns] < 0, -1, 1)
    return permutation
