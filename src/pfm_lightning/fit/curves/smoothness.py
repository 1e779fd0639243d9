"""Prior variances chosen by the evidence (empirical Bayes), so that nobody tunes a penalty."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pfm_lightning.model.priors import PRUNED, WIDE
from pfm_lightning.model.process.algebra import inverse_of


class Curves(NamedTuple):
    """C curves, each with a variance for each of K orders that may only fall with the order.

    Attributes:
        places: [C, K, d] the coefficients that share each variance, counted through all problems.
        caution: [K], as in `Prior`.
        least: [K] the least variance, in units of the sampling variance.
    """

    places: Tensor
    caution: Tensor | float
    least: Tensor | float = 0.0


def non_increasing(values: Tensor, weights: Tensor) -> Tensor:
    """The weighted least-squares non-increasing fit to each row of `values` [B, K]."""
    upper = torch.ones(values.shape[1], values.shape[1], device=values.device).triu().bool()
    spans = weights[:, None] * upper
    means = (spans * values[:, None]).cumsum(2) / spans.cumsum(2)
    highest = means.masked_fill(~upper, -torch.inf).flip(2).cummax(2).values.flip(2)
    return highest.masked_fill(~upper, torch.inf).amin(1)


def likeliest_variances(
    information: Tensor, linear: Tensor, variances: Tensor, curves: Sequence[Curves], steps: int = 3
) -> Tensor:
    """`variances` [B, D] of B separate problems, with those of `curves` chosen anew.

    Each log-likelihood is taken as `linear`·θ − θᵀ`information`θ/2. On that quadratic these are
    Fisher-scoring steps on the marginal likelihood.
    """
    variances = variances.clone()
    for _ in range(steps):
        posterior = inverse_of(information + torch.diag_embed(1 / variances))
        # The share of each coefficient that the data, not the prior, determine.
        learned = (posterior * information).sum(-1).clamp(1e-12, 1 - 1e-12)
        unshrunk = (posterior @ linear[..., None])[..., 0] / learned
        errors = variances * (1 - learned) / learned
        for places, caution, least in (each for each in curves if each.places.numel()):
            prior, square, error = (part.take(places) for part in (variances, unshrunk**2, errors))
            weights = (prior + error) ** -2
            square, error = ((weights * x).sum(-1) / weights.sum(-1) for x in (square, error))
            found = non_increasing(square - caution * error, weights.sum(-1)).maximum(least * error)
            variances.view(-1)[places] = found.clamp(PRUNED, WIDE)[..., None]
    return variances
