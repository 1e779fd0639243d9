"""Approximate Fisher information of the Gaussian process, curve by curve.

It serves twice: as the optimiser's preconditioner, without which nearly noise-free data take
thousands of iterations, and as the error bars from which each curve's smoothness is judged.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.model.process import dense
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.gaussian import StructuredKernel
from pfm_lightning.model.process.record_groups import RecordGroup, RecordGroups
from pfm_lightning.model.terms.interface import Term
from pfm_lightning.parallel import added_up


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
    squares: Tensor  # [·, p] of the columns of the kernel's terms, over each feature's cells


def moments(
    kernel: StructuredKernel,
    effects: Sequence[Term],
    records: RecordGroups,
    context: Context,
    warp_design: Tensor,
    site_var: Tensor | float = 0.0,
) -> list[Tensor]:
    """The information about each of the mean's `effects`, and then the fields of `Moments`.

    `warp_design` [S, K] is the warped values' derivative.
    """
    basis = kernel.basis(context.times)
    parts, designs = kernel.parts(context, basis), [t.expanded(context, basis) for t in effects]
    spreads = torch.cat([t.expanded(context, basis).flatten(1) for t in kernel.terms.used], 1) ** 2

    def of_group(
        group: RecordGroup, covariance: Tensor, scale: Tensor, warp: Tensor
    ) -> list[Tensor]:
        precision, lagged = dense.invert(covariance, group)[0], parts.weights(group.positions)
        mixer = group.contract(precision, lagged, parts.mixers)[1].sum(0)
        precision = precision.div_(scale[:, None]).div_(scale[..., None])
        by_visit, summed = group.unpack(precision).permute(0, 3, 2, 1), _by_feature(group)

        def about(design: Tensor) -> tuple[Tensor, Tensor]:
            """For curves [N, C, M]: P times them [n, m, C, M·p], and their information."""
            design = design[group.positions]
            across = torch.einsum("nsaj,njcm->nscma", by_visit, design).flatten(3)
            slots = design.take_along_dim(group.steps[..., None, None], dim=1)
            return across, summed(slots, across).permute(1, 2, 0, 3).flatten(1, 2)

        across, curve = about(basis[:, None])
        weighted = (precision * (group.features[:, :, None] == group.features[:, None])) @ warp
        seen = group.tensor(group.seen).to(basis.dtype)
        present = seen.amax(2)
        lagged = lagged * (present[:, :, None] * present[:, None])[:, None]
        trace = lagged.diagonal(dim1=2, dim2=3).sum(-1)
        found = Moments(
            curve=curve[0],
            mixer=mixer,
            independent=(trace**2 / lagged.square().sum((2, 3)).clamp(min=1e-12)).sum(0),
            warp=summed(warp[:, :, None], weighted[:, :, None])[:, 0],
            coupling=summed(warp[:, :, None], across)[:, 0].flatten(0, 1).T,
            cells=seen.sum((0, 1)),
            records=present.amax(1).sum(),
            visits=present.sum(),
            squares=spreads[group.positions.flatten()].T @ seen.flatten(0, 1),
        )
        return [*(about(design)[1] for design in designs), *found]

    pairs = zip(
        dense.covariances(parts, records, site_var), records.split(warp_design), strict=True
    )
    return added_up(of_group(*args, warp) for args, (_, (warp,)) in pairs)


def _by_feature(group: RecordGroup) -> Callable[[Tensor, Tensor], Tensor]:
    """From [n, m, C, L] and [n, m, C, R] to the products [p, C, L, R] over a feature's cells."""
    features = group.seen.shape[2]
    kinds = np.where(group.used, group.places % features, features).ravel()
    order, counts = np.argsort(kinds, kind="stable"), np.bincount(kinds, minlength=features)
    slots = group.tensor(order).split(counts.tolist())[:features]

    def summed(left: Tensor, right: Tensor) -> Tensor:
        left, right = left.flatten(0, 1), right.flatten(0, 1)
        return torch.stack(
            [left[rows].permute(1, 2, 0) @ right[rows].transpose(0, 1) for rows in slots]
        )

    return summed


def _diagonal(parameter: Tensor, information: Tensor) -> Tensor:
    return torch.diag_embed(information.expand_as(parameter).flatten(1))


def of_kernel(kernel: StructuredKernel, summed: Moments) -> dict[str, Tensor]:
    """Information [curves, size, size] about each parameter of the kernel."""
    features = len(summed.cells)
    # A loading is a mean curve times a subject's score, known only as well as this.
    loadings = kernel.loadings.flatten(1)
    curve = summed.curve[: loadings.shape[1], : loadings.shape[1]]
    reliability = (((loadings @ curve) * loadings).sum(1) / summed.records).clamp(0.05, 1)
    columns, variances = kernel.columns(), kernel.variances()
    explained = ((columns @ summed.mixer) * columns).sum(-1)
    share = (explained / summed.independent[:, None]).clamp(0.05, 1)
    unique = variances * summed.mixer.diagonal(dim1=1, dim2=2)
    # Information about the log of each term's size.
    size = (unique.sum(1) + explained.sum(1)) ** 2 / (2 * summed.independent * features)
    found = {
        "loadings": reliability[:, None, None] * curve,
        "mixing": (share[..., None, None] * summed.mixer[:, None]).flatten(0, 1),
        "log_variances": torch.diag_embed(unique**2 / (2 * summed.independent[:, None]) + 1),
        "log_lengths": _diagonal(kernel.log_lengths, size[:2, None, None] + 1),
        "log_rate": _diagonal(kernel.log_rate, size[:2].sum() + 1),
        "class_loading": _diagonal(kernel.class_loading, 2 * summed.records * reliability**2),
    }
    shapes = [term.coefficients.shape[:2] for term in kernel.terms.used]
    squares = summed.squares.split([shape.numel() for shape in shapes])
    for term, shape, entries in zip(kernel.terms.used, shapes, squares, strict=True):
        if term.target == "log_noise":
            entries = (2 * size[2] + 1) * entries.sum(1, keepdim=True) / summed.cells.sum()
        elif term.target == "log_spread":
            entries = 2 * entries
        found[term.name] = _diagonal(term.coefficients, entries.unflatten(0, shape))
    return found
