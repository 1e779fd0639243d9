"""The batches of the flow of forecasts, and its error on held-out subjects."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Ints
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.fit.samplers import Subjects, seeded, uniform_visits
from pfm_lightning.forecast.fitting.cases import KINDS, Cases, Examples
from pfm_lightning.forecast.model.network import Cells, Forecaster
from pfm_lightning.forecast.model.quantiles import values_at

_LEVELS, _HELD_OUT_CELLS, _CASES_A_VISIT, _CASES_AT_ONCE, _OUTLYING = 8, 30_000, 3, 96, 3.0
# Half as many as a prediction takes, which moves the gain by less than would prolong training.
_SOLVER_STEPS = 4
# Going half of the way keeps three quarters of a real gain, and a quarter of the noise.
STRENGTHS = 0.0, 0.5, 1.0


def _measured(weights: Tensor) -> Tensor | None:
    """[E, K] cells that hold all the measured ones of `weights` [E, p, B], if many are empty."""
    flat = weights.flatten(1)
    count = max(int((flat > 0).sum(1).max()), 1)
    return flat.topk(count, sorted=False).indices if count < 0.8 * flat.shape[1] else None


def _picked(cells: Tensor, chosen: Tensor | None) -> Tensor:
    """[E, 1, K] of `cells` [E, p, B]."""
    flat = cells.flatten(1)
    return (flat if chosen is None else flat.gather(1, chosen))[:, None]


class Predictions(NamedTuple):
    """B hidden visits for each of E copies of the network, which come first in every array.

    Attributes:
        descriptors: [E, p, ·, B] what the known visits and the law say of each feature.
        told: [E, ·, B] the time and the covariates.
        scores: [E, p, B] the hidden values, as normal scores under the law's prediction.
        weights: [E, p, B] that prediction's width, as in the CRPS; 0 for an empty cell.
        noise: [E, p, B] standard normals, from which the flow starts.
        u: [E, 1, B] how far along the path.
    """

    descriptors: Tensor
    told: Tensor
    scores: Tensor
    weights: Tensor
    noise: Tensor
    u: Tensor

    def to(self, device: torch.device) -> "Predictions":
        return Predictions(*(part.to(device) for part in self))


def standardised(network: Forecaster, batch: Predictions) -> tuple[Cells, Tensor, Predictions]:
    """The measured cells as the network reads them, and the misfit of their shift and scale.

    In the batch that it returns, each array has those cells as [E, 1, K], and the scores are what
    the shift and the scale leave for the flow.
    """
    chosen = _measured(batch.weights)
    cells = network.cells(batch.descriptors, batch.told, chosen)
    scores, weight, noise, u = (_picked(x.expand_as(batch.weights), chosen) for x in batch[2:])
    rest = (scores - cells.shift) / cells.scale
    misfit = (
        torch.nn.functional.huber_loss(rest, 0 * rest.detach(), "none", _OUTLYING)
        + cells.scale.log()
    )
    weight = weight * cells.scale.detach() / batch.weights.shape[2]
    left = batch._replace(scores=rest.detach().clamp(-6, 6), weights=weight, noise=noise, u=u)
    return cells, (weight * misfit).sum(), left


class Errors(NamedTuple):
    """[3, n, p] sums of the CRPS by subject and feature, at each of the flow's `STRENGTHS`."""

    sums: Tensor

    @property
    def strengths(self) -> Tensor:
        """[p] the best one overall, and none for the features that it does not improve."""
        totals = self.sums.sum(1)
        best = int(totals.sum(1).argmin())
        return STRENGTHS[best] * (totals[best] < totals[0]).to(totals)

    @property
    def gain(self) -> tuple[float, float]:
        """The share of the law's CRPS that the flow saves, and its standard error."""
        before, *others = self.sums.sum(2)
        after, total = (
            min(others, key=lambda errors: float(errors.sum())),
            before.sum().clamp(min=1e-12),
        )
        share = 1 - after.sum() / total
        return float(share), float(((1 - share) * before - after).norm() / total)


class HeldOut:
    """Fixed cuts of the subjects that each copy never trains on. Each process has its share."""

    def __init__(self, cases: Cases, folds: list[Ints], group: ProcessGroup) -> None:
        self.cases, self.group, panel, tensor = cases, group, cases.panel, cases.fitted.tensor
        cells_a_visit = max(panel.cell_counts.sum() / len(panel.times), 1)
        fewest = min(panel.counts[fold].sum() for fold in folds)
        size = max(
            int(min(_HELD_OUT_CELLS / cells_a_visit / len(folds), _CASES_A_VISIT * fewest)),
            group.size,
        )
        drawn, generator = [], seeded(0)
        for fold in folds:
            subjects, places = uniform_visits(Subjects(panel, fold), size, 1, generator)
            drawn.append(panel.offsets[fold[subjects]] + places.numpy())
        share, self._parts = group.share(size), []
        uniform = torch.rand(panel.values.shape[1], size, generator=generator).numpy()
        for rows in np.array_split(share, len(share) // _CASES_AT_ONCE + 1):
            luck = tensor(rows) % KINDS, tensor(uniform[:, rows])
            each = [cases.examples(tensor(visits[rows]), *luck) for visits in drawn]
            owners = tensor(panel.owners[np.stack(drawn)[:, rows]])
            self._parts.append((Examples(*map(torch.stack, zip(*each, strict=True))), owners))

    @torch.no_grad()
    def errors(self, network: Forecaster) -> Errors:
        """By the pinball loss at even levels, in standard deviations of the user's units."""
        device, features = network.kept.device, len(network.kept)
        levels = (torch.arange(_LEVELS, device=device) + 0.5) / _LEVELS
        normals, sums = (
            torch.special.ndtri(levels),
            torch.zeros(len(STRENGTHS), len(self.cases.panel), features, device=device),
        )
        for examples, owners in self._parts:
            chosen, shape = _measured(examples.weights), (*examples.scores.shape, _LEVELS)
            cells = network.cells(examples.descriptors, examples.told, chosen)
            after = network.reshaped(cells, normals, _SOLVER_STEPS)
            if chosen is not None:
                whole = normals.expand(shape).flatten(1, 2)
                after = whole.scatter(1, chosen[..., None].expand_as(after), after)
            tried = [torch.lerp(normals, after.view(shape), each) for each in STRENGTHS]
            scores = torch.cat([examples.scores[..., None], *tried], -1)
            values = self.cases.in_units(
                values_at(examples.quantiles.mT, scores).transpose(0, 1).contiguous()
            )
            misses = (values[..., :1] - values[..., 1:]).unflatten(-1, (-1, _LEVELS))
            each = (2 * misses * (levels - (misses < 0).float())).mean(-1)
            each = each * (examples.weights > 0).transpose(0, 1)[..., None]
            sums.index_add_(1, owners.flatten(), each.flatten(1, 2).permute(2, 1, 0))
        return Errors(self.group.total(sums).double())
