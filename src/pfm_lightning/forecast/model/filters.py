"""One Kalman filter for each series: a level, two Ornstein-Uhlenbeck terms, and noise.

The three states have a prior of N(0, I). All series take their k-th step together.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pfm_lightning.forecast.model.quantiles import knot_scores
from pfm_lightning.forecast.model.series import Cuts, Series
from pfm_lightning.model.process.algebra import swept_inverse


class Scales(NamedTuple):
    """The states' standard deviations and rates of decay [3, p], and the noise's [p]."""

    spreads: Tensor
    rates: Tensor
    noise: Tensor


class _Step(NamedTuple):
    cells: Tensor  # [m]
    mean: Tensor  # [3, m], after the cell
    explained: Tensor  # [3, 3, m], I less the covariance
    log_density: Tensor  # [m] of the cell, up to a constant


def filtered(
    series: Series, residuals: Tensor, scales: Scales, backwards: bool = False
) -> Iterator[_Step]:
    """The process looks the same in reverse, so one filter serves both directions."""
    bounds = series.passed(series.offsets)
    lengths, order = bounds.diff(dim=0).flatten().sort(descending=True, stable=True)
    cells = (bounds[1:] - 1 if backwards else bounds[:-1]).flatten()[order]
    spreads, rates, noise = (own.float()[..., order % bounds.shape[1]] for own in scales)
    mean, explained = 0 * spreads, 0 * spreads[:, None] * spreads
    times, counts = (
        series.at(series.times, cells),
        torch.bincount(lengths).flip(0).cumsum(0).flip(0),
    )
    for step, count in enumerate(counts[1:].tolist()):
        own, observe = cells[:count] + (-step if backwards else step), spreads[:, :count]
        decay = (-rates[:, :count] * (series.times[own] - times[:count]).abs()).exp()
        mean, explained = mean[:, :count] * decay, explained[..., :count] * decay[:, None] * decay
        cross, times = observe - (explained * observe).sum(1), series.times[own]
        variance = (cross * observe).sum(0) + noise[:count] ** 2
        miss = residuals[own] - (mean * observe).sum(0)
        mean, explained = (
            mean + cross * (miss / variance),
            explained + cross[:, None] * (cross / variance),
        )
        yield _Step(own, mean, explained, -(variance.log() + miss**2 / variance) / 2)


class Filters:
    """The state after every cell from both directions, from which any cut is predicted."""

    @torch.no_grad()
    def __init__(self, series: Series, residuals: Tensor, scales: Scales) -> None:
        self.series, self.scales = series, Scales(*(own.float() for own in scales))
        self._states = residuals.new_empty(2, len(residuals), 3, 4)
        for states, backwards in zip(self._states, (False, True), strict=True):
            for step in filtered(series, residuals, scales, backwards):
                states[step.cells] = torch.cat([step.mean[:, None], step.explained], 1).permute(
                    2, 0, 1
                )

    def _side(
        self, direction: int, cells: Tensor, exists: Tensor, times: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The states' mean [3, M, p] and covariance [3, 3, M, p], given one side of the cuts."""
        gaps = (times.float()[:, None] - self.series.at(self.series.times, cells)).abs()
        decay = (-self.scales.rates[:, None] * gaps).exp() * exists
        states = self._states[direction][cells.clamp(0, self._states.shape[1] - 1)].permute(
            2, 3, 0, 1
        )
        return states[:, 0] * decay, self._identity - states[:, 1:] * decay[:, None] * decay

    @property
    def _identity(self) -> Tensor:
        return (1 + 1e-5) * torch.eye(3, device=self._states.device)[..., None, None]

    def quantiles(self, cuts: Cuts) -> Tensor:
        """[M, p, KNOTS] of a further measurement's residual."""
        first, stop, resume, end = (self.series.passed(own) for own in cuts[:4])
        mean, covariance = self._side(0, stop - 1, stop > first, cuts.times)
        if len(rows := (cuts.end > cuts.resume).nonzero()[:, 0]):
            sides = (
                (mean[:, rows], covariance[:, :, rows]),
                self._side(1, resume[rows], (end > resume)[rows], cuts.times[rows]),
            )
            precisions = [swept_inverse(own.double())[0] for _, own in sides]
            both = swept_inverse(precisions[0] + precisions[1] - self._identity)[0]
            pull = sum((own * side[0]).sum(1) for own, side in zip(precisions, sides, strict=True))
            mean[:, rows], covariance[:, :, rows] = (both * pull).sum(1).float(), both.float()
        observe = self.scales.spreads[:, None]
        variance = ((covariance * observe).sum(1) * observe).sum(0).clamp(
            min=0
        ) + self.scales.noise**2
        return (mean * observe).sum(0)[..., None] + variance.sqrt()[..., None] * knot_scores(mean)


def scales_from(logs: Tensor) -> Scales:
    """From `logs` [6, p]: of three spreads, of the noise, and of two rates."""
    spreads, noise, rates = logs.exp().tensor_split([3, 4])
    return Scales(spreads, pad(rates, (0, 0, 1, 0)), noise[0] + 0.01)
