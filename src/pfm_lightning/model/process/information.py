"""Approximate Fisher information of the Gaussian process, curve by curve.

It serves twice: as the optimiser's preconditioner, without which nearly noise-free data take
thousands of iterations, and as the error bars from which each curve's smoothness is judged.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.model.process import dense
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.gaussian import (
    EFFECT_ORDERS,
    SCALE_ORDERS,
    KernelTerms,
    StructuredKernel,
)
from pfm_lightning.model.process.record_groups import RecordGroup, RecordGroups


class Moments(NamedTuple):
    """Sums over records of contractions of the precision P, so shards simply add up."""

    curve: Tensor  # [M·p, M·p] ΦᵀPΦ, the information about a mean curve
    mixer: Tensor  # [3, p, p] Σⱼₗ k(j, l) Pⱼₗ for each stationary term
    independent: Tensor  # [3] how many independent visits each term has in effect
    warp: Tensor  # [p, K, K] the information about the warps
    coupling: Tensor  # [M·p, p·K] ΦᵀP times the warps' derivatives
    cells: Tensor  # [p]
    records: Tensor
    visits: Tensor
    covariates: Tensor  # [c] the sum of their squares over the cells


def moments(
    terms: KernelTerms,
    records: RecordGroups,
    context: Context,
    basis: Tensor,
    warp_design: Tensor,
    blur: Tensor | float = 0.0,
) -> Moments:
    """`basis` is [N, M]; `warp_design` [S, K] is the warped values' derivative."""
    parts, orders, features = [], basis.shape[1], terms.scale.shape[1]
    pairs = zip(dense.covariances(terms, records, blur), records.split(warp_design), strict=True)
    for (group, covariance, scale), (_, (design,)) in pairs:
        precision, lagged = dense.invert(covariance, group)[0], terms.weights(group.positions)
        mixer = group.contract(precision, lagged, terms.mixers)[1]
        precision = precision.div_(scale[:, None]).div_(scale[..., None])
        sums = _by_feature(group, precision, basis[group.positions], design)
        curves = sums[..., : orders * features].unflatten(2, (features, orders))
        counts = group.tensor(group.seen.sum(2)).to(basis.dtype)
        present = counts > 0
        lagged = lagged * (present[:, :, None] & present[:, None])[:, None]
        trace = lagged.diagonal(dim1=2, dim2=3).sum(-1)
        parts.append(
            Moments(
                curve=curves[:, :orders].permute(1, 0, 3, 2).reshape(orders * features, -1),
                mixer=mixer,
                independent=(trace**2 / lagged.square().sum((2, 3)).clamp(min=1e-12)).sum(0),
                warp=sums[:, orders:, orders * features :],
                coupling=curves[:, orders:].permute(3, 2, 0, 1).flatten(2).flatten(0, 1),
                cells=group.tensor(group.seen.sum((0, 1))).to(basis.dtype),
                records=present.any(-1).sum().to(basis.dtype),
                visits=present.sum().to(basis.dtype),
                covariates=counts.flatten() @ context.covariates[group.positions.flatten()] ** 2,
            )
        )
        parts = [Moments(*(torch.stack(part).sum(0) for part in zip(*parts, strict=True)))]
    return parts[0]


def _by_feature(group: RecordGroup, precision: Tensor, basis: Tensor, design: Tensor) -> Tensor:
    """[p, M + K, p·M + K] for each feature's cells, their `basis` and `design` times P.

    On the right are every feature's basis [n, J, M], and the feature's own design [n, m, K].
    """
    features = group.seen.shape[2]
    by_visit = group.unpack(precision).permute(0, 3, 2, 1).flatten(1, 2)
    across = (by_visit @ basis).view(-1, features * basis.shape[2])
    own = (precision * (group.features[:, :, None] == group.features[:, None])) @ design
    left = torch.cat([basis.take_along_dim(group.steps[..., None], dim=1), design], dim=2)
    kinds = np.where(group.used, group.places % features, features).ravel()
    order, counts = np.argsort(kinds, kind="stable"), np.bincount(kinds, minlength=features)
    sums = []
    for slots in group.tensor(order).split(counts.tolist())[:features]:
        rows = left.flatten(0, 1).index_select(0, slots).T
        sums.append(
            torch.cat(
                [rows @ part.index_select(0, slots) for part in (across, own.flatten(0, 1))], 1
            )
        )
    return torch.stack(sums)


def _diagonal(parameter: Tensor, information: Tensor) -> Tensor:
    return torch.diag_embed(information.expand_as(parameter).flatten(1))


def mean_information(summed: Moments, classes: int) -> dict[str, Tensor]:
    """Information about the mean's curves."""
    size, power = EFFECT_ORDERS * len(summed.cells), summed.covariates / summed.cells.sum()
    return {
        "trend": summed.curve[None],
        "effects": power[:, None, None] * summed.curve[:size, :size],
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
