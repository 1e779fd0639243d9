"""The flow that reshapes a prediction's normal score, given what is known of the subject.

One network reads the whole record. A second, which all features share, gives each cell a shift, a
scale and the context of a third: the field of a one-dimensional flow. Shapes: E copies, p features,
B predictions, and K cells, which are places among the p·B.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pfm_lightning.config.networks import OwnNetworks
from pfm_lightning.forecast.model.quantiles import scores_of, value_at
from pfm_lightning.forecast.model.series import Past
from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.network import NetworkStack, StackedMLP
from pfm_lightning.model.own_network import OwnStack

ROLE = "forecast_network"
_DESCRIPTORS, _CONTEXT, _CELL_WIDTH, _FIELD_WIDTH = 15, 8, 48, 32
_SOLVER_STEPS, _FARTHEST = 8, 8.0
# Factors on the three networks' outputs, which set how fast each learns. In a small cohort the
# first would learn the subjects by heart before the field has found a shape.
_PACES, _PACES_OF_FOLDS = (1.0, 1.0, 2.0), (0.03, 0.2, 3.0)


def _asinh(values: Tensor) -> Tensor:
    """With 0 for NaN. Torch's own is ten times as slow on a CPU."""
    sizes = values.nan_to_num(0, 0, 0).abs_()
    return (sizes + (sizes.square() + 1).sqrt_()).log_().copysign_(values)


def described(quantiles: Tensor, past: Past, resolution: Tensor) -> Tensor:
    """[p, ·, M] all that the networks are told of a feature. Neighbouring values come first.

    Values count by where they lie in the prediction's `quantiles` [p, M, ·], and gaps in units of
    the usual one, the `resolution`. What does not exist counts as 0.
    """
    width = (value_at(quantiles, 1) - value_at(quantiles, -1)) / 2
    places = scores_of(quantiles, torch.stack(past[:5]).movedim(0, -1)).movedim(-1, 0)
    gaps = torch.stack([past.since, past.until]) / resolution.float().clamp(min=1e-4) + 0.1
    descriptors = [
        *_asinh(places.clamp(-_FARTHEST, _FARTHEST)),
        *gaps.nan_to_num(1).log() / 2,
        past.previous.isnan().logical_not().float(),
        past.following.isnan().logical_not().float(),
        _asinh(value_at(quantiles, 0)),
        width.clamp(min=1e-9).log() + 1,
        (past.step / width + 0.05).nan_to_num(1, 1).log() / 2,
        2 * past.still.nan_to_num(),
        (past.known + 1).log() / 2,
        _asinh(past.previous),
    ]
    return torch.stack(descriptors, 1)


def _at_cells(values: Tensor, chosen: Tensor | None) -> Tensor:
    """[E, k, K] from `values` [E, p, k, B], at all cells or the `chosen` [E, K]."""
    if chosen is None:
        return values.transpose(1, 2).flatten(2)
    rows, size = values.shape[2:]
    first = chosen + chosen // size * (size * (rows - 1))
    places = first[:, None] + size * torch.arange(rows, device=chosen.device)[:, None]
    return values.flatten(1).gather(1, places.flatten(1)).view(places.shape)


class Cells(NamedTuple):
    """[E, ·, K]: a score is `shift` + `scale` times where the flow takes a standard normal."""

    shift: Tensor
    scale: Tensor
    context: Tensor
    neighbours: Tensor
    has_neighbours: Tensor


class Forecaster(nn.Module):
    """Its copies are trained side by side, and averaged.

    Attributes:
        kept: [p] the share of its move that each feature's predictions make; 0 leaves them alone.
    """

    kept: Tensor

    def __init__(self, shape: Architecture, networks: OwnNetworks) -> None:
        super().__init__()
        copies, width, features = shape.forecast_copies, shape.forecast_width, shape.features
        inputs, outputs = features * _DESCRIPTORS + shape.covariates + 1, features * (2 + _CONTEXT)
        self.record: NetworkStack = (
            OwnStack(copies, inputs, outputs, ROLE, networks[ROLE])
            if ROLE in networks
            else StackedMLP(copies, [inputs, width, width, outputs], "silu")
        )
        sizes = [_DESCRIPTORS + _CONTEXT, _CELL_WIDTH, _CELL_WIDTH, 2 + _CONTEXT]
        self.cell = StackedMLP(copies, sizes, "silu")
        self.field = StackedMLP(copies, [6 + _CONTEXT, _FIELD_WIDTH, _FIELD_WIDTH, 1], "silu")
        self.paces = _PACES_OF_FOLDS if shape.forecast_cautious else _PACES
        self.register_buffer("kept", torch.zeros(features, dtype=torch.float64))

    @property
    def stacks(self) -> tuple[NetworkStack, ...]:
        return self.record, self.cell, self.field

    def cells(self, descriptors: Tensor, told: Tensor, chosen: Tensor | None = None) -> Cells:
        """All or the `chosen` [E, K], from `descriptors` [E, p, ·, B], time and covariates."""
        inputs = torch.cat([descriptors.flatten(1, 2), told], 1)
        read = self.record(inputs).float().unflatten(1, (descriptors.shape[1], -1))
        read, local = _at_cells(read, chosen) * self.paces[0], _at_cells(descriptors, chosen)
        outputs = read + self.paces[1] * self.cell(torch.cat([read[:, 2:], local], 1))
        shift, log_scale, context = outputs.split([1, 1, _CONTEXT], 1)
        scale = (2 * (log_scale / 2).tanh()).exp()
        neighbours = ((local[:, :2].sinh() - shift) / scale).detach()
        return Cells(shift, scale, context, neighbours, local[:, 7:9])

    def velocity(self, cells: Cells, points: Tensor, u: Tensor) -> Tensor:
        """[E, 1, K]. It sees the paths to the neighbouring values, and so can gather mass there."""
        cos, sin = torch.cos(math.pi / 2 * u), torch.sin(math.pi / 2 * u)
        distances = (points - sin * cells.neighbours) / (cos + 0.05)
        near = (-distances.square().clamp(max=60) / 2).exp() * cells.has_neighbours
        inputs = [
            points.clamp(-6, 6),
            (2 * u - 1).expand_as(points),
            near,
            near * distances,
            cells.context,
        ]
        return self.field(torch.cat(inputs, 1)).float() * self.paces[2]

    def reshaped(self, cells: Cells, scores: Tensor, steps: int = _SOLVER_STEPS) -> Tensor:
        """[E, K, G] what becomes of the increasing normal `scores` [G], by the midpoint rule."""
        each = Cells(*(part.repeat_interleave(len(scores), 2) for part in cells))
        points = scores.repeat(cells.shift.shape[2]).expand_as(each.shift)
        for u in torch.arange(steps, device=scores.device) / steps:
            half = points + self.velocity(each, points, u) / (2 * steps)
            points = points + self.velocity(each, half, u + 0.5 / steps) / steps
        return (each.shift + each.scale * points).view(len(points), -1, len(scores)).sort().values
