"""Each subject's values of each feature as a series, which can be cut anywhere at no cost."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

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

    @property
    def with_later_visits(self) -> Tensor:
        """The places of the cuts that are no forecasts."""
        return (self.end > self.resume).nonzero()[:, 0]


class Past(NamedTuple):
    """[p, M] each: what is known of a feature at a cut. Values that do not exist are NaN."""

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


def rows_at(table: Tensor, cells: Tensor) -> Tensor:
    """[k, p, M] from `table` [C, k] at `cells` [p, M], which may lie just outside.

    Fetching is what takes the time, so one row of a table has all that is asked of a cell.
    """
    rows = table.index_select(0, cells.flatten().clamp(0, len(table) - 1))
    return torch.stack(rows.unbind(1)).view(-1, *cells.shape)


class Series:
    """The measured cells of a panel, by feature and then by position: `values` and `times` [C]."""

    def __init__(self, panel: Panel, values: Tensor) -> None:
        """`values` [C] are on the law's scale."""
        tensor, seen = partial(torch.as_tensor, device=values.device), ~np.isnan(panel.values)
        self.features, self.visits = map(tensor, np.nonzero(seen.T))
        starts = np.append(0, seen.sum(0).cumsum()[:-1])
        passed = np.vstack([starts, seen], dtype=np.int32).cumsum(0, np.int32)
        self._passed, self.offsets = tensor(passed), tensor(panel.offsets.copy())
        self.values, self.times = values.float(), tensor(panel.times.astype("f4"))[self.visits]

    @cached_property
    def _rows(self) -> Tensor:
        """[C, 7] a value, its time, the one before, the slope, and the series' three sums."""
        bounds = self.passed(self.offsets)
        first = bounds[:, :-1].flatten().repeat_interleave(bounds.diff().flatten()).long()
        later = torch.arange(len(first), device=first.device) > first
        earlier = torch.where(later, self.values.roll(1), torch.nan)
        change = self.values - earlier
        slopes = change / (self.times - self.times.roll(1)).clamp(min=1e-6)
        terms = torch.stack([self.values, change.abs().nan_to_num(), change == 0])
        sums = pad(terms.double().cumsum(1), (1, 0))
        running = (sums[:, 1:] - sums.index_select(1, first)).float()
        return torch.stack([self.values, self.times, earlier, slopes, *running], 1)

    def passed(self, positions: Tensor) -> Tensor:
        """[p, M] each feature's first cell at or after the visits at `positions` [M]."""
        return self._passed.index_select(0, positions).T.contiguous()

    def _known(self, cells: Tensor, exists: Tensor) -> Tensor:
        return rows_at(self._rows, cells).add_(torch.where(exists, 0.0, torch.nan))

    def past(self, cuts: Cuts) -> Past:
        stop, times = self.passed(cuts.stop), cuts.times.float()
        known = (stop - self.passed(cuts.first)).float()
        last, steps = self._known(stop - 1, known > 0), (known - 1).clamp(min=0)
        following, sums = torch.full_like(last[:2], torch.nan), last[4:].nan_to_num()
        if len(later := cuts.with_later_visits):
            resume, end = self.passed(cuts.resume[later]), self.passed(cuts.end[later])
            near, far = (self._known(cells, end > resume) for cells in (resume, end - 1))
            near[4] -= near[0]
            following.index_copy_(2, later, near[:2])
            sums.index_add_(2, later, (far[4:] - near[4:]).nan_to_num())
            known.index_add_(1, later, after := (end - resume).float())
            steps.index_add_(1, later, (after - 1).clamp(min=0))
        since, until = times - last[1], following[1] - times
        slopes = torch.where(until.isnan(), last[3], (following[0] - last[0]) / (since + until))
        values = last[0], following[0], last[2], sums[0] / known, last[0] + slopes * since
        return Past(*values, since, until, sums[1] / steps, sums[2] / steps, known)
