"""Each cell's own distribution on a law's scale, as a mixture of normals.

Shapes: N visits, p features, and A components.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from pfm_lightning.model.laws.interface import Records, Visits
from pfm_lightning.model.laws.subject import SubjectLaw
from pfm_lightning.model.process.layout import Layout
from pfm_lightning.model.shape.mixture import Components

_NEIGHBOURS, _MOST_STEPS, _TOLERANCE, _LEAST_VARIANCE = 2, 60, 1e-5, 1e-12


class Marginals(NamedTuple):
    """[N, p, A] each. The weights, whose `logs` these are, need not add up to 1."""

    logs: Tensor
    means: Tensor
    spreads: Tensor

    @classmethod
    def joined(cls, parts: Sequence[Self], logs: Sequence[Tensor | float] | None = None) -> Self:
        """The mixture of `parts`: by their own weights, or with shares of these `logs`."""
        if logs is not None:
            pairs = zip(parts, logs, strict=True)
            parts = [part._replace(logs=part.logs.log_softmax(-1) + log) for part, log in pairs]
        return cls(*(torch.cat(arrays, -1) for arrays in zip(*parts, strict=True)))

    @classmethod
    def of_draws(cls, draws: Tensor) -> Self:
        """Each of the `draws` [N, p, S] is as wide as its neighbours are far. One more component is
        as wide as all of them, for values beyond the last."""
        means, (spread, centre) = draws.sort().values, torch.std_mean(draws, -1, keepdim=True)
        padded = torch.nn.functional.pad(means, (_NEIGHBOURS,) * 2, "replicate")
        widths = (padded[..., 2 * _NEIGHBOURS :] - padded[..., : -2 * _NEIGHBOURS]) / _NEIGHBOURS
        means, spreads = torch.cat([means, centre], -1), torch.cat([widths / 2, spread], -1)
        return cls(torch.zeros_like(means), means, spreads.clamp(min=_LEAST_VARIANCE**0.5))

    def log_tails(self, values: Tensor) -> Tensor:
        """[2, N, p] the log-probabilities below and above `values` [N, p]."""
        scores, logs = (values[..., None] - self.means) / self.spreads, self.logs.log_softmax(-1)
        return torch.stack([(logs + log_ndtr(side * scores)).logsumexp(-1) for side in (1, -1)])

    def quantile(self, level: float) -> Tensor:
        """[N, p], by Newton's method inside a bracket."""
        weights, score = self.logs.softmax(-1), float(torch.special.ndtri(torch.tensor(level)))
        low, high = (self.means + score * self.spreads).aminmax(dim=-1)
        centre = (weights * self.means).sum(-1)
        variance = (weights * ((self.means - centre[..., None]) ** 2 + self.spreads**2)).sum(-1)
        found = (centre + score * variance.sqrt()).clamp(low, high)
        for _ in range(_MOST_STEPS):
            scores = (found[..., None] - self.means) / self.spreads
            excess = (weights * ndtr(scores)).sum(-1) - level
            if (settled := excess.abs() < _TOLERANCE * min(level, 1 - level)).all():
                break
            density = (weights / self.spreads * (-(scores**2) / 2).exp()).sum(-1)
            low, high = found.where(excess < 0, low), found.where(excess > 0, high)
            step = found - excess * math.sqrt(2 * math.pi) / density
            found = found.where(settled, step.where((low < step) & (step < high), (low + high) / 2))
        return found


def of_new_subjects(law: SubjectLaw, visits: Visits, logs: Tensor, count: int) -> Marginals:
    """At J times, over n subjects with log-weights `logs` [n], in about `count` components."""
    (mean, usual), parts = law.before_flow(visits), []
    for share, sizes in zip(law.shares, law.sizes, strict=True):
        space, scores = law.model.resized(usual, sizes), None
        links = law.links(visits.label, space, sizes)
        if law.flow is not None:
            scores = law.flow.components(*law.whose(visits), math.ceil(count * share / len(mean)))
        found = _through(scores, links, mean[:, :, 0], space.variances() - links.square().sum(-1))
        found = found._replace(logs=found.logs + math.log(share) + logs[:, None, None, None])
        parts.append(Marginals(*(part.permute(1, 2, 0, 3).flatten(2) for part in found)))
    return Marginals.joined(parts)


def given_records(law: SubjectLaw, records: Records, wanted: np.ndarray) -> Marginals:
    """At the one visit of each record that is `wanted` [n, J]."""
    visits, count, parts = records.visits, law.count, []
    cells = Layout(wanted[..., None].repeat(records.seen.shape[2], 2), records.values.device)
    for joint in law.joints(records, None, cells):
        posterior, across = joint.scores(count), joint.covariance[:, :count, count:]
        slopes = torch.linalg.solve_ex(posterior.covariance, across).result
        mean = visits.at(law.before_flow(visits)[0], wanted) + joint.mean[:, count:].mT
        variance = joint.covariance.diagonal(dim1=1, dim2=2)[:, count:] - (slopes * across).sum(1)
        scores = None if law.flow is None else law.flow.given(posterior, *law.whose(visits))
        found = _through(
            scores, slopes.mT[:, None], mean - posterior.mean @ slopes, variance[:, None]
        )
        logs, means, spreads = (part[:, 0] for part in found)
        parts.append(Marginals(logs + joint.log_weight[..., None], means, spreads))
    return Marginals.joined(parts)


def _through(scores: Components | None, slopes: Tensor, mean: Tensor, rest: Tensor) -> Marginals:
    """[n, J, p, A] of `mean` + `slopes` [n, J, p, k]·`scores`, plus noise of variance `rest`."""
    means, variances = mean[..., None], rest[..., None]
    logs = torch.zeros_like(means)
    if scores is not None:
        logs = scores.logs.T[:, None, None]
        means = means + slopes @ scores.means.permute(2, 1, 0)[:, None]
        covariances = scores.covariances.reshape(len(scores.logs), slopes.shape[-1] ** 2, -1)
        products = (slopes[..., None] * slopes[..., None, :]).flatten(3)
        variances = variances + products @ covariances.permute(2, 1, 0)[:, None]
    return Marginals(*torch.broadcast_tensors(logs, means, variances.clamp(_LEAST_VARIANCE).sqrt()))
