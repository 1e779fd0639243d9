"""The log-likelihood of many short records under a structured kernel, with its own gradient.

It is several times quicker to differentiate than a `Solver`, so training uses it. Shapes are those
of `record_groups`. Dividing the cells by the scale S leaves all terms but the factors stationary.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from pfm_lightning.model.process.cholesky import root_of
from pfm_lightning.model.process.gaussian import KernelParts
from pfm_lightning.model.process.record_groups import RecordGroup, RecordGroups


def _covariance(
    factors: Tensor, lagged: Tensor, mixers: Tensor, site_var: Tensor, group: RecordGroup
) -> Tensor:
    """[n, m, m], in which a slot that is not used is an independent standard normal."""
    covariance = group.combine(lagged, mixers).baddbmm_(factors, factors.mT)
    if group.padded:
        keep = group.mask.to(factors.dtype)
        covariance.mul_(keep[:, :, None]).mul_(keep[:, None])
    covariance.diagonal(dim1=1, dim2=2).add_(torch.where(group.mask, site_var, 1))
    return covariance


def invert(covariance: Tensor, group: RecordGroup) -> tuple[Tensor, Tensor]:
    """The precision of the seen cells, and its log-determinants [n]; NaN if there is none."""
    root = root_of(covariance)
    precision = torch.cholesky_inverse(root).mT
    precision.diagonal(dim1=1, dim2=2).mul_(group.mask)
    return precision, -2 * root.diagonal(dim1=1, dim2=2).log().sum(1)


class _LogDensity(torch.autograd.Function):
    """[n] log N(rᵢ; 0, Σᵢ). Its gradient in Σ is (ααᵀ − Σ⁻¹)/2, so no large matrix is kept."""

    @staticmethod
    def forward(
        ctx: Any,
        residuals: Tensor,
        factors: Tensor,
        lagged: Tensor,
        mixers: Tensor,
        site_var: Tensor,
        group: RecordGroup,
    ) -> Tensor:
        precision, log_determinant = invert(
            _covariance(factors, lagged, mixers, site_var, group), group
        )
        weights = (residuals[:, None] @ precision).mT
        descent = precision.addcmul_(weights, weights.mT, value=-1)
        by_lags, by_mixers = group.contract(descent, lagged, mixers)
        ctx.save_for_backward(
            weights[..., 0],
            descent @ factors,
            by_lags / 2,
            by_mixers / 2,
            descent.diagonal(dim1=1, dim2=2) / 2,
        )
        constant = group.mask.sum(1).to(residuals.dtype) * math.log(2 * math.pi)
        return (log_determinant - (weights[..., 0] * residuals).sum(1) - constant) / 2

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        found = [-outer[0].view(-1, *[1] * (grad.dim() - 1)) * grad for grad in ctx.saved_tensors]
        return (*found[:3], found[3].sum(0), found[4], None)


def _scaled(parts: KernelParts, records: RecordGroups) -> tuple[Tensor, Tensor]:
    """The scale [S], and the factors [S, r] over it."""
    scale = records.take(parts.scale)
    return scale, records.take(parts.factors) / scale[:, None]


def log_likelihood(
    parts: KernelParts, records: RecordGroups, residuals: Tensor, site_var: Tensor | float = 0.0
) -> Tensor:
    """[n] the log-density of each record's `residuals` [S], with further variances `site_var`."""
    (scale, factors), found = _scaled(parts, records), []
    for group, (z, loadings, extra) in records.split(
        residuals / scale, factors, site_var / scale**2
    ):
        lagged = parts.weights(group.positions)
        found.append(_LogDensity.apply(z, loadings, lagged, parts.mixers, extra, group))
    return records.in_order(found) - records.by_record(scale.log())


def covariances(
    parts: KernelParts, records: RecordGroups, site_var: Tensor | float = 0.0
) -> Iterator[tuple[RecordGroup, Tensor, Tensor]]:
    """Each group with the covariance [n, m, m] of its cells over their scale [n, m], and that."""
    scale, factors = _scaled(parts, records)
    for group, (scales, loadings, extra) in records.split(scale, factors, site_var / scale**2):
        lagged = parts.weights(group.positions)
        yield group, _covariance(loadings, lagged, parts.mixers, extra, group), scales
