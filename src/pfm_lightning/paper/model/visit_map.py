"""The flow of single visits, with the whitening around it."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.shape.transport import Transport
from pfm_lightning.paper.model.alignment import axes_at

if TYPE_CHECKING:
    from pfm_lightning.paper.model.visit_model import VisitModel

# After whitening, small inputs make the flow the same for all until the data insist otherwise.
_CONDITION_SCALE = 0.2
_ROUGH_STEPS = 4


def flow_conditions(shape: Architecture, context: Context) -> Tensor:
    """[N, k] what the flow sees besides u and the point."""
    times, covariates, contrasts, *_ = context
    classes = contrasts if shape.share_classes else contrasts[:, :0]
    joined = torch.cat([times.clamp(0, 1)[:, None] - 0.5, covariates, classes], dim=1)
    return _CONDITION_SCALE * joined if shape.gaussian_start else joined


class VisitMap:
    """The maps between warped values x, whitened values y and latent values z, at N visits.

    Points are [N, S, p]. y = L(t)⁻¹(x − m(t)), and z = Qᵀψ(Qy) with the flow's axes Q(t).
    Without a Gaussian start, y is x and Q is the identity.
    """

    def __init__(
        self, model: "VisitModel", context: Context, label: int, differentiable: bool = False
    ) -> None:
        shape = model.architecture
        self.model, self.context, self._whitens = model, context, shape.gaussian_start
        if self._whitens:
            self._mean = model.process.mean(context)[:, None]
            self._root = torch.linalg.cholesky_ex(model.process.kernel.parts(context).marginal()).L
        self.transport = Transport(
            model.field, model.copy_for(label), shape.path, shape.solver_steps, differentiable
        )

    def affine(self) -> tuple[Tensor, Tensor]:
        """m [N, 1, p] and L [N, p, p]."""
        if self._whitens:
            return self._mean, self._root
        times, features = self.context.times, self.model.architecture.features
        identity = torch.eye(features, dtype=times.dtype, device=times.device)
        return times.new_zeros(len(times), 1, features), identity.expand(len(times), -1, -1)

    def conditions(self) -> Tensor:
        """[N, k] the `flow_conditions`."""
        return flow_conditions(self.model.architecture, self.context)

    def flow_targets(self, warped: Tensor) -> Tensor:
        """Qy, which the flow is to reach."""
        white, axes = self._whiten(warped)[0], self._axes()
        return white if axes is None else white @ axes.mT

    def pull_back(self, warped: Tensor, probes: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """z and log|det ∂z/∂x| [N, S], or at S = 1 its estimates from `probes` [N, k, p]."""
        white, log_det = self._whiten(warped)
        if not self.model.uses_flow:
            return white, log_det
        axes = self._axes()
        points = white if axes is None else white @ axes.mT
        conditions = self.conditions().repeat_interleave(points.shape[1], dim=0)
        latent, change = self.transport.pull_back(points.flatten(0, 1), conditions, probes)
        latent = latent.view(points.shape)
        change = change if probes is not None else change.view(points.shape[:2])
        return latent if axes is None else latent @ axes, log_det + change

    def invert(self, warped: Tensor) -> Tensor:
        """z alone."""
        white = self._whiten(warped)[0]
        return self._moved(white, self.transport.invert) if self.model.uses_flow else white

    def push(self, latent: Tensor, roughly: bool = False) -> Tensor:
        """x from z. `roughly` takes few steps in float32."""
        move = self._push_roughly if roughly else self.transport.push
        white = self._moved(latent, move) if self.model.uses_flow else latent
        return self._mean + white @ self._root.mT if self._whitens else white

    def _push_roughly(self, points: Tensor, conditions: Tensor) -> Tensor:
        transport = replace(self.transport, steps=min(self.transport.steps, _ROUGH_STEPS))
        return transport.push(points.float(), conditions).to(points.dtype)

    def _moved(self, points: Tensor, move: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Qᵀ·move(Q·points)."""
        axes = self._axes()
        turned = (points if axes is None else points @ axes.mT).flatten(0, 1)
        conditions = self.conditions().repeat_interleave(points.shape[1], dim=0)
        moved = move(turned, conditions).view(points.shape)
        return moved if axes is None else moved @ axes

    def _axes(self) -> Tensor | None:
        return axes_at(self.model.axes, self.context.times) if self._whitens else None

    def _whiten(self, warped: Tensor) -> tuple[Tensor, Tensor]:
        """y and log|det ∂y/∂x| [N, 1]."""
        if not self._whitens:
            return warped, warped.new_zeros(len(warped), 1)
        white = torch.linalg.solve_triangular(self._root, (warped - self._mean).mT, upper=False).mT
        return white, -self._root.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
