"""The parameters of a model: warp, Gaussian process, flow and latent kernel."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from pfm_lightning.config.networks import OwnNetworks
from pfm_lightning.model.flow.alignment import NODES, aligned_axes
from pfm_lightning.model.flow.field import Path
from pfm_lightning.model.flow.score_flow import ScoreFlow
from pfm_lightning.model.network import Activation, NetworkStack, StackedMLP
from pfm_lightning.model.observation.power_warp import PowerWarp
from pfm_lightning.model.observation.warp import Warp
from pfm_lightning.model.own_network import OwnStack
from pfm_lightning.model.process.basis import TimeBasis
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.gaussian import GaussianProcess, StructuredKernel
from pfm_lightning.model.process.hazard import Hazard
from pfm_lightning.model.process.natural_basis import NaturalBasis
from pfm_lightning.model.process.network_kernel import NetworkKernel
from pfm_lightning.model.process.parameter_error import ParameterError
from pfm_lightning.model.process.scores import principal_functionals, state_links
from pfm_lightning.model.process.state_space import Dynamics, StateSpace
from pfm_lightning.model.process.uncertainty import CurveError
from pfm_lightning.model.process.volatility import Sizes, Volatility

_MOST_SCORES = 8

LawName = Literal["gaussian", "copula", "subject flow", "anchored", "anchored classes"]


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
    version: int = 1

    @property
    def natural(self) -> bool:
        """Whether the Gaussian process has natural splines and a power warp."""
        return self.version > 1 and self.gaussian_start

    @property
    def moves_subjects(self) -> bool:
        """Whether the flow moves a subject's scores, and not each visit."""
        return self.natural and self.kernel == "structured"

    @property
    def scores(self) -> int:
        """How many scores may get a flow. A record of a few visits determines little more."""
        return min(self.features + 2, _MOST_SCORES)

    @property
    def copies(self) -> int:
        """How many networks each stage has."""
        return 1 if self.share_classes else self.classes

    @property
    def field_inputs(self) -> int:
        """The point, u, the time, the covariates and, in a shared network, the class."""
        return self.features + 2 + self.covariates + (self.classes - 1) * self.share_classes

    def law(self, uses_flow: bool, copula: bool) -> LawName:
        """The law with or without a flow, and with or without visits tied together through Z."""
        if self.moves_subjects:
            return "subject flow" if uses_flow else "gaussian"
        if self.natural or not self.gaussian_start:
            return "copula"
        if copula:
            return "anchored classes"
        return "anchored" if uses_flow or self.kernel == "network" else "gaussian"


class PanelModel(nn.Module):
    """Everything that a law and its observation are made of.

    Attributes:
        law: Which law these parameters are read by.
        uses_flow: False until a trained field is installed.
        temperature: The factor on the classes' log-likelihoods that calibrates probabilities.
        error_limits: [p] the standardised residuals beyond which a cell is taken for an error.
    """

    frequencies: Tensor
    contrasts: Tensor
    axes: Tensor
    error_limits: Tensor

    def __init__(self, architecture: Architecture, networks: OwnNetworks) -> None:
        super().__init__()
        shape = self.architecture = architecture
        features, classes = shape.features, shape.classes
        self.law, self.uses_flow, self.temperature = shape.law(False, False), False, 1.0

        def stack(role: str, count: int, sizes: list[int], activation: Activation) -> NetworkStack:
            if role in networks:
                return OwnStack(count, sizes[0], sizes[-1], role, networks[role])
            return StackedMLP(count, sizes, activation)

        self.warp = PowerWarp(features) if shape.natural else Warp(features)
        basis = NaturalBasis() if shape.natural else TimeBasis()
        self.process = GaussianProcess(
            features, shape.covariates, classes, shape.process_rank, basis
        )
        like, hidden = torch.zeros((), dtype=torch.float64), [shape.flow_width] * shape.flow_depth
        self.register_buffer("frequencies", like.new_zeros(classes))
        self.register_buffer("contrasts", like.new_zeros(classes, classes - 1))
        if shape.version > 1:
            self.register_buffer("error_limits", like.new_full((features,), torch.inf))
        if shape.moves_subjects:
            self.field = stack(
                "field", shape.copies * shape.scores, [2, *hidden, 1], shape.activation
            )
            self.scores = ScoreFlow(features, shape.scores, shape.copies)
            self.error, self.volatility = CurveError(features), Volatility(features)
            self.parameter_error, self.hazard = ParameterError(), Hazard()
            return
        sizes = [shape.field_inputs, *hidden, features]
        self.field = stack("field", shape.copies, sizes, shape.activation)
        sizes = [1, *[shape.kernel_width] * shape.kernel_depth, features * shape.kernel_rank]
        self.kernel: StructuredKernel | NetworkKernel = (
            StructuredKernel(features, classes, shape.process_rank, TimeBasis())
            if shape.kernel == "structured"
            else NetworkKernel(features, stack("kernel_network", shape.copies, sizes, "relu"))
        )
        self.register_buffer("axes", like.new_zeros(NODES, features, features))

    def get_extra_state(self) -> Tensor:
        copula = self.law in ("copula", "anchored classes")
        return torch.tensor([self.uses_flow, copula, self.temperature], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        uses_flow, copula, self.temperature = state.tolist()
        self.uses_flow, self.law = bool(uses_flow), self.architecture.law(uses_flow, copula)

    @property
    def device(self) -> torch.device:
        """Where the model's tensors are."""
        return self.frequencies.device

    def copy_for(self, label: int) -> int:
        """Which of a stage's networks serves class `label`."""
        return 0 if self.architecture.share_classes else label

    def covariance(self, context: Context, sizes: Sizes) -> StateSpace:
        """The Gaussian process at N visits, with the error of its fitted curves if known."""
        space, basis = self.process.kernel(context), self.process.kernel.basis
        if self.architecture.moves_subjects and isinstance(basis, NaturalBasis):
            return self.error.added_to(self.volatility.scaled(space, sizes), basis, context.times)
        return space

    def kernel_at(self, times: Tensor, label: int, sizes: Sizes) -> StateSpace:
        """The kernel of one class and variance group, which no covariate changes."""
        contrasts = self.contrasts[label].expand(len(times), -1)
        space = self.process.kernel(Context(times, contrasts[:, :0], contrasts))
        return self.volatility.scaled(space, sizes)

    def score_links(
        self, space: StateSpace, label: int, sizes: Sizes | None = None
    ) -> tuple[Tensor, Tensor]:
        """The principal scores' covariance with the states [n, J, d, k] and values [n, J, p, k]."""
        at_nodes = self.kernel_at(self.scores.nodes, label, sizes or Sizes())
        links = state_links(at_nodes, self.scores.weights, space)
        return links, Dynamics(space).observe @ links

    def latent(self, context: Context, label: int) -> StateSpace:
        """The process Z at N visits of class `label`."""
        if isinstance(self.kernel, StructuredKernel):
            return self.kernel(context).whitened()
        space = self.kernel(context.times, self.copy_for(label))
        return space.whitened() if self.architecture.gaussian_start else space

    @torch.no_grad()
    def adopt_process(self) -> None:
        """Derive what the flow acts on, and the first latent kernel, from the Gaussian process."""
        shape = self.architecture

        def typical(times: Tensor) -> StateSpace:
            zeros = (times.new_zeros(len(times), k) for k in (shape.covariates, shape.classes - 1))
            return self.process.kernel(Context(times, *zeros))

        if shape.moves_subjects:
            self.scores.weights.copy_(
                principal_functionals(typical(self.scores.nodes), shape.scores)
            )
            return
        times = torch.linspace(0, 1, NODES, dtype=torch.float64, device=self.device)
        self.axes.copy_(aligned_axes(typical(times).whitened()))
        if isinstance(self.kernel, StructuredKernel):
            self.kernel.load_state_dict(self.process.kernel.state_dict())
