"""A prediction as a few quantiles, between which it is linear in the normal score.

The knots are evenly spaced in that score. A Gaussian prediction needs only the outer two.
"""

import functools

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

KNOTS, _REACH, _BANDWIDTH, _LEAST_STEP = 9, 2.0, 0.3, 1e-4


def gaussian_quantiles(mean: Tensor, deviation: Tensor) -> Tensor:
    """[..., 2], with each knot's values side by side in memory."""
    return torch.stack([mean - _REACH * deviation, mean + _REACH * deviation]).movedim(0, -1)


@functools.cache
def _smoother(draws: int) -> np.ndarray:
    """[draws, KNOTS] local linear regressions of the sorted draws on their normal scores."""
    scores = ndtri((np.arange(draws) + 0.625) / (draws + 0.25))
    gaps = scores[:, None] - np.linspace(-_REACH, _REACH, KNOTS)
    weights = np.exp(-((gaps / _BANDWIDTH) ** 2) / 2)
    weights *= (weights * gaps**2).sum(0) - gaps * (weights * gaps).sum(0)
    return np.asarray(weights / weights.sum(0))


def quantiles_of(draws: Tensor) -> Tensor:
    """[..., KNOTS] of `draws` [..., S], strictly increasing."""
    found = draws.sort().values @ torch.tensor(_smoother(draws.shape[-1])).to(draws)
    steps = found.diff().clamp(min=_LEAST_STEP)
    return torch.cat([found[..., :1], found[..., :1] + steps.cumsum(-1)], -1).float()


def interpolated(heights: Tensor, places: Tensor) -> Tensor:
    """[..., S] `heights` [..., K] at `places` from 0 to K − 1, and in a straight line beyond."""
    lower = places.floor().clamp(0, heights.shape[-1] - 2).long()
    return torch.lerp(heights.gather(-1, lower), heights.gather(-1, lower + 1), places - lower)


def values_at(quantiles: Tensor, scores: Tensor) -> Tensor:
    """[..., S] the values with the normal `scores` [..., S]."""
    return interpolated(quantiles, (scores / _REACH + 1) * ((quantiles.shape[-1] - 1) / 2))


def value_at(quantiles: Tensor, score: float) -> Tensor:
    """[...] the values with one normal `score`, which lies between the outer knots."""
    lower, share = divmod((score / _REACH + 1) * (quantiles.shape[-1] - 1) / 2, 1)
    return torch.lerp(quantiles[..., int(lower)], quantiles[..., int(lower) + 1], share)


def scores_of(quantiles: Tensor, values: Tensor) -> Tensor:
    """The inverse of `values_at`. NaN stays NaN."""
    pieces, (low, high) = quantiles.shape[-1] - 1, (quantiles[..., :1], quantiles[..., 1:])
    start: Tensor | float = -_REACH
    if pieces > 1:
        piece = torch.searchsorted(quantiles[..., 1:-1].contiguous(), values.contiguous())
        low, high = quantiles.gather(-1, piece), quantiles.gather(-1, piece + 1)
        start = piece * (2 * _REACH / pieces) - _REACH
    return (values - low) * (2 * _REACH / pieces / (high - low).clamp(min=1e-9)) + start
