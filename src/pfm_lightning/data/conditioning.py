"""Standard normal noise, drawn given observations that depend on it.

Rejection would take a thousand tries for a class of one in a thousand. Here similar subjects
share one weighted pool to start from, and Metropolis steps then move each to its own law.
"""

from collections.abc import Callable

import numpy as np

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.copula import group_subjects

# For some subjects, the function from their [d, n] noise to their [n] log likelihoods.
Likelihood = Callable[[Ints], Callable[[Floats], Floats]]

_FEW_GROUPS = 20
_MOST_GROUPS = 2000
_LARGEST_POOL = 400_000
_POOL_A_GROUP = 20_000
_POOL_A_SUBJECT = 50
_STRIDES: tuple[float, ...] = (1.0, 0.6, 0.3, 0.6, 0.3, 0.1)
_MOST_SWEEPS = 12
_SWEPT_SUBJECTS = 100_000


def draw_noise(
    likelihood: Likelihood, size: int, codes: Ints, scores: Floats, rng: np.random.Generator
) -> Floats:
    """[size, n] noise. Subjects are similar if their `codes` are equal and their `scores` close."""
    count = codes.shape[1]
    groups = _similar(codes, scores)
    noise = _from_pools(likelihood, size, groups, rng)
    strides = _STRIDES * min(_MOST_SWEEPS, max(1, _SWEPT_SUBJECTS // count))
    if 2 * count > _SWEPT_SUBJECTS and groups.max() < _FEW_GROUPS and np.isnan(scores).all():
        # Large pools of identical subjects give their law already; one step parts the copies.
        strides = _STRIDES[-1:]
    log_likelihood = likelihood(np.arange(count))
    height = log_likelihood(noise)
    for stride in strides:
        # This move leaves the normal law as it is, so the likelihood alone decides.
        moved = np.sqrt(1 - stride**2) * noise + stride * rng.standard_normal(noise.shape)
        reached = log_likelihood(moved)
        accepted = height - reached < rng.standard_exponential(count)
        noise, height = np.where(accepted, moved, noise), np.where(accepted, reached, height)
    return noise


def _similar(codes: Ints, scores: Floats) -> Ints:
    alike = group_subjects(np.vstack([codes, np.isnan(scores)]))
    for width in (0.1, 0.3, 1.0, 2.0):
        groups = group_subjects(np.vstack([alike, np.round(np.nan_to_num(scores) / width)]))
        if groups.max() < _MOST_GROUPS:
            return groups
    return alike


def _from_pools(
    likelihood: Likelihood, size: int, groups: Ints, rng: np.random.Generator
) -> Floats:
    _, leaders, members = np.unique(groups, return_index=True, return_counts=True)
    even = min(_POOL_A_GROUP, _LARGEST_POOL // 2 // len(members))
    sizes = 1 + even + members * min(_POOL_A_SUBJECT, _LARGEST_POOL // 2 // len(groups))
    starts = sizes.cumsum() - sizes
    pool = rng.standard_normal((size, sizes.sum()))
    logs = likelihood(leaders.repeat(sizes))(pool)
    weights = np.exp(logs - np.maximum.reduceat(logs, starts).repeat(sizes))
    # Each pool's weights sum to 1, so that group g owns the stretch from g to g + 1.
    ladder = (weights / np.add.reduceat(weights, starts).repeat(sizes)).cumsum()
    chosen = np.searchsorted(ladder, groups + rng.random(len(groups)))
    return pool[:, chosen.clip(starts[groups], (starts + sizes - 1)[groups])]
