"""Each subject's values of each feature as a series, which can be cut anywhere at no cost."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pfm_lightning.arrays import Ints
from pfm_lightning.data.panel import Panel


class Cuts(NamedTuple):
    """M predictions at `times`, by positions in a panel.

    The visits from `first` to before `stop` are known, and those from `resume` to before `end`.
    """

    first: Tensor
    stop: Tensor
    resume: Tensor
    end: Tensor
    times: Tensor

    def take(self, rows: Tensor | slice) -> "Cuts":
        return Cuts(*(part[rows] for part in self))


class Past(NamedTuple):
    """[M, p] each: what is known of a feature at a cut. Values that do not exist are NaN."""

    previous: Tensor
    following: Tensor
    earlier: Tensor
    mean: Tensor
    line: Tensor
    since: Tensor
    until: Tensor
    step: Tensor
    still: Tensor
    known: Tensor


def measured_cells(panel: Panel) -> tuple[Ints, Ints]:
    """[C] their features and their visits."""
    features, visits = np.nonzero(~np.isnan(panel.values.T))
    return features, visits


class Series:
    """The measured cells of a panel, by feature and then by position: `values` and `times` [C]."""

    def __init__(self, panel: Panel, values: Tensor) -> None:
        """`values` [C] are on the law's scale, in the order of `measured_cells`."""
        device, seen = values.device, ~np.isnan(panel.values)
        self.features, self.visits = (
            torch.tensor(own, device=device) for own in measured_cells(panel)
        )
        starts = np.append(0, seen.sum(0).cumsum()[:-1])
        passed = np.vstack([starts, starts + seen.cumsum(0, np.int32)], dtype=np.int32)
        self._passed, self.offsets = (
            torch.tensor(own, device=device) for own in (passed, panel.offsets)
        )
        self.values, self.times = (
            values.float(),
            torch.tensor(panel.times, device=device)[self.visits].float(),
        )
        first = self._passed[
            self.offsets[torch.tensor(panel.owners, device=device)][self.visits], self.features
        ].long()
        later = torch.arange(len(first), device=device) > first
        earlier, then = (
            torch.where(later, own.roll(1), torch.nan) for own in (self.values, self.times)
        )
        steps = (self.values - earlier).abs()
        sums = pad(
            torch.stack([self.values, steps.nan_to_num(), steps == 0]).double().cumsum(1), (1, 0)
        )
        slopes = (self.values - earlier) / (self.times - then).clamp(min=1e-6)
        # One row has all that is asked of a cell, since fetching rows is what takes the time.
        running = (sums[:, 1:] - sums[:, first]).float()
        self._rows = torch.stack([self.values, self.times, earlier, slopes, *running], 1)

    def passed(self, positions: Tensor) -> Tensor:
        """[M, p] each feature's first cell at or after the visits at `positions` [M]."""
        return self._passed[positions].long()

    def at(self, arrays: Tensor, cells: Tensor) -> Tensor:
        """`arrays` [..., C] at `cells`, which may lie just outside."""
        inside = cells.flatten().clamp(0, len(self.values) - 1)
        return arrays.index_select(-1, inside).unflatten(-1, cells.shape)

    def _row(self, cells: Tensor, exists: Tensor) -> Tensor:
        """[7, M, p] a value, its time, the one before, the slope, and the series' three sums."""
        rows = self._rows.index_select(0, cells.flatten().clamp(0, len(self.values) - 1))
        return rows.T.contiguous().view(-1, *cells.shape).masked_fill_(~exists, torch.nan)

    def past(self, cuts: Cuts) -> Past:
        first, stop, resume, end = (self.passed(own) for own in cuts[:4])
        before, after, times = stop - first, end - resume, cuts.times.float()[:, None]
        last = self._row(stop - 1, before > 0)
        following, sums = torch.full_like(last[:2], torch.nan), last[4:].nan_to_num()
        if len(rows := (cuts.end > cuts.resume).nonzero()[:, 0]):
            near, far = (self._row(own[rows], after[rows] > 0) for own in (resume, end - 1))
            following[:, rows], near[4] = near[:2], near[4] - near[0]
            sums[:, rows] += (far[4:] - near[4:]).nan_to_num()
        steps, known = (before - 1).clamp(min=0) + (after - 1).clamp(min=0), before + after
        since, until = times - last[1], following[1] - times
        slopes = torch.where(after > 0, (following[0] - last[0]) / (since + until), last[3])
        line, usual = last[0] + slopes * since, (sums[1] / steps, sums[2] / steps)
        return Past(
            last[0],
            following[0],
            last[2],
            sums[0] / known,
            line,
            since,
            until,
            *usual,
            known.float(),
        )
