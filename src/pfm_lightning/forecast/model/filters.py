"""One Kalman filter for each series: a level, two Ornstein-Uhlenbeck terms, and noise.

The three states have a prior of N(0, I). All series take their k-th step together.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pfm_lightning.forecast.model.quantiles import gaussian_quantiles
from pfm_lightning.forecast.model.series import Cuts, Series, rows_at

# So much of its variance a state keeps whatever was seen, which float32 could not ensure.
_UNEXPLAINED = 1e-5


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


class _Side(NamedTuple):
    """The states at M cuts, given the cells on one side."""

    mean: Tensor  # [3, p, M]
    explained: Tensor  # [3, 3, p, M]

    def cross(self, spreads: Tensor) -> Tensor:
        """[3, p, M] their covariance with the curve."""
        return spreads - (self.explained * spreads).sum(1)


def filtered(
    series: Series, residuals: Tensor, scales: Scales, backwards: bool = False
) -> Iterator[_Step]:
    """The process looks the same in reverse, so one filter serves both directions."""
    bounds = series.passed(series.offsets).long()
    lengths, order = bounds.diff().flatten().sort(descending=True, stable=True)
    starts = (bounds[:, 1:] - 1 if backwards else bounds[:, :-1]).flatten()[order]
    features = order // (bounds.shape[1] - 1)
    spreads, rates, noise = (part.float().index_select(-1, features) for part in scales)
    mean, explained = 0 * spreads, 0 * spreads[:, None] * spreads
    times, counts = torch.zeros_like(noise), torch.bincount(lengths).flip(0).cumsum(0).flip(0)
    for step, count in enumerate(counts[1:].tolist()):
        cells = starts[:count] + (-step if backwards else step)
        # What is left of the longer series is cut once, since each cut has a gradient of full size.
        spreads, rates, noise = spreads[:, :count], rates[:, :count], noise[:count]
        before, times = times[:count], series.times.index_select(0, cells)
        states, scaled = (mean[:, :count], explained[..., :count]), Scales(spreads, rates, noise)
        cell = residuals.index_select(0, cells)
        mean, explained, log_density = _updated(*states, scaled, (times - before).abs(), cell)
        yield _Step(cells, mean, explained, log_density)


def _updated(
    mean: Tensor, explained: Tensor, scales: Scales, gap: Tensor, cell: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The fields of a `_Step` to a `cell` that comes a `gap` later."""
    spreads, decay = scales.spreads, (scales.rates * -gap).exp()
    mean, explained = mean * decay, explained * decay[:, None] * decay
    cross = spreads - (explained * spreads).sum(1)
    variance = (cross * spreads).sum(0) + scales.noise**2
    miss, gain = cell - (mean * spreads).sum(0), cross / variance
    log_density = -(variance.log() + miss**2 / variance) / 2
    return mean.addcmul(gain, miss), explained.addcmul(cross[:, None], gain), log_density


def log_likelihoods(times: Tensor, residuals: Tensor, seen: Tensor, scales: Scales) -> Tensor:
    """[n, S] of the `residuals` [n, J, S, p] at `times` [n, J] that are `seen` [n, J, p]."""
    count, _, versions, features = residuals.shape
    mean = residuals.new_zeros(3, count * features, versions)
    explained, total = mean[:, None].repeat(1, 3, 1, 1), torch.zeros_like(mean[0])
    last = times[:, :1].repeat_interleave(features, 0)
    for step in range(times.shape[1]):
        subjects, kinds = seen[:, step].nonzero().T
        rows, now = subjects * features + kinds, times[subjects, step, None]
        states, own = (
            (mean[:, rows], explained[:, :, rows]),
            Scales(*(x[..., kinds, None] for x in scales)),
        )
        cells = residuals[subjects, step, :, kinds]
        mean[:, rows], explained[:, :, rows], found = _updated(
            *states, own, now - last[rows], cells
        )
        total[rows] += found - math.log(2 * math.pi) / 2
        last[rows] = now
    return total.view(count, features, versions).sum(1)


class Filters:
    """The state after every cell from both directions, from which any cut is predicted."""

    @torch.no_grad()
    def __init__(self, series: Series, residuals: Tensor, scales: Scales) -> None:
        self.series, self.scales = series, Scales(*(part.float()[..., None] for part in scales))
        self._states = residuals.new_empty(2, len(residuals), 13)
        for states, backwards in zip(self._states, (False, True), strict=True):
            for step in filtered(series, residuals, scales, backwards):
                parts = series.times[step.cells], *step.mean, *step.explained.flatten(0, 1)
                states.index_copy_(0, step.cells, torch.stack(parts, 1))

    def _side(self, direction: int, cells: Tensor, exists: Tensor, times: Tensor) -> _Side:
        rows = rows_at(self._states[direction], cells)
        decay = (self.scales.rates * -(times.float() - rows[0]).abs()).exp_()
        decay *= exists * (1 - _UNEXPLAINED / 2)
        explained = rows[4:].unflatten(0, (3, 3)).mul_(decay).mul_(decay[:, None])
        return _Side(rows[1:4].mul_(decay), explained)

    def quantiles(self, cuts: Cuts) -> Tensor:
        """[M, p, 2] of a further measurement's residual."""
        passed, spreads = self.series.passed, self.scales.spreads
        stop = passed(cuts.stop)
        earlier = self._side(0, stop - 1, stop > passed(cuts.first), cuts.times)
        mean, variance = (earlier.mean * spreads).sum(0), (earlier.cross(spreads) * spreads).sum(0)
        if len(rows := cuts.with_later_visits):
            resume, end = passed(cuts.resume[rows]), passed(cuts.end[rows])
            later = self._side(1, resume, end > resume, cuts.times[rows])
            earlier = _Side(*(part.index_select(-1, rows) for part in earlier))
            mean[:, rows], variance[:, rows] = _given_both(earlier, later, spreads)
        deviation = (variance.clamp(min=0) + self.scales.noise**2).sqrt()
        return gaussian_quantiles(mean, deviation).transpose(0, 1)


def _given_both(earlier: _Side, later: _Side, spreads: Tensor) -> tuple[Tensor, Tensor]:
    """The curve's mean and variance [p, M].

    With covariances A = I − F and B = I − G, that given both sides is B (I − FG)⁻¹ A. The inverse
    is by cofactors, which takes float64.
    """
    first, second = earlier.explained.double(), later.explained.double()
    matrix = torch.eye(3).to(first)[..., None, None].addcmul(first[:, :1], second[0], value=-1)
    for k in (1, 2):
        matrix.addcmul_(first[:, k, None], second[k], value=-1)
    cofactors = torch.empty_like(matrix)
    for i, j in product(range(3), repeat=2):
        torch.mul(matrix[i - 2, j - 2], matrix[i - 1, j - 1], out=cofactors[i, j])
        cofactors[i, j].addcmul_(matrix[i - 2, j - 1], matrix[i - 1, j - 2], value=-1)
    cofactors /= (cofactors[0] * matrix[0]).sum(0)
    crosses = earlier.cross(spreads).double(), later.cross(spreads).double()
    on_earlier, on_later = (cofactors * crosses[1]).sum(1), (cofactors * crosses[0][:, None]).sum(0)
    mean = (on_earlier * earlier.mean + on_later * later.mean).sum(0)
    return mean.float(), (on_earlier * crosses[0]).sum(0).float()


def scales_from(logs: Tensor) -> Scales:
    """From `logs` [6, p]: of three spreads, of the noise, and of two rates."""
    spreads, noise, rates = logs.exp().tensor_split([3, 4])
    return Scales(spreads, pad(rates, (0, 0, 1, 0)), noise[0] + 0.01)
