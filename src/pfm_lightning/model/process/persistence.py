"""Expectation propagation underrates records that stay beyond one threshold, such as all "no".

So it finds yes/no features less persistent than they are. One Newton step mends that.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from pfm_lightning.model.observation.sites import propagate, shortfall
from pfm_lightning.model.process import dense
from pfm_lightning.model.process.dense import RecordGroup
from pfm_lightning.model.process.gaussian import KernelTerms, StructuredKernel
from pfm_lightning.model.process.likelihood_fit import Sample

_STEP, _LONGEST_MOVE = 0.5, 1.0
_LEAST_OPEN_SHARE = 0.3


@torch.no_grad()
def mend_persistence(kernel: StructuredKernel, sample: Sample, ends: Tensor) -> None:
    """Move variance from the noise to the curves. `ends` [2, N, p] are the centred cells'."""
    terms, seen = kernel.terms(sample.context), ~sample.values.isnan()
    cells = sample.total(seen.sum(0)).clamp(min=1)
    open_ended = sample.total((seen & ends.isinf().any(0)).sum(0)) / cells
    noise = (terms.gains[:, 2:] * terms.scale) ** 2 * terms.mixers[2].diagonal()
    shares = sample.total((noise / terms.marginal().diagonal(dim1=1, dim2=2) * seen).sum(0)) / cells
    moves = torch.zeros_like(shares)
    for feature in (open_ended > _LEAST_OPEN_SHARE).nonzero().flatten().tolist():
        own = slice(feature, feature + 1)
        groups = [RecordGroup(group.visits, group.seen[..., own]) for group in sample.groups]
        tried = [
            _scores(_alone(terms, own, *_factors(shares[feature], move)), groups, ends[..., own])
            for move in shares.new_tensor([-_STEP, 0, _STEP])
        ]
        before, here, after = sample.total(torch.stack(tried))
        curvature = ((2 * here - before - after).sum() / _STEP**2).clamp(min=0) + 1
        moves[feature] = (after - before)[1] / (2 * _STEP) / curvature
    if moves.any():
        kernel.rescale(*_factors(shares, moves.nan_to_num().clamp(-_LONGEST_MOVE, _LONGEST_MOVE)))


def _factors(share: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
    """On the variances of curve and noise, to add `move` to the log-odds of the noise's `share`."""
    curve = 1 / (1 + share * move.expm1())
    return curve, curve * move.exp()


def _alone(terms: KernelTerms, own: slice, curve: Tensor, noise: Tensor) -> KernelTerms:
    """One feature's terms, with those variances multiplied."""
    return terms._replace(
        factors=terms.factors[:, own] * curve.sqrt(),
        scale=terms.scale[:, own],
        mixers=terms.mixers[:, own, own] * torch.stack([curve, curve, noise])[:, None, None],
        blur=terms.blur[:, own],
    )


def _scores(terms: KernelTerms, groups: Sequence[RecordGroup], ends: Tensor) -> Tensor:
    """[2] the log-likelihood by the sites, and what it falls short by."""
    total = ends.new_zeros(2)
    for group in groups:
        lower, upper = torch.where(group.seen, ends[:, group.visits], 0)
        sites, scale = propagate(lower, upper, partial(dense.precisions, terms, group)), terms.scale
        residuals, blur = torch.zeros(2, *scale.shape).to(scale)
        places, present = group.visits[group.seen[..., 0]], group.seen[..., 0]
        residuals[places], blur[places] = sites.values[present], sites.blur[present]
        total[0] += dense.log_likelihood(terms._replace(blur=blur), residuals, group)
        total[0] += sites.log_weights.sum()
        scale = scale[group.visits]
        precision = dense.precision(terms, sites.blur, group) / (scale * scale.mT)
        total[1] += shortfall(lower, upper, sites, precision).sum()
    return total
