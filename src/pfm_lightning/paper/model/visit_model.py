"""The parameters of a flow of single visits, and of the latent kernel that ties them together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pfm_lightning.config.networks import OwnNetworks
from pfm_lightning.data.domains import Domain
from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.laws.interface import Law
from pfm_lightning.model.observation.dequantised import Dequantised
from pfm_lightning.model.observation.interface import Observation
from pfm_lightning.model.observation.warp import Warp
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.gaussian import Basis, StructuredKernel
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.paper.model.alignment import NODES, aligned_axes
from pfm_lightning.paper.model.basis import TimeBasis
from pfm_lightning.paper.model.copula import CopulaLaw
from pfm_lightning.paper.model.network_kernel import NetworkKernel
from pfm_lightning.paper.model.warp import QuadraticWarp


class VisitModel(PanelModel):
    """The field's inputs are the point, u, the time, the covariates and, if shared, the class."""

    axes: Tensor
    tries_fillings, goes_on = True, False

    def __init__(self, architecture: Architecture, networks: OwnNetworks) -> None:
        super().__init__(architecture, networks)
        shape, features = architecture, architecture.features
        self.inputs = features + 2 + shape.covariates + (shape.classes - 1) * shape.share_classes
        sizes = [self.inputs, *[shape.flow_width] * shape.flow_depth, features]
        self.field = self._stack("field", shape.copies, sizes, shape.activation)
        sizes = [1, *[shape.kernel_width] * shape.kernel_depth, features * shape.kernel_rank]
        self.kernel: StructuredKernel | NetworkKernel = (
            StructuredKernel(shape, TimeBasis())
            if shape.kernel == "structured"
            else NetworkKernel(features, self._stack("kernel_network", shape.copies, sizes, "relu"))
        )
        self.register_buffer("axes", torch.zeros(NODES, features, features, dtype=torch.float64))

    def _warp_and_basis(self) -> tuple[Warp, Basis]:
        if self.architecture.gaussian_start:
            return super()._warp_and_basis()
        return QuadraticWarp(self.architecture.features), TimeBasis()

    def law(self) -> Law:
        return CopulaLaw(self)

    def observation(self, domains: Sequence[Domain]) -> Observation:
        return Dequantised(domains, self.warp)

    def latent(self, context: Context, label: int) -> StateSpace:
        """The process Z at N visits of class `label`."""
        if isinstance(self.kernel, StructuredKernel):
            return self.kernel(context).whitened()
        space = self.kernel(context.times, self.copy_for(label))
        return space.whitened() if self.architecture.gaussian_start else space

    @torch.no_grad()
    def adopt_process(self) -> None:
        """The first latent kernel comes from it too."""
        times = torch.linspace(0, 1, NODES, dtype=torch.float64, device=self.device)
        typical = self.process.kernel(self._context(times, 0 * self.contrasts[0]))
        self.axes.copy_(aligned_axes(typical.whitened()))
        if isinstance(self.kernel, StructuredKernel):
            self.kernel.load_state_dict(self.process.kernel.state_dict())

    def adopt_decisions(self, decisions: Mapping[str, Any]) -> None:
        super().adopt_decisions(decisions)
        self.architecture = replace(self.architecture, solver_steps=decisions["solver_steps"])
