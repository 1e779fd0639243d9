"""A prediction as a few quantiles, between which it is linear in the normal score."""

import functools

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

KNOTS, _REACH, _BANDWIDTH, _LEAST_STEP = 9, 2.0, 0.3, 1e-4
_STEP = 2 * _REACH / (KNOTS - 1)


def knot_scores(like: Tensor) -> Tensor:
    return torch.linspace(-_REACH, _REACH, KNOTS, dtype=like.dtype, device=like.device)


@functools.cache
def _smoother(draws: int) -> np.ndarray:
    """[draws, KNOTS] local linear regressions of the sorted draws on their normal scores."""
    gaps = ndtri((np.arange(draws) + 0.625) / (draws + 0.25))[:, None] - np.linspace(
        -_REACH, _REACH, KNOTS
    )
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
    return interpolated(quantiles, (scores + _REACH) / _STEP)


def scores_of(quantiles: Tensor, values: Tensor) -> Tensor:
    """The inverse of `values_at`. NaN stays NaN."""
    lower = (torch.searchsorted(quantiles.contiguous(), values.contiguous()) - 1).clamp(
        0, KNOTS - 2
    )
    low, high = quantiles.gather(-1, lower), quantiles.gather(-1, lower + 1)
    return (lower + (values - low) / (high - low).clamp(min=1e-9)) * _STEP - _REACH
