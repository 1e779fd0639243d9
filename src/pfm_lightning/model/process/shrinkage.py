"""Prior variances chosen by the evidence (empirical Bayes), so that nobody tunes a penalty."""

import torch
from torch import Tensor

from pfm_lightning.model.process.algebra import inverse_of

SMALLEST = 1e-10
_LARGEST = 4.0


def non_increasing(values: Tensor, weights: Tensor) -> Tensor:
    """The weighted least-squares non-increasing fit to each row of `values` [B, K]."""
    upper = torch.ones(values.shape[1], values.shape[1], device=values.device).triu().bool()
    spans = weights[:, None] * upper
    means = (spans * values[:, None]).cumsum(2) / spans.cumsum(2)
    highest = means.masked_fill(~upper, -torch.inf).flip(2).cummax(2).values.flip(2)
    return highest.masked_fill(~upper, torch.inf).amin(1)


def update_variances(
    coefficients: Tensor, score: Tensor, information: Tensor, variances: Tensor, caution: Tensor
) -> Tensor:
    """New prior variances [B, K] for `coefficients` [B, K, d] of B curves with K orders.

    `score` is the log-likelihood's gradient and `information` [B, K·d, K·d] its curvature. On that
    quadratic, this takes Fisher-scoring steps on the marginal likelihood, with variances that may
    only fall from one order to the next. A coefficient counts as signal only where its square
    exceeds `caution` [B, K] times its sampling variance.
    """
    pull = information @ coefficients.flatten(1)[..., None] + score.flatten(1)[..., None]
    for _ in range(3):
        prior = variances[..., None].expand_as(coefficients)
        precision = information + torch.diag_embed(1 / prior.flatten(1))
        posterior = inverse_of(precision)
        # The share of each coefficient that the data, not the prior, determine.
        learned = (posterior * information).sum(-1).view_as(prior).clamp(1e-12, 1 - 1e-12)
        unshrunk = (posterior @ pull).view_as(prior) / learned
        error = prior * (1 - learned) / learned
        weights = (prior + error) ** -2
        excess = (weights * (unshrunk**2 - caution[..., None] * error)).sum(-1) / weights.sum(-1)
        variances = non_increasing(excess, weights.sum(-1)).clamp(SMALLEST, _LARGEST)
    return variances
