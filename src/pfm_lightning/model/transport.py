"""The flow's ODE in both directions.

Fixed-step Runge-Kutta, because an adaptive solver lets one row's result depend on its batch.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torchdiffeq import odeint

from pfm_lightning.model.field import Path, Velocity
from pfm_lightning.model.network import StackedMLP

# Small enough for the hidden layers to stay in a CPU's cache, and for a GPU to be kept busy.
_ROWS = {"cpu": 2048}
_ACCELERATOR_ROWS = 131072


@dataclass(frozen=True)
class Transport:
    """φ and its inverse ψ for one network of a stack. It computes in the dtype of the points."""

    network: StackedMLP
    copy: int
    path: Path
    steps: int

    def _solve(
        self, slope: Callable[[Tensor, Tensor], Tensor], state: Tensor, start: float, end: float
    ) -> Tensor:
        grid = torch.linspace(start, end, self.steps + 1, dtype=state.dtype, device=state.device)
        with torch.autocast(state.device.type, enabled=False):
            return odeint(slope, state, grid, method="rk4")[-1]

    def _chunks(self, points: Tensor) -> list[slice]:
        rows = _ROWS.get(points.device.type, _ACCELERATOR_ROWS)
        return [slice(start, start + rows) for start in range(0, max(len(points), 1), rows)]

    def _field(self, conditions: Tensor, points: Tensor) -> Velocity:
        with torch.autocast(points.device.type, enabled=False):
            return Velocity(self.network, self.copy, self.path, conditions.to(points.dtype))

    @torch.no_grad()
    def push(self, points: Tensor, conditions: Tensor) -> Tensor:
        """φ(z) for `points` [N, p]."""
        return torch.cat(
            [
                self._solve(self._field(conditions[rows], points), points[rows], 0.0, 1.0)
                for rows in self._chunks(points)
            ]
        )

    @torch.no_grad()
    def pull_back(
        self, points: Tensor, conditions: Tensor, probes: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """ψ(x) and log|det ∇ψ(x)|: [N, 1], or one estimate for each of `probes` [N, k, p]."""
        features, traces = points.shape[1], 1 if probes is None else probes.shape[1]
        start = torch.cat([points, points.new_zeros(len(points), traces)], dim=1)

        def solve(rows: slice) -> Tensor:
            field = self._field(conditions[rows], points)
            chosen = None if probes is None else probes[rows]

            def slope(u: Tensor, state: Tensor) -> Tensor:
                return torch.cat(field.with_divergence(u, state[:, :features], chosen), dim=1)

            return self._solve(slope, start[rows], 1.0, 0.0)

        end = torch.cat([solve(rows) for rows in self._chunks(points)])
        return end[:, :features], end[:, features:]
