"""Multinomial logistic regression, shrunk as far as the evidence asks.

Subjects run along the last axis, where sums over a few levels are quickest.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_softmax, softmax

from pfm_lightning.arrays import Floats, Ints

# The prior variance of a slope is itself estimated, from this guess that counts as one slope.
_GUESSED_VARIANCE = 0.25
_LARGEST_VARIANCE = 100.0
_ROUNDS = 25
# With more subjects than this, a useless predictor costs too little to be worth a search.
_SEARCHED_SUBJECTS = 5000


@dataclass(frozen=True, eq=False)
class Logit:
    """The law of one of L levels given p predictors: [L] `intercepts` and [L, p] `slopes`."""

    intercepts: Floats
    slopes: Floats

    def log_probabilities(self, predictors: Floats) -> Floats:
        """[L, n] from [p, n]."""
        return log_softmax(self.slopes @ predictors + self.intercepts[:, None], axis=0)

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
    fits, weights = [slopes], [outcomes.sum(axis=1) @ np.log(outcomes.mean(axis=1))]
    for size in sizes:
        used = np.isin(blocks, ranked[:size])
        fits.append(np.zeros_like(slopes))
        fits[-1][np.ix_(present, used)], evidence = _fit_ridge(centred[used], outcomes)
        # Half of the prior is on no effect at all. Having picked the best blocks is paid for.
        weights.append(evidence - math.log(len(sizes) * math.comb(len(ranked), size)))
    return np.tensordot(softmax(weights), fits, axes=1)


def _ranked_blocks(centred: Floats, blocks: Ints, outcomes: Floats) -> Ints:
    """The blocks by their standardised score statistics, the largest first."""
    between = ((centred @ outcomes.T) ** 2 / outcomes.sum(axis=1)).sum(axis=1)
    excess = between / (centred.var(axis=1) + 1e-12) - (len(outcomes) - 1)
    names, members = np.unique(blocks, return_inverse=True)
    scores = np.bincount(members, excess) / np.sqrt(np.bincount(members))
    return names[np.argsort(-scores, kind="stable")]


def _fit_ridge(centred: Floats, outcomes: Floats) -> tuple[Floats, float]:
    """The slopes at the posterior mode, and their log evidence by Laplace's approximation."""
    # It takes a while to import, and a model with one covariate has no need of it.
    from sklearn.linear_model import LogisticRegression

    ridge, variance = LogisticRegression(max_iter=1000, warm_start=True), _GUESSED_VARIANCE
    # Of two levels, scikit-learn fits only the difference.
    by_level = np.array([[-0.5], [0.5]]) if len(outcomes) == 2 else np.eye(len(outcomes))
    # Each level has its own block of curvature, which keeps many levels cheap. Only contrasts
    # count, and this factor makes the blocks exact for two levels.
    free = 1 - 1 / len(outcomes)
    for _ in range(_ROUNDS):
        ridge.C = variance / (by_level[:, 0] ** 2).sum()
        ridge.fit(centred.T, outcomes.argmax(axis=0))
        logit = Logit(by_level @ ridge.intercept_, by_level @ ridge.coef_)
        logs, size = logit.log_probabilities(centred), (logit.slopes**2).sum()
        weights = variance / free * np.exp(logs) * (1 - np.exp(logs))
        gains = np.linalg.eigvalsh([(centred * w) @ centred.T for w in weights])
        ratio = variance / _GUESSED_VARIANCE
        cost = size / variance + free * np.log1p(gains).sum() + math.log(ratio) + 1 / ratio - 1
        # MacKay's update, by the number of slopes that the data determine.
        determined = free * (gains / (1 + gains)).sum()
        earlier, variance = (
            variance,
            min((size + _GUESSED_VARIANCE) / (determined + 1), _LARGEST_VARIANCE),
        )
        if abs(math.log(variance / earlier)) < 0.2:
            break
    return logit.slopes, float(np.vdot(outcomes, logs) - cost / 2)
