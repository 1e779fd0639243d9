"""Multinomial logistic regression, shrunk as far as the evidence asks.

Subjects run along the last axis, where sums over a few levels are quickest.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pfm_lightning.arrays import Floats, Ints

# The prior variance of a slope is itself estimated, from this guess that counts as one slope.
_GUESSED_VARIANCE = 0.25
_LARGEST_VARIANCE = 100.0
_INTERCEPT_PRECISION = 1e-6
# With more subjects than this, a useless predictor costs too little to be worth a search.
_SEARCHED_SUBJECTS = 5000
_ROUNDS = 25
_STEPS_A_ROUND = 4
_CONVERGED = 0.01


def _log_softmax(logits: Floats) -> Floats:
    shifted = logits - logits.max(axis=0)
    return shifted - np.log(np.exp(shifted).sum(axis=0))


@dataclass(frozen=True, eq=False)
class Logit:
    """The law of one of L levels given p predictors: [L] `intercepts` and [L, p] `slopes`."""

    intercepts: Floats
    slopes: Floats

    def log_probabilities(self, predictors: Floats) -> Floats:
        """[L, n] from [p, n]."""
        return _log_softmax(self.slopes @ predictors + self.intercepts[:, None])

    def with_shares(self, shares: Floats, predictors: Floats) -> "Logit":
        """The same slopes, with intercepts that give the levels these `shares` of a population."""
        logit = replace(self, intercepts=np.log(shares))
        for _ in range(100):
            chances = np.exp(logit.log_probabilities(predictors)) + 1e-300
            totals = chances.sum(axis=1)
            misfit = np.log(shares * chances.shape[1] / totals)
            if np.abs(misfit).max() < 1e-6:
                break
            jacobian = np.eye(len(shares)) - chances @ chances.T / totals[:, None]
            step = np.linalg.lstsq(jacobian, misfit, rcond=1e-9)[0]
            logit = replace(logit, intercepts=logit.intercepts + step / max(1, np.ptp(step) / 3))
        return logit


def fit_slopes(predictors: Floats, blocks: Ints, codes: Ints, levels: int) -> Floats:
    """[levels, p] slopes for [n] `codes`, on [p, n] predictors of about unit scale.

    Predictors that share a number in `blocks` enter or leave together. The result averages the
    fits on no block, the best 1, 2, 4, ... blocks and all of them, by their posterior weights.
    """
    slopes = np.zeros((levels, len(predictors)))
    present, codes = np.unique(codes, return_inverse=True)
    if len(present) < 2 or not len(predictors):
        return slopes
    outcomes = (codes == np.arange(len(present))[:, None]).astype(np.float64)
    centred = predictors - predictors.mean(axis=1, keepdims=True)
    ranked = _ranked_blocks(centred, blocks, outcomes)
    sizes = [len(ranked)]
    if len(codes) <= _SEARCHED_SUBJECTS:
        sizes += [2**power for power in range((len(ranked) - 1).bit_length())]
    fits, weights = [], []
    for size in [0, *sizes]:
        used = np.isin(blocks, ranked[:size])
        fits.append(np.zeros_like(slopes))
        fits[-1][np.ix_(present, used)], evidence = _fit_ridge(centred[used], outcomes)
        # Half of the prior is on no effect at all. Having picked the best blocks is paid for.
        rivals = len(sizes) * math.comb(len(ranked), size) if size else 1
        weights.append(evidence - math.log(rivals))
    return np.tensordot(np.exp(_log_softmax(np.array(weights))), fits, axes=1)


def _ranked_blocks(centred: Floats, blocks: Ints, outcomes: Floats) -> Ints:
    """The blocks by their standardised score statistics, the largest first."""
    between = ((centred @ outcomes.T) ** 2 / outcomes.sum(axis=1)).sum(axis=1)
    excess = between / (centred.var(axis=1) + 1e-12) - (len(outcomes) - 1)
    names, members = np.unique(blocks, return_inverse=True)
    scores = np.bincount(members, excess) / np.sqrt(np.bincount(members))
    return names[np.argsort(-scores, kind="stable")]


def _fit_ridge(centred: Floats, outcomes: Floats) -> tuple[Floats, float]:
    """The slopes at the posterior mode, and the log evidence by Laplace's approximation."""
    levels, subjects = outcomes.shape
    design = np.vstack([np.ones(subjects), centred])
    weights = np.zeros((levels, len(design)))
    weights[:, 0] = np.log(outcomes.mean(axis=1))
    weights -= weights.mean(axis=0)
    # Each level has its own block of curvature, which keeps many levels cheap. Only contrasts
    # count, and this factor makes the blocks exact for two levels.
    free = (levels - 1) / levels
    variance, settled = _GUESSED_VARIANCE, False
    for _ in range(_ROUNDS):
        precision = np.array([_INTERCEPT_PRECISION, *[1 / variance] * len(centred)])
        chances = np.exp(_log_softmax(weights @ design))
        curvature = np.array([(design * w) @ design.T for w in chances * (1 - chances) / free])
        covariance = np.linalg.inv(curvature + np.diag(precision))
        weights, fit, gain = _climb(weights, design, outcomes, precision, covariance)
        ratio = variance / _GUESSED_VARIANCE
        volume = np.linalg.slogdet(covariance)[1].sum() + levels * np.log(precision).sum()
        evidence = fit + (free * volume - (math.log(ratio) + 1 / ratio - 1)) / 2
        if gain < _CONVERGED and settled:
            break
        # MacKay's update, by the number of slopes that the data determine.
        determined = free * (1 - np.einsum("ljj->lj", covariance)[:, 1:] / variance).sum()
        updated = ((weights[:, 1:] ** 2).sum() + _GUESSED_VARIANCE) / (determined + 1)
        updated = min(updated, _LARGEST_VARIANCE)
        variance, settled = updated, abs(math.log(updated / variance)) < 0.05
    return weights[:, 1:], float(evidence)


def _climb(
    weights: Floats, design: Floats, outcomes: Floats, precision: Floats, covariance: Floats
) -> tuple[Floats, float, float]:
    """A few steps of conjugate gradients: the new weights, their log posterior, and its gain."""

    def posterior(weights: Floats) -> tuple[float, Floats]:
        logs = _log_softmax(weights @ design)
        return float(np.vdot(outcomes, logs) - (precision * weights**2).sum() / 2), np.exp(logs)

    height, chances = posterior(weights)
    start, direction, previous = height, np.zeros_like(weights), math.inf
    for _ in range(_STEPS_A_ROUND):
        gradient = (outcomes - chances) @ design.T - precision * weights
        newton = np.einsum("ljk,lk->lj", covariance, gradient)
        decrement = np.vdot(gradient, newton)
        if decrement < _CONVERGED / 10:
            break
        direction = newton - newton.mean(axis=0) + decrement / previous * direction
        previous = decrement
        change = direction @ design
        change -= (chances * change).sum(axis=0)
        bend = np.vdot(chances, change**2) + (precision * direction**2).sum()
        length = np.vdot(gradient, direction) / (bend + 1e-300)
        for halvings in range(20):
            moved = weights + length / 2**halvings * direction
            reached, moved_chances = posterior(moved)
            if reached >= height:
                weights, height, chances = moved, reached, moved_chances
                break
    return weights, height, height - start
