"""Approximate Fisher information of the Gaussian process, curve by curve.

It serves twice: as the optimiser's preconditioner, without which nearly noise-free data take
thousands of iterations, and as the error bars from which each curve's smoothness is judged.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from pfm_lightning.model.process import dense
from pfm_lightning.model.process.dense import RecordGroup
from pfm_lightning.model.process.gaussian import (
    EFFECT_ORDERS,
    SCALE_ORDERS,
    KernelTerms,
    StructuredKernel,
)


class Moments(NamedTuple):
    """Sums over records of contractions of the precision P, so shards simply add up."""

    curve: Tensor  # [M·p, M·p] ΦᵀPΦ, the information about a mean curve
    mixer: Tensor  # [3, p, p] Σⱼₗ k(j, l) Pⱼₗ for each stationary term
    independent: Tensor  # [3] how many independent visits each term has in effect
    warp: Tensor  # [p, K, K] the information about the warps from the residuals
    coupling: Tensor  # [M·p, p·K] ΦᵀP times the warps' derivatives
    cells: Tensor  # [p]
    records: Tensor


def moments(
    terms: KernelTerms, basis: Tensor, warp_design: Tensor, groups: Iterable[RecordGroup]
) -> Moments:
    """`basis` is [N, M]; `warp_design` [N, p, K] is the warped values' derivative."""
    parts = []
    for group in groups:
        records, visits, features = group.seen.shape
        lagged = terms.weights(group.visits)
        precision = dense.precision(terms, terms.blur[group.visits], group)
        precision = precision.view(records, visits, features, visits, features)
        mixer = torch.einsum("njlc,njalb->cab", lagged, precision)
        scale = terms.scale[group.visits]
        precision = precision / (scale[..., None, None] * scale[:, None, None])
        at, design = basis[group.visits], warp_design[group.visits]
        half = torch.einsum("njm,njalb->nlmab", at, precision)
        own = precision.diagonal(dim1=2, dim2=4)
        present = group.seen.any(-1)
        lagged = lagged * (present[:, :, None] & present[:, None])[..., None]
        trace = lagged.diagonal(dim1=1, dim2=2).sum(-1)
        parts.append(
            Moments(
                curve=torch.einsum("nlmab,nlk->makb", half, at).reshape(
                    -1, at.shape[-1] * features
                ),
                mixer=mixer,
                independent=(trace**2 / lagged.square().sum((1, 2)).clamp(min=1e-12)).sum(0),
                warp=torch.einsum(
                    "nlak,nlam->akm", torch.einsum("njak,njla->nlak", design, own), design
                ),
                coupling=torch.einsum("nlmab,nlbk->mabk", half, design).flatten(2).flatten(0, 1),
                cells=group.seen.sum((0, 1)).to(at.dtype),
                records=present.any(-1).sum().to(at.dtype),
            )
        )
    return Moments(*(torch.stack(part).sum(0) for part in zip(*parts, strict=True)))


def _diagonal(parameter: Tensor, information: Tensor) -> Tensor:
    return torch.diag_embed(information.expand_as(parameter).flatten(1))


def mean_information(summed: Moments, covariate_power: Tensor, classes: int) -> dict[str, Tensor]:
    """Information about the mean's curves; `covariate_power` [c] is their mean square."""
    size = EFFECT_ORDERS * len(summed.cells)
    return {
        "trend": summed.curve[None],
        "effects": covariate_power[:, None, None] * summed.curve[:size, :size],
        "shifts": summed.curve.expand(classes - 1, -1, -1),
    }


def kernel_information(kernel: StructuredKernel, summed: Moments) -> dict[str, Tensor]:
    """Information [curves, size, size] about each parameter of the kernel."""
    features = len(summed.cells)
    # A loading is a mean curve times a subject's score, known only as well as this.
    loadings = kernel.loadings.flatten(1)
    curve = summed.curve[: loadings.shape[1], : loadings.shape[1]]
    reliability = (((loadings @ curve) * loadings).sum(1) / summed.records).clamp(0.05, 1)
    columns, variances = kernel.columns(), kernel.variances()
    explained = ((columns @ summed.mixer) * columns).sum(-1)
    share = (explained / summed.independent[:, None]).clamp(0.05, 1)
    own = variances * summed.mixer.diagonal(dim1=1, dim2=2)
    # Information about the log of each term's size.
    size = (own.sum(1) + explained.sum(1)) ** 2 / (2 * summed.independent * features)
    return {
        "loadings": reliability[:, None, None] * curve,
        "mixing": (share[..., None, None] * summed.mixer[:, None]).flatten(0, 1),
        "log_variances": torch.diag_embed(own**2 / (2 * summed.independent[:, None]) + 1),
        "log_lengths": _diagonal(kernel.log_lengths, size[:2, None, None] + 1),
        "log_rate": _diagonal(kernel.log_rate, size[:2].sum() + 1),
        "log_scale": torch.diag_embed(summed.cells.repeat(SCALE_ORDERS))[None],
        "log_gain": _diagonal(kernel.log_gain, 2 * size[2] + 1),
        "class_scale": _diagonal(kernel.class_scale, summed.cells / 2),
        "class_gain": _diagonal(kernel.class_gain, size[2] + 1),
        "class_loading": _diagonal(kernel.class_loading, 2 * summed.records * reliability**2),
    }


def against_pruning(factors: Tensor, information: Tensor, draws: Tensor) -> Tensor:
    """`information` [B, d, d] about `factors` [B, d], stiffened to show what zeroing one costs.

    Near its estimate, a factor's size is only as certain as a variance from `draws` [B] scores.
    But without the factor, all that it explains would count as noise, which costs far more.
    """
    pull = information @ factors[..., None]
    local = (factors[..., None] * pull).sum((1, 2)).clamp(min=1e-300)
    reliability = (local / draws).sqrt().clamp(max=0.999)
    cost = draws * (reliability / (1 - reliability) + (-reliability).log1p())
    return information + ((cost / local - 1).clamp(min=0) / local)[:, None, None] * pull * pull.mT
