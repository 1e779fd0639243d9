"""The fitted model: warp, Gaussian process, flow and latent kernel."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor, nn

from pfm_lightning.model.flow.alignment import NODES, aligned_axes, axes_at
from pfm_lightning.model.flow.field import Path
from pfm_lightning.model.flow.transport import Transport
from pfm_lightning.model.network import Activation, StackedMLP
from pfm_lightning.model.observation.warp import Warp
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.gaussian import GaussianProcess, StructuredKernel
from pfm_lightning.model.process.kalman import StateSpace
from pfm_lightning.model.process.network_kernel import NetworkKernel

# After whitening, small inputs make the flow the same for all until the data insist otherwise.
_CONDITION_SCALE = 0.2


@dataclass(frozen=True)
class Architecture:
    """The shape of a model. It is saved with the weights."""

    features: int
    covariates: int
    classes: int
    process_rank: int
    gaussian_start: bool
    share_classes: bool
    path: Path
    activation: Activation
    flow_width: int
    flow_depth: int
    solver_steps: int
    kernel: Literal["structured", "network"]
    kernel_rank: int
    kernel_width: int
    kernel_depth: int

    @property
    def copies(self) -> int:
        """How many networks each stage has."""
        return 1 if self.share_classes else self.classes


def standard_log_density(points: Tensor) -> Tensor:
    """log N(0, I) over the last dimension."""
    return -0.5 * (points.square().sum(-1) + points.shape[-1] * math.log(2 * math.pi))


class Frame:
    """The maps between warped values x, whitened values y and latent values z, at N visits.

    Points are [N, S, p]. y = L(t)⁻¹(x − m(t)), and z = Qᵀψ(Qy) with the flow's axes Q(t).
    """

    def __init__(self, model: "PanelModel", context: Context, label: int) -> None:
        shape = model.architecture
        self.model, self.context, self.label = model, context, label
        self.whitens = shape.gaussian_start
        if self.whitens:
            self.mean = model.process.mean(context)[:, None]
            self.root = torch.linalg.cholesky_ex(model.process.kernel.terms(context).marginal()).L
        self.transport = Transport(
            model.field, model.copy_for(label), shape.path, shape.solver_steps
        )

    def conditions(self) -> Tensor:
        """[N, k] what the flow sees besides u and the point."""
        times, covariates, contrasts = self.context
        classes = contrasts if self.model.architecture.share_classes else contrasts[:, :0]
        joined = torch.cat([times.clamp(0, 1)[:, None] - 0.5, covariates, classes], dim=1)
        return _CONDITION_SCALE * joined if self.whitens else joined

    def axes(self) -> Tensor | None:
        """[N, p, p] the flow's axes Q, if it has any."""
        return axes_at(self.model.axes, self.context.times) if self.whitens else None

    def whiten(self, warped: Tensor) -> tuple[Tensor, Tensor]:
        """y and log|det ∂y/∂x| [N, 1]."""
        if not self.whitens:
            return warped, warped.new_zeros(len(warped), 1)
        white = torch.linalg.solve_triangular(self.root, (warped - self.mean).mT, upper=False).mT
        return white, -self.root.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)

    def pull_back(self, warped: Tensor, probes: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """z and log|det ∂z/∂x| [N, S], or at S = 1 its estimates from `probes` [N, k, p]."""
        white, log_det = self.whiten(warped)
        if not self.model.uses_flow:
            return white, log_det
        axes = self.axes()
        points = white if axes is None else white @ axes.mT
        conditions = self.conditions().repeat_interleave(points.shape[1], dim=0)
        latent, change = self.transport.pull_back(points.flatten(0, 1), conditions, probes)
        latent = latent.view(points.shape)
        change = change if probes is not None else change.view(points.shape[:2])
        return latent if axes is None else latent @ axes, log_det + change

    def push(self, latent: Tensor, roughly: bool = False) -> Tensor:
        """x from z. `roughly` takes few steps in float32, for draws that train a classifier."""
        white = latent
        if self.model.uses_flow:
            axes = self.axes()
            points = (latent if axes is None else latent @ axes.mT).flatten(0, 1)
            transport = self.transport
            if roughly:
                points, transport = (
                    points.float(),
                    replace(transport, steps=min(transport.steps, 4)),
                )
            conditions = self.conditions().repeat_interleave(latent.shape[1], dim=0)
            white = transport.push(points, conditions).view(latent.shape).to(latent.dtype)
            white = white if axes is None else white @ axes
        return self.mean + white @ self.root.mT if self.whitens else white


class PanelModel(nn.Module):
    """X(t) = g⁻¹(m(t) + L(t)·φₜ(Z(t))), with Z a Gaussian process.

    Attributes:
        uses_flow: False makes φ the identity.
        copula: Whether a subject's visits are tied together through Z. Otherwise they are tied by
            the Gaussian process, which some data follow more closely within a subject.
        temperature: The factor on the classes' log-likelihoods that calibrates probabilities.
    """

    frequencies: Tensor
    contrasts: Tensor
    axes: Tensor

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        shape = self.architecture = architecture
        features, classes = shape.features, shape.classes
        self.uses_flow, self.copula, self.temperature = False, not shape.gaussian_start, 1.0
        self.warp = Warp(features)
        self.process = GaussianProcess(features, shape.covariates, classes, shape.process_rank)
        inputs = features + 2 + shape.covariates + (classes - 1) * shape.share_classes
        sizes = [inputs, *[shape.flow_width] * shape.flow_depth, features]
        self.field = StackedMLP(shape.copies, sizes, shape.activation)
        self.kernel: StructuredKernel | NetworkKernel = (
            StructuredKernel(features, classes, shape.process_rank)
            if shape.kernel == "structured"
            else NetworkKernel(
                features, shape.kernel_rank, shape.copies, shape.kernel_width, shape.kernel_depth
            )
        )
        like = torch.zeros((), dtype=torch.float64)
        self.register_buffer("frequencies", like.new_zeros(classes))
        self.register_buffer("contrasts", like.new_zeros(classes, classes - 1))
        self.register_buffer("axes", like.new_zeros(NODES, features, features))

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.uses_flow, self.copula, self.temperature], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        uses_flow, copula, self.temperature = state.tolist()
        self.uses_flow, self.copula = bool(uses_flow), bool(copula)

    @property
    def device(self) -> torch.device:
        """Where the model's tensors are."""
        return self.axes.device

    def copy_for(self, label: int) -> int:
        """Which of a stage's networks serves class `label`."""
        return 0 if self.architecture.share_classes else label

    def latent(self, context: Context, label: int) -> StateSpace:
        """The process Z at N visits of class `label`."""
        if isinstance(self.kernel, StructuredKernel):
            return self.kernel(context).whitened()
        space = self.kernel(context.times, self.copy_for(label))
        return space.whitened() if self.architecture.gaussian_start else space

    @torch.no_grad()
    def adopt_process(self) -> None:
        """Derive the flow's axes and the first latent kernel from the fitted Gaussian process."""
        times = torch.linspace(0, 1, NODES, dtype=torch.float64, device=self.device)
        shape = self.architecture
        typical = (times.new_zeros(NODES, width) for width in (shape.covariates, shape.classes - 1))
        self.axes.copy_(aligned_axes(self.process.kernel(Context(times, *typical)).whitened()))
        if isinstance(self.kernel, StructuredKernel):
            self.kernel.load_state_dict(self.process.kernel.state_dict())
