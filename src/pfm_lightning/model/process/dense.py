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
from pfm_lightning.model.process.gaussian import KernelTerms
from pfm_lightning.model.process.record_groups import RecordGroup, RecordGroups


def _covariance(
    factors: Tensor, lagged: Tensor, mixers: Tensor, blur: Tensor, group: RecordGroup
) -> Tensor:
    """[n, m, m], in which a slot that is not used is an independent standard normal."""
    covariance = group.combine(lagged, mixers).baddbmm_(factors, factors.mT)
    if group.padded:
        keep = group.mask.to(factors.dtype)
        covariance.mul_(keep[:, :, None]).mul_(keep[:, None])
    covariance.diagonal(dim1=1, dim2=2).add_(torch.where(group.mask, blur, 1))
    return covariance


def invert(covariance: Tensor, group: RecordGroup) -> tuple[Tensor, Tensor]:
    """The precision of the seen cells, and its total log-determinant; NaN if there is none."""
    root = root_of(covariance)
    precision = torch.cholesky_inverse(root).mT
    precision.diagonal(dim1=1, dim2=2).mul_(group.mask)
    return precision, -2 * root.diagonal(dim1=1, dim2=2).log().sum()


class _LogDensity(torch.autograd.Function):
    """Σᵢ log N(rᵢ; 0, Σᵢ). Its gradient in Σ is (ααᵀ − Σ⁻¹)/2, so no large matrix is kept."""

    @staticmethod
    def forward(
        ctx: Any,
        residuals: Tensor,
        factors: Tensor,
        lagged: Tensor,
        mixers: Tensor,
        blur: Tensor,
        group: RecordGroup,
    ) -> Tensor:
        precision, log_determinant = invert(
            _covariance(factors, lagged, mixers, blur, group), group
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
        constant = int(group.used.sum()) * math.log(2 * math.pi)
        return (log_determinant - (weights[..., 0] * residuals).sum() - constant) / 2

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        factor = -outer[0]
        return (*(factor * descent for descent in ctx.saved_tensors), None)


def _scaled(terms: KernelTerms, records: RecordGroups) -> tuple[Tensor, Tensor]:
    """The scale [S], and the factors [S, r] over it."""
    scale = records.take(terms.scale)
    return scale, records.take(terms.factors) / scale[:, None]


def log_likelihood(
    terms: KernelTerms, records: RecordGroups, residuals: Tensor, blur: Tensor | float = 0.0
) -> Tensor:
    """The summed log-density of `residuals` [S] from the mean, with further variances `blur`."""
    scale, factors = _scaled(terms, records)
    total = -(scale.log() * records.used).sum()
    for group, (own, loadings, extra) in records.split(residuals / scale, factors, blur / scale**2):
        lagged = terms.weights(group.positions)
        total = total + _LogDensity.apply(own, loadings, lagged, terms.mixers, extra, group)
    return total


def covariances(
    terms: KernelTerms, records: RecordGroups, blur: Tensor | float = 0.0
) -> Iterator[tuple[RecordGroup, Tensor, Tensor]]:
    """Each group with the covariance [n, m, m] of its cells over their scale [n, m], and that."""
    scale, factors = _scaled(terms, records)
    for group, (own, loadings, extra) in records.split(scale, factors, blur / scale**2):
        lagged = terms.weights(group.positions)
        yield group, _covariance(loadings, lagged, terms.mixers, extra, group), own
