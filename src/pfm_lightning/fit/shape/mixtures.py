"""Maximum likelihood for mixtures of Gaussians over scores, by EM.

Shapes are those of `model.shape.mixture`. The R blocks are fitted side by side, each by itself.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtrc
from torch import Tensor
from torch.nn.functional import one_hot, pad

from pfm_lightning.model.shape.mixture import Components, Evidence, Mixture, chunks_of
from pfm_lightning.model.shape.tabulated import Posterior

_LLOYD_STEPS, _LEAST_VARIANCE = 10, 1e-4
# The share of a score's variance that records must explain. Others would only add noise.
_LEAST_EXPLAINED = 0.025
# The precision of a log-odds ratio for one standard deviation, and the most that a step moves it.
_GATE_PRECISION, _LONGEST_STEP = 0.1, 2.0
_FALSE_ALARMS, _MOST_COLUMNS, _SUBJECTS_A_COLUMN, _DEGREE = 0.02, 6, 30, 4


class Pooling(NamedTuple):
    """How many subjects' worth of all components' covariance, and of their slopes, each one has."""

    covariances: float = 0.3
    slopes: float = 10.0


def informed(posterior: Posterior) -> Tensor:
    """[k, ·] picks the scores that the records say something of; at least one."""
    explained = 1 - posterior.covariance.diagonal(dim1=1, dim2=2).mean(0)
    kept = explained >= explained.max().clamp(max=_LEAST_EXPLAINED)
    return torch.ones_like(explained).diag()[:, kept]


def seeded_mixture(
    evidence: Evidence, design: Tensor, blocks: int, size: int, generator: torch.Generator
) -> Mixture:
    """A start from k-means++ on the records' expected scores."""
    points = evidence.mean.T.expand(blocks, -1, -1)
    waits = torch.empty(size, *points.shape[:2], dtype=points.dtype)
    distances, centres = torch.ones_like(points[..., 0]), points[:, :0]
    for wait in waits.exponential_(generator=generator).to(points.device):
        new = points.take_along_dim((distances**2 / wait).argmax(1)[:, None, None], dim=1)
        centres = torch.cat([centres, new], dim=1)
        distances = torch.cdist(points, centres).amin(2)
    for _ in range(_LLOYD_STEPS):
        members = one_hot(torch.cdist(points, centres).argmin(2), size).mT.to(points)
        centres = members @ points / (members.sum(2, keepdim=True) + 1e-9)
    identity = torch.eye(len(evidence.mean)).to(points)
    errors = torch.linalg.inv(evidence.precision.permute(2, 0, 1) + identity)
    within = (members @ errors.flatten(1)).unflatten(2, identity.shape)
    gates = pad((members.sum(2, keepdim=True) + 0.5).log(), (0, len(design) - 1))
    return _maximised(gates, members, evidence.mean, within, design, Pooling())


def climbed(
    mixture: Mixture, imputations: Sequence[Evidence], design: Tensor, steps: int, pooling: Pooling
) -> Mixture:
    """After `steps` of EM on whole records, which dropout on seen values does not bias."""
    shape = mixture.gates.shape[:2]
    chunks = chunks_of(design.shape[1], shape.numel() * math.isqrt(len(imputations)))
    single = [Evidence(*(part.float() for part in each)) for each in imputations]
    taken = [[each.take(rows) for each in single] for rows in chunks]
    for _ in range(steps):
        found, prior = [], Components(*(part.float() for part in mixture.at(design)))
        for rows, evidence in zip(chunks, taken, strict=True):
            given = prior.take(rows).given_any(evidence)
            logs, means, errors = (part.unflatten(0, shape) for part in given)
            members = logs.softmax(1)
            found.append((members, means, errors.mul_(members[:, :, None, None]).sum(-1, True)))
        members, means, within = (torch.cat(part, -1).double() for part in zip(*found, strict=True))
        mixture = _maximised(mixture.gates, members, means, within.sum(-1), design, pooling)
    return mixture


def predictive(mixture: Mixture, design: Tensor) -> Mixture:
    """For new subjects: a component of few is wider, since its own estimates are off."""
    counts = (mixture.gates @ design).softmax(1).sum(-1)[..., None, None].clamp(min=1)
    factors = 1 + mixture.covariances.shape[-1] / counts
    return mixture._replace(covariances=mixture.covariances * factors)


def _maximised(
    gates: Tensor, members: Tensor, scores: Tensor, within: Tensor, design: Tensor, pooling: Pooling
) -> Mixture:
    """From `members` [R, C, n], their `scores` [..., k, n], and the sum of those's covariances."""
    counts, weights = members.sum(-1)[..., None, None] + 1e-9, members[:, :, None]
    centres = (weights * scores).sum(-1, keepdim=True) / counts
    means, residuals = centres, scores - centres
    if len(design) > 1:
        typical = (weights * design[1:]).sum(-1, keepdim=True) / counts
        columns, identity = design[1:] - typical, torch.eye(len(design) - 1).to(design)
        gram, cross = (x @ (weights * columns).mT for x in (columns, residuals))
        shared = torch.linalg.solve(gram.sum(1) + identity, cross.sum(1), left=False)[:, None]
        gram, cross = gram + pooling.slopes * identity, cross + pooling.slopes * shared
        slopes = torch.linalg.solve(gram, cross, left=False)
        means = torch.cat([centres - slopes @ typical, slopes], dim=-1)
        residuals = residuals - slopes @ columns
    scatter = within + residuals @ (weights * residuals).mT
    pooled = scatter.sum(1, keepdim=True) / members.shape[-1]
    covariances = (scatter + pooling.covariances * pooled) / (counts + pooling.covariances)
    floor = _LEAST_VARIANCE * torch.eye(covariances.shape[-1]).to(covariances)
    return Mixture(
        _gates(gates, members, design), means, (covariances + covariances.mT) / 2 + floor
    )


def _gates(gates: Tensor, members: Tensor, design: Tensor) -> Tensor:
    """A Newton step of the multinomial regression. Each component has half a subject more."""
    size, columns = gates.shape[1:]
    if columns == 1:
        return (members.sum(-1, keepdim=True) + 0.5).log()
    shares, extra = (gates @ design).softmax(1), 0.5 / members.shape[-1]
    ridge = pad(design.new_full((columns - 1,), _GATE_PRECISION), (1, 0), value=1e-6)
    gradient = ((members + extra) / (1 + size * extra) - shares) @ design.T - ridge * gates
    weighted = shares[:, :, None] * design
    blocks = torch.einsum("ce,rcab->rcaeb", torch.eye(size).to(design), weighted @ design.T)
    flat = weighted.flatten(1, 2)
    information = blocks.flatten(3).flatten(1, 2) - flat @ flat.mT + ridge.repeat(size).diag()
    move = torch.linalg.solve(information, gradient.flatten(1)).view_as(gates)
    return gates + move / (move.abs().amax((1, 2), keepdim=True) / _LONGEST_STEP).clamp(min=1)


def telling_columns(evidence: Evidence, inputs: Tensor) -> Tensor:
    """The places of those `inputs` [n, ·] that the shape of the scores depends on.

    Each in turn is the one that a polynomial in two expected scores explains most clearly.
    """
    scores, columns, chosen = evidence.mean.cpu().numpy(), inputs.cpu().numpy(), list[int]()
    # Squashed, so that no single subject decides.
    scores, count = np.tanh(scores / (3 * scores.std(1, keepdims=True) + 1e-12)), len(columns)
    degrees = [(a, b) for a in range(_DEGREE + 1) for b in range(_DEGREE + 1 - a)][1:]
    pairs = list(combinations(scores, 2)) or [(scores[0], scores[0])]
    powers = [np.column_stack([x**a * y**b for a, b in degrees]) for x, y in pairs]
    while len(chosen) < min(_MOST_COLUMNS, count // _SUBJECTS_A_COLUMN, columns.shape[1]):
        known = np.column_stack([np.ones(count), columns[:, chosen]])
        rest = _residuals(columns, known)
        left = [np.square(_residuals(rest, np.hstack([known, poly]))).sum(0) for poly in powers]
        explained = 1 - (np.min(left, axis=0) + 1e-6) / (np.square(rest).sum(0) + 1e-6)
        chance = chdtrc(len(degrees), count * max(explained.max(), 0))
        if chance * len(pairs) * columns.shape[1] > _FALSE_ALARMS:
            break
        chosen.append(int(explained.argmax()))
    return inputs.new_tensor(sorted(chosen))


def _residuals(values: np.ndarray, design: np.ndarray) -> np.ndarray:
    return np.asarray(values - design @ np.linalg.lstsq(design, values, rcond=1e-6)[0])


def mean_and_error(gains: Tensor) -> tuple[float, float]:
    """Of held-out subjects' `gains` in log-likelihood."""
    return float(gains.mean()), float(gains.std()) / math.sqrt(len(gains))
