"""The flow's ODE in both directions.

Fixed-step Runge-Kutta, because an adaptive solver lets one row's result depend on its batch.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torchdiffeq import odeint

from pfm_lightning.model.network import NetworkStack
from pfm_lightning.model.shape.field import (
    DifferentiableVelocity,
    Path,
    Velocity,
    envelope,
    field_inputs,
    velocity_of,
)

# Small enough for the hidden layers to stay in a CPU's cache, and for a GPU to be kept busy.
_ROWS = {"cpu": 2000}
_ACCELERATOR_ROWS = 131072

Slope = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Transport:
    """φ and its inverse ψ for one network of a stack. It computes in the dtype of the points.

    If `differentiable`, gradients reach the points, the conditions and the weights through the
    solver's steps.
    """

    network: NetworkStack
    copy: int
    path: Path
    steps: int
    differentiable: bool = False

    def _needs_graph(self, points: Tensor, conditions: Tensor) -> bool:
        """One row is tried, since a stack may compute from weights that it does not own."""
        if not (self.differentiable and torch.is_grad_enabled()):
            return False
        field = Velocity(self.network, self.copy, self.path, conditions[:1].T.to(points.dtype))
        return field(points.new_zeros(()), points[:1].T).requires_grad

    def _solve(
        self,
        slope: Callable[[Velocity, slice], Slope],
        start: Tensor,
        conditions: Tensor,
        span: tuple[float, float],
        graph: bool,
    ) -> Tensor:
        """Integrate the rows of `start` over `span`, a chunk at a time."""
        size, ends = _ROWS.get(start.device.type, _ACCELERATOR_ROWS), []
        grid = torch.linspace(*span, self.steps + 1, dtype=start.dtype, device=start.device)
        field_of = DifferentiableVelocity if graph else velocity_of
        with torch.set_grad_enabled(graph), torch.autocast(start.device.type, enabled=False):
            for first in range(0, max(len(start), 1), size):
                rows = slice(first, first + size)
                fixed = conditions[rows].T.to(start.dtype)
                field = field_of(self.network, self.copy, self.path, fixed)
                path = odeint(slope(field, rows), start[rows].T.contiguous(), grid, method="rk4")
                ends.append(path[-1].T.contiguous())
        return torch.cat(ends)

    def push(self, points: Tensor, conditions: Tensor) -> Tensor:
        """φ(z) for `points` [N, p] with `conditions` [N, k]."""
        graph = self._needs_graph(points, conditions)
        return self._solve(lambda field, _: field, points, conditions, (0.0, 1.0), graph)

    def invert(self, points: Tensor, conditions: Tensor) -> Tensor:
        """ψ(x) alone, which spares the divergence."""
        graph = self._needs_graph(points, conditions)
        return self._solve(lambda field, _: field, points, conditions, (1.0, 0.0), graph)

    def pull_back(
        self, points: Tensor, conditions: Tensor, probes: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """ψ(x) and log|det ∇ψ(x)|: [N, 1], or one estimate for each of `probes` [N, k, p]."""
        features, traces = points.shape[1], 1 if probes is None else probes.shape[1]

        def slope(field: Velocity, rows: slice) -> Slope:
            chosen = None if probes is None else probes[rows].permute(1, 2, 0).contiguous()
            return lambda u, state: torch.cat(field.with_divergence(u, state[:features], chosen))

        start = torch.cat([points, points.new_zeros(len(points), traces)], dim=1)
        end = self._solve(
            slope, start, conditions, (1.0, 0.0), self._needs_graph(points, conditions)
        )
        return end[:, :features], end[:, features:]


@torch.no_grad()
def push_together(networks: NetworkStack, points: Tensor, path: Path, steps: int) -> Tensor:
    """φ of each of E unconditional fields at its own `points` [E, p, N]."""

    def slope(u: Tensor, state: Tensor) -> Tensor:
        inputs = field_inputs(state, u.expand_as(state[:, :1]), state[:, :0])
        return networks(inputs) * envelope(path, u)

    training = networks.training
    grid = torch.linspace(0, 1, steps + 1, dtype=points.dtype, device=points.device)
    networks.eval()
    try:
        return odeint(slope, points, grid, method="rk4")[-1]
    finally:
        networks.train(training)
