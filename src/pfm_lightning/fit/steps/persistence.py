"""Expectation propagation underrates records that stay beyond one threshold, such as all "no".

So it finds yes/no features less persistent than they are. One Newton step mends that.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from pfm_lightning.fit.curves.minibatch import Minibatch, sites_of
from pfm_lightning.model.observation.sites import Sites, shortfall
from pfm_lightning.model.observation.warp import CellWarp
from pfm_lightning.model.process import dense
from pfm_lightning.model.process.gaussian import KernelParts
from pfm_lightning.model.process.record_groups import RecordGroups

_STEP, _LONGEST_MOVE = 0.5, 1.0
_LEAST_OPEN_SHARE = 0.3


@torch.no_grad()
def mend_persistence(batch: Minibatch, warp: CellWarp, total: Callable[[Tensor], Tensor]) -> None:
    """Move variance from the noise to the curves, as far as the records of `batch` call for."""
    (mean, parts), records = batch.model(), batch.records
    cells = total(batch.by_feature(torch.ones_like(mean))).clamp(min=1)
    open_ended = total(batch.by_feature((batch.coarse & ~batch.closed).to(mean))) / cells
    noise = (parts.gains[:, 2:] * parts.scale) ** 2 * parts.mixers[2].diagonal()
    shares = total(batch.by_feature(records.take(noise / parts.variances()))) / cells
    tables = [records.table(end - mean, len(noise)) for end in batch.ends(warp)]
    moves = torch.zeros_like(shares)
    for feature in (open_ended > _LEAST_OPEN_SHARE).nonzero().flatten().tolist():
        alone = records.of_feature(feature)
        ends = torch.where(alone.used, torch.stack([alone.take(table) for table in tables]), 0)
        tried = [
            _scores(_scaled(parts, *_factors(shares[feature], move)), alone, ends)
            for move in shares.new_tensor([-_STEP, 0, _STEP])
        ]
        before, here, after = total(torch.stack(tried))
        curvature = ((2 * here - before - after).sum() / _STEP**2).clamp(min=0) + 1
        moves[feature] = (after - before)[1] / (2 * _STEP) / curvature
    if moves.any():
        moves = moves.nan_to_num().clamp(-_LONGEST_MOVE, _LONGEST_MOVE)
        batch.process.kernel.rescale(*_factors(shares, moves))


def _factors(share: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
    """On the variances of curve and noise, to add `move` to the log-odds of the noise's `share`."""
    curve = 1 / (1 + share * move.expm1())
    return curve, curve * move.exp()


def _scaled(parts: KernelParts, curve: Tensor, noise: Tensor) -> KernelParts:
    mixers = parts.mixers * torch.stack([curve, curve, noise])[:, None, None]
    return parts._replace(factors=parts.factors * curve.sqrt(), mixers=mixers)


def _scores(parts: KernelParts, records: RecordGroups, ends: Tensor) -> Tensor:
    """[2] the log-likelihood by the sites, and what it falls short by."""
    sites, missed = sites_of(parts, records, ends), ends.new_zeros(())
    pairs = zip(dense.covariances(parts, records), records.split(*ends, *sites), strict=True)
    for (_, covariance, scale), (_, (lower, upper, *fields)) in pairs:
        missed += shortfall(
            covariance * scale[..., None] * scale[:, None], lower, upper, Sites(*fields)
        ).sum()
    gaussian = dense.log_likelihood(parts, records, sites.values, sites.variances).sum()
    return torch.stack([gaussian + sites.log_weights.sum(), missed])
