"""The log-likelihood of many short records under a structured kernel, by dense algebra.

For the few visits of a usual record this is several times quicker to differentiate than the
Kalman filter, so training uses it and the tasks use the filter.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pfm_lightning.model.process.gaussian import KernelTerms


class RecordGroup(NamedTuple):
    """n records padded to J visits: their positions [n, J] and the cells `seen` [n, J, p]."""

    visits: Tensor
    seen: Tensor


def scaled_factors(terms: KernelTerms, records: RecordGroup) -> Tensor:
    """[n, J·p, r] loadings over the scale S, which leaves the other terms stationary."""
    return (terms.factors[records.visits] / terms.scale[records.visits, :, None]).flatten(1, 2)


def scaled_blur(terms: KernelTerms, blur: Tensor, records: RecordGroup) -> Tensor:
    """[n, J·p] `blur` [n, J, p] of the seen cells over the scale S²."""
    return (blur / terms.scale[records.visits] ** 2 * records.seen).flatten(1)


def invert(
    factors: Tensor, lagged: Tensor, mixers: Tensor, blur: Tensor, seen: Tensor
) -> tuple[Tensor, Tensor]:
    """The precision [n, J·p, J·p] of the seen cells, and its total log-determinant."""
    records, visits, features = seen.shape
    keep = seen.flatten(1).to(factors.dtype)
    blocks = (lagged @ mixers.flatten(1)).view(records, visits, visits, features, features)
    covariance = blocks.transpose(2, 3).reshape(records, visits * features, visits * features)
    covariance.baddbmm_(factors, factors.mT).mul_(keep[:, :, None]).mul_(keep[:, None])
    covariance.diagonal(dim1=1, dim2=2).add_(1 - keep + blur)
    root, failed = torch.linalg.cholesky_ex(covariance.mT)
    # A failed factor must reach the caller as NaN, and a zero on its diagonal would raise here.
    root.diagonal(dim1=1, dim2=2).clamp_(min=1e-100)
    precision = torch.cholesky_inverse(root).mT
    precision.diagonal(dim1=1, dim2=2).sub_(1 - keep)
    log_determinant = -2 * root.diagonal(dim1=1, dim2=2).log().sum()
    return precision, torch.where(failed.any(), torch.nan, log_determinant)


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
        seen: Tensor,
    ) -> Tensor:
        records, visits, features = seen.shape
        precision, log_determinant = invert(factors, lagged, mixers, blur, seen)
        weights = (residuals[:, None] @ precision).mT
        descent = precision.addcmul_(weights, weights.mT, value=-1)
        pairs = descent.view(records, visits, features, visits, features).transpose(2, 3)
        pairs = pairs.reshape(-1, features**2)
        ctx.save_for_backward(
            -weights[..., 0],
            -(descent @ factors),
            (pairs @ mixers.flatten(1).T).view_as(lagged) / -2,
            (lagged.reshape(-1, 3).T @ pairs).view_as(mixers) / -2,
            descent.diagonal(dim1=1, dim2=2) / -2,
        )
        constant = seen.sum().to(residuals.dtype) * math.log(2 * math.pi)
        return (log_determinant - (weights[..., 0] * residuals).sum() - constant) / 2

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        return (*(outer[0] * gradient for gradient in ctx.saved_tensors), None)


def log_likelihood(terms: KernelTerms, residuals: Tensor, records: RecordGroup) -> Tensor:
    """The summed log-density of the records' `residuals` [N, p] from the mean."""
    scale = terms.scale[records.visits]
    scaled = (residuals[records.visits] / scale * records.seen).flatten(1)
    factors, lagged = scaled_factors(terms, records), terms.weights(records.visits)
    blur = scaled_blur(terms, terms.blur[records.visits], records)
    density = _LogDensity.apply(scaled, factors, lagged, terms.mixers, blur, records.seen)
    return density - (scale.log() * records.seen).sum()


def precision(terms: KernelTerms, blur: Tensor, records: RecordGroup) -> Tensor:
    """[n, J·p, J·p] the precision of the seen cells over the scale S, with `blur` [n, J, p]."""
    factors, blur = scaled_factors(terms, records), scaled_blur(terms, blur, records)
    return invert(factors, terms.weights(records.visits), terms.mixers, blur, records.seen)[0]


def precisions(
    terms: KernelTerms, records: RecordGroup, residuals: Tensor, blur: Tensor
) -> tuple[Tensor, Tensor]:
    """Σ⁻¹·residuals and the diagonal of Σ⁻¹. All four are [n, J, p]."""
    scale, inverse = terms.scale[records.visits], precision(terms, blur, records)
    weights = (residuals / scale * records.seen).flatten(1)[:, None] @ inverse
    diagonal = inverse.diagonal(dim1=1, dim2=2)
    return weights.view_as(scale) / scale, diagonal.reshape(scale.shape) / scale**2
