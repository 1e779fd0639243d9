"""Cells that are only known to lie in an interval, as Gaussian measurements that say the same.

This is expectation propagation: each such cell is replaced by the value and the further variance,
`site_var`, that move its prediction from all other cells as the interval itself would.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pfm_lightning.model.process.cholesky import root_of
from pfm_lightning.model.process.layout import by_slot

_MOST_SWEEPS = 16
# Neighbouring cells say much the same, so undamped updates of all at once would overshoot.
_DAMPING = 0.7
# What a cell's mean and standard deviation may be off by, in standard deviations.
TOLERANCE = 0.02
# In standard deviations: where a normal has no mass left, and where it is flat over an interval.
_FAR, _NARROW = 40.0, 0.02
_CONFINED, _TAIL = 0.1, 6.0
# Against quadrature, the rest of the expansion in `shortfall` adds a fifth to a half.
_LATER_TERMS = 1.25
_LEAST_PRECISION = 1e-6

# Setting the exact cells aside pays only if they are at least this share.
_MANY_EXACT = 0.3

Precisions = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


class Sites(NamedTuple):
    """[n, m] each. A record's probability is its Gaussian density times its weights."""

    values: Tensor
    variances: Tensor
    log_weights: Tensor


def _log_normal(points: Tensor) -> Tensor:
    return -(points**2 + math.log(2 * math.pi)) / 2


def truncated_normal(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log-probability, mean and variance of a standard normal between the ends."""
    # Only the left tail can be computed without cancellation.
    flipped = lower + upper > 0
    lower, upper = torch.where(flipped, -upper, lower), torch.where(flipped, -lower, upper)
    upper = upper.clamp(max=_FAR)
    lower = torch.maximum(lower, upper.clamp(max=0) - _FAR)
    below, above = torch.special.log_ndtr(lower), torch.special.log_ndtr(upper)
    log_mass = above + torch.log(-torch.expm1(below - above))
    left, right = ((_log_normal(end) - log_mass).exp() for end in (lower, upper))
    mean, width, middle = left - right, upper - lower, (lower + upper) / 2
    variance = 1 + lower * left - upper * right - mean**2
    narrow, far = width * middle.abs().clamp(min=1) < _NARROW, upper < -_FAR
    variance = torch.where(far, 1 / (12 / width**2 + upper**2), variance)
    mean = torch.where(far, upper - torch.minimum(width / 2, -1 / upper), mean)
    return (
        torch.where(narrow, _log_normal(middle) + width.log(), log_mass),
        torch.where(narrow, middle * (1 - width**2 / 12), mean) * torch.where(flipped, -1, 1),
        torch.where(narrow, width**2 / 12, variance),
    )


def first_sites(lower: Tensor, upper: Tensor) -> Sites:
    """Those of values that are spread evenly between the ends, as in a narrow interval."""
    width, end = upper - lower, torch.where(lower.isfinite(), lower, upper)
    closed = width.isfinite()
    values = torch.where(closed, lower + width / 2, end)
    site_var = torch.where(closed, width**2 / 12, 1)
    return Sites(values, site_var, torch.where(closed & (width > 0), width, 1).log())


def propagate(
    lower: Tensor, upper: Tensor, precisions: Precisions, tolerance: float = TOLERANCE
) -> Sites:
    """The sites of n records of centred cells between `lower` and `upper` [n, m].

    A cell with equal ends is exact or empty, and stays as it is. For some of the records,
    `precisions(rows, values, site_var)` gives Σ⁻¹·values and the diagonal of Σ⁻¹. Each stops when
    it has converged, so that it does not depend on the others.
    """
    sites, rows = first_sites(lower, upper), (lower < upper).any(1).nonzero()[:, 0]
    for sweep in range(_MOST_SWEEPS + 1):
        if not len(rows):
            break
        low, high, values, site_var = (part[rows] for part in (lower, upper, *sites[:2]))
        coarse, (weights, diagonal) = low < high, precisions(rows, values, site_var)
        diagonal = torch.where(coarse, diagonal, 1)
        # Each cell's prediction from all the others.
        mean = values - weights / diagonal
        spread = torch.maximum(1 / diagonal - site_var, 1e-12 * site_var).sqrt()
        ends = (torch.where(coarse, (e - mean) / spread, k) for e, k in ((low, -1), (high, 1)))
        log_mass, shift, variance = truncated_normal(*ends)
        imitated = _log_normal(weights / diagonal.sqrt()) + diagonal.log() / 2
        sites.log_weights[rows] = torch.where(coarse, log_mass - imitated, 0)
        precision = torch.where(coarse, spread**2 / site_var, 1)
        pull = precision * (values - mean) / spread
        reached = 1 / (1 + precision)
        miss = (shift - pull * reached).abs() + (variance.sqrt() - reached.sqrt()).abs()
        unsettled = (coarse & (miss > tolerance)).any(1) & (sweep < _MOST_SWEEPS)
        moving = unsettled[:, None] & coarse
        precision = torch.lerp(precision, (1 / variance - 1).clamp(min=_LEAST_PRECISION), _DAMPING)
        pull = torch.lerp(pull, shift / variance, _DAMPING)
        sites.values[rows] = torch.where(moving, mean + spread * pull / precision, values)
        sites.variances[rows] = torch.where(moving, spread**2 / precision, site_var)
        rows = rows[unsettled]
    return sites


def noisy_precision(covariance: Tensor, site_var: Tensor) -> Tensor:
    """The inverse of `covariance` [n, m, m] with `site_var` [n, m] on its diagonal."""
    return torch.cholesky_inverse(root_of(covariance + torch.diag_embed(site_var))).mT


def sites_given(
    covariance: Tensor, lower: Tensor, upper: Tensor, tolerance: float = TOLERANCE
) -> Sites:
    """`propagate` under `covariance` [n, m, m]. The exact cells are conditioned on only once."""
    coarse = lower < upper
    exact = lower.shape[1] - max(int(coarse.sum(1).max()), 1)
    if exact < _MANY_EXACT * lower.shape[1]:

        def precisions(rows: Tensor, values: Tensor, site_var: Tensor) -> tuple[Tensor, Tensor]:
            inverse = noisy_precision(covariance[rows], site_var)
            return (inverse * values[:, None]).sum(2), inverse.diagonal(dim1=1, dim2=2)

        return propagate(lower, upper, precisions, tolerance)
    known, rest = coarse.to(torch.uint8).argsort(dim=1, stable=True).tensor_split([exact], dim=1)
    both = torch.cat([lower.gather(1, known)[..., None], by_slot(covariance, known, rest)], dim=2)
    white = torch.linalg.solve_triangular(
        root_of(by_slot(covariance, known, known)), both, upper=False
    )
    gram = white[..., 1:].mT @ white
    low, high = (end.gather(1, rest) - gram[..., 0] for end in (lower, upper))
    found = sites_given(by_slot(covariance, rest, rest) - gram[..., 1:], low, high, tolerance)
    found = found._replace(values=found.values + gram[..., 0])
    pairs = zip(first_sites(lower, upper), found, strict=True)
    return Sites(*(whole.scatter_(1, rest, part) for whole, part in pairs))


def _skew_and_kurtosis(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Of a standard normal between the ends; zero where it is too confined to affect others."""
    loose = (upper - lower > _CONFINED) & (lower < _TAIL) & (upper > -_TAIL)
    lower, upper = (torch.where(loose, end, far) for end, far in ((lower, -_FAR), (upper, _FAR)))
    lower, upper = lower.clamp(min=-_FAR), upper.clamp(max=_FAR)
    log_mass, mean, variance = truncated_normal(lower, upper)
    left, right = ((_log_normal(end) - log_mass).exp() for end in (lower, upper))
    # Central moments, by partial integration.
    lower, upper = lower - mean, upper - mean
    third = lower**2 * left - upper**2 * right - mean * variance
    fourth = lower**3 * left - upper**3 * right - mean * third + 3 * variance
    return third / variance**1.5, fourth / variance**2 - 3


def shortfall(covariance: Tensor, low: Tensor, high: Tensor, sites: Sites) -> Tensor:
    """[n] the log-probability that the `sites` miss.

    Cells beyond one threshold are skewed alike, which no Gaussian shows. This is the first term of
    an expansion in their cumulants.
    """
    (values, site_var, _), coarse = sites, low < high
    precision = noisy_precision(covariance, site_var)
    diagonal = torch.where(coarse, precision.diagonal(dim1=1, dim2=2), 1)
    mean = values - (precision @ values[..., None])[..., 0] / diagonal
    spread = torch.maximum(1 / diagonal - site_var, 1e-12 * site_var).sqrt()
    ends = (torch.where(coarse, (end - mean) / spread, 0) for end in (low, high))
    skew, kurtosis = _skew_and_kurtosis(*ends)
    scale = torch.where(coarse, (site_var / diagonal).sqrt() / spread, 0)
    correlation = -precision * scale[:, :, None] * scale[:, None]
    correlation.diagonal(dim1=1, dim2=2).zero_()
    cubed = correlation**3
    pairs = skew * (cubed @ skew[..., None])[..., 0] / 6
    pairs += kurtosis * ((cubed * correlation) @ kurtosis[..., None])[..., 0] / 24
    return _LATER_TERMS * pairs.sum(1) / 2
