"""Metrics whose states are float64 sums, so that shards of any size add up exactly."""

import math
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric


class Mean(Metric):
    """The mean of all values, such as log-likelihoods or hits. A process may have none."""

    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for name in ("total", "count"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, values: Tensor) -> None:
        self.total += values.sum()
        self.count += values.numel()

    def compute(self) -> Tensor:
        return self.total / self.count


class Wasserstein(Metric):
    """The 2-Wasserstein distance between two samples of `size`, by exact transport."""

    full_state_update = False
    cost: Tensor

    def __init__(self, size: int, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("cost", torch.zeros(size, size, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, members: Tensor, squared_distances: Tensor) -> None:
        """Enter the distances [k, size] from `members` [k] of one sample to all of the other."""
        self.cost[members] = squared_distances

    def compute(self) -> Tensor:
        # Between equally many equal masses, the optimal plan is an assignment.
        from scipy.optimize import linear_sum_assignment

        cost = self.cost.cpu().numpy()
        if not math.isfinite(cost.sum()):
            return self.cost.new_tensor(math.nan)
        return self.cost.new_tensor(math.sqrt(cost[linear_sum_assignment(cost)].mean()))
