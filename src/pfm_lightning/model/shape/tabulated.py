"""Flows of single scores as tables, which can be integrated against any Gaussian in closed form.

N(0, 1) is a mixture of narrow normals, and a smooth flow takes each of them to nearly a normal
again. So a score's density q is a mixture too. Shapes: k scores, C components, S draws.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from pfm_lightning.model.network import NetworkStack
from pfm_lightning.model.shape.field import Path
from pfm_lightning.model.shape.transport import push_together

_PIECES, _STEP, _WIDTH = 21, 0.42, 0.3
COMPONENTS, _QUANTILES_A_COMPONENT = _PIECES + 1, 25
# The last component is N(0, 1) itself, so that no subject is much less likely than without a flow.
GAUSSIAN_SHARE = 0.002
# Against a standard normal, a flow's heavy tail would give a few draws all the weight.
_WIDER = 1.2
# Few enough for a CPU's cache.
_DRAWS_AT_ONCE = 24_000


def _centres(like: Tensor) -> Tensor:
    return _STEP * (torch.arange(_PIECES, dtype=like.dtype, device=like.device) - _PIECES // 2)


def log_shares(like: Tensor) -> Tensor:
    pieces = (-(_centres(like) ** 2) / (2 * (1 - _WIDTH**2))).softmax(0) * (1 - GAUSSIAN_SHARE)
    return torch.cat([pieces, pieces.new_full((1,), GAUSSIAN_SHARE)]).log()


def tabulate(networks: NetworkStack, path: Path, steps: int) -> Tensor:
    """[E, 2, C] the means and variances of the components, for each of E fields of one score."""
    centres = _centres(next(networks.parameters()))
    points = torch.cat([centres - _WIDTH, centres + _WIDTH]).expand(len(networks), 1, -1)
    below, above = push_together(networks, points, path, steps)[:, 0].double().chunk(2, dim=1)
    table = torch.stack([(above + below) / 2, ((above - below) / 2).square() + 1e-6], dim=1)
    return torch.cat([table, table.new_tensor([[0.0], [1.0]]).expand(len(table), -1, -1)], dim=2)


class Posterior(NamedTuple):
    """What n records say of their scores under the Gaussian process: [n, S or 1, k], [n, k, k]."""

    mean: Tensor
    covariance: Tensor

    def turned(self, rotation: Tensor) -> "Posterior":
        """The posterior of z·`rotation`."""
        return Posterior(self.mean @ rotation, rotation.T @ self.covariance @ rotation)


def _quadratics(variances: Tensor, tables: Tensor) -> tuple[Tensor, Tensor]:
    """Each component's part of log E[q/N] under N(mean, variance) is quadratic in the mean.

    From `variances` [n, k, 1], these are its coefficients [n, k, 3, C] and their common divisor.
    """
    centre, square = tables.unbind(-2)
    divisor = variances + square * (1 - variances)
    constant = log_shares(tables) - (divisor.log() + centre**2 * (1 - variances) / divisor) / 2
    return torch.stack([constant, centre / divisor, (square - 1) / (2 * divisor)], -2), divisor


def _powers(means: Tensor) -> Tensor:
    return torch.stack([torch.ones_like(means), means, means * means], dim=-1)


def separate_gains(posterior: Posterior, tables: Tensor) -> Tensor:
    """[n, k] what each score's flow alone adds to the log-likelihood of a record."""
    variances = posterior.covariance.diagonal(dim1=1, dim2=2).clamp(0, 1)
    parts = _powers(posterior.mean[:, 0])[..., None] * _quadratics(variances[..., None], tables)[0]
    return parts.sum(-2).logsumexp(-1)


def _widened(posterior: Posterior, flowing: int) -> tuple[Posterior, Tensor]:
    """The posterior had the first `flowing` scores a wider prior, and the evidence [n, 1] for that.

    Those scores are then divided by its standard deviation, which makes the prior standard again.
    """
    mean, covariance = posterior
    spreads = torch.ones_like(mean[0, 0])
    spreads[:flowing] = _WIDER
    relaxed = 1 - spreads**-2
    factors, pivots, _ = torch.linalg.lu_factor_ex(
        torch.ones_like(spreads).diag() - covariance * relaxed
    )
    solved = torch.linalg.lu_solve(factors, pivots, torch.cat([mean, covariance], dim=1).mT).mT
    log_volume = factors.diagonal(dim1=1, dim2=2).abs().log().sum(1, keepdim=True)
    evidence = ((mean * relaxed * solved[:, :1]).sum(-1) - log_volume) / 2 - spreads.log().sum()
    return Posterior(solved[:, :1] / spreads, solved[:, 1:] / spreads / spreads[:, None]), evidence


def weighted_draws(
    posterior: Posterior, tables: Tensor, flowing: list[int], normals: Tensor
) -> tuple[Tensor, Tensor]:
    """Draws [n, S, k] from the posterior times ∏ q/N, and their log-weights [n, S].

    Only the scores in `flowing` have a flow. Each is drawn exactly, given those before it and a
    wide normal for those after it. So the weights vary only as far as the scores are correlated,
    and their mean is E[∏ q/N]. `normals` is [n or 1, 2, k, S]. Single precision is enough.
    """
    return _weighted(posterior, tables, flowing, normals, draw_all=True)


def log_gain(posterior: Posterior, tables: Tensor, flowing: list[int], normals: Tensor) -> Tensor:
    """[n, 1] log E[∏ q/N], by the weights of `weighted_draws`."""
    log_weights = _weighted(posterior, tables, flowing, normals, draw_all=False)[1]
    return log_weights.logsumexp(1, keepdim=True) - math.log(log_weights.shape[1])


def _weighted(
    posterior: Posterior, tables: Tensor, flowing: list[int], normals: Tensor, draw_all: bool
) -> tuple[Tensor, Tensor]:
    count, rows = tables.shape[0], max(1, _DRAWS_AT_ONCE // normals.shape[-1])
    order = [*flowing, *(score for score in range(count) if score not in flowing)]
    ordered = Posterior(posterior.mean[..., order], posterior.covariance[:, order][:, :, order])
    (means, covariances), evidence = _widened(ordered, len(flowing))
    jitter = 1e-10 * torch.eye(count, dtype=tables.dtype, device=tables.device)
    roots = torch.linalg.cholesky_ex(covariances + jitter).L
    narrowed = (tables[flowing] / tables.new_tensor([[_WIDER], [_WIDER**2]])).float()
    noise = torch.stack([normals[:, 0], torch.special.ndtr(normals[:, 1])], dim=1).float()
    parts = (
        part.float().split(rows) for part in (means, roots, noise.expand(len(means), -1, -1, -1))
    )
    # The weights do not depend on the draw of the last score that has a flow.
    wanted = count if draw_all else len(flowing) - 1
    drawn = [_in_turn(m, r, z, narrowed, wanted) for m, r, z in zip(*parts, strict=True)]
    scores, log_weights = (torch.cat(part) for part in zip(*drawn, strict=True))
    if draw_all:
        scores[:, : len(flowing)] *= _WIDER
        scores = scores[:, [order.index(k) for k in range(count)]].to(normals)
    return scores.mT, (log_weights + evidence).to(normals)


def _in_turn(
    means: Tensor, root: Tensor, noise: Tensor, tables: Tensor, wanted: int
) -> tuple[Tensor, Tensor]:
    """Scores [n, k, S], the first `wanted` drawn one after another, and their log-weights.

    `noise` has normals, and uniform numbers that choose components. Those come first in the large
    arrays, and powers are of 2: both are several times as quick on a CPU.
    """
    scores, log_weights = means.mT, means.new_zeros(len(means), 1)
    variances = root.diagonal(dim1=1, dim2=2)[:, : len(tables), None].square().clamp(max=1)
    coefficients, divisors = _quadratics(variances, tables)
    coefficients = (coefficients / math.log(2)).permute(1, 2, 3, 0)[..., None].contiguous()
    for place in range(max(wanted, len(tables))):
        spread, step = root[:, place, place, None], noise[:, 0, place]
        if place < len(tables):
            mean, (constant, linear, square) = scores[:, place], coefficients[place]
            edges = (square * mean).add_(linear).mul_(mean).add_(constant)
            peak = edges.amax(0)
            for before, edge in pairwise(edges.sub_(peak).clamp_(min=-80).exp2_()):
                edge += before
            log_weights = log_weights + peak * math.log(2) + edges[-1].log()
            if place == wanted:
                break
            marks = noise[:, 1, place] * edges[-1]
            chosen = edges[:-1].expand(-1, *marks.shape).contiguous().lt_(marks).sum(0).long()
            centre, square = (column.take(chosen) for column in tables[place])
            divisor = divisors[:, place].gather(1, chosen)
            shift = spread * (centre + mean * (square - 1)) / divisor
            step = shift + step * (square / divisor).sqrt()
        scores = torch.addcmul(scores, step[:, None], root[:, :, place, None])
    return scores, log_weights.expand(-1, scores.shape[-1])


def resample(scores: Tensor, log_weights: Tensor, draws: int, normal: Tensor) -> Tensor:
    """[n, draws, k] of the weighted `scores`, evenly by weight from a start set by `normal` [n]."""
    edges = log_weights.softmax(1).cumsum(1)
    steps = torch.arange(draws, dtype=edges.dtype, device=edges.device)
    marks = ((steps + torch.special.ndtr(normal)[:, None]) / draws).expand(len(edges), -1)
    kept = torch.searchsorted(edges, marks.contiguous()).clamp(max=edges.shape[1] - 1)
    return scores.take_along_dim(kept[..., None], dim=1)


def flow_moves(gaussian: Tensor, tables: Tensor, flowing: list[int]) -> Tensor:
    """[n, k, S] the moves that turn standard normal scores into draws of their flows.

    A score keeps its quantile, as it does along the flow itself.
    """
    moves, shares = torch.zeros_like(gaussian), log_shares(tables).exp()
    steps = torch.linspace(-2, 2, _QUANTILES_A_COMPONENT).to(tables).sinh() * 1.7
    for score in flowing:
        centres, spreads = tables[score, 0], tables[score, 1].sqrt()
        points = (centres + steps[:, None] * spreads).flatten().sort().values
        below = torch.special.ndtr((points[:, None] - centres) / spreads) @ shares
        normals, z = torch.special.ndtri(below.clamp(1e-15, 1 - 1e-15)), gaussian[:, score]
        upper = torch.searchsorted(normals, z.contiguous()).clamp(1, len(points) - 1)
        along = (z - normals[upper - 1]) / (normals[upper] - normals[upper - 1]).clamp(min=1e-12)
        moves[:, score] = torch.lerp(points[upper - 1], points[upper], along.clamp(0, 1)) - z
    return moves
