"""What every kind of model has."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pfm_lightning.config.networks import OwnNetworks
from pfm_lightning.data.domains import Domain
from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.laws.interface import Law
from pfm_lightning.model.network import Activation, NetworkStack, StackedMLP
from pfm_lightning.model.observation.interface import Observation
from pfm_lightning.model.observation.power_warp import PowerWarp
from pfm_lightning.model.observation.warp import Warp
from pfm_lightning.model.own_network import OwnStack
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.gaussian import Basis, GaussianProcess
from pfm_lightning.model.process.natural_basis import NaturalBasis
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.model.resizable import Arrays


class PanelModel(nn.Module, ABC):
    """A warp, a Gaussian process and a flow's `field`, from which a law is made.

    Attributes:
        uses_flow: False until a trained field is installed.
        forecast: The flow that reshapes predictions, if one was trained and kept.
        classifier: The arrays of a `Stack`, if it has one.
        temperature: The factor on the classes' log-likelihoods that calibrates probabilities.
        tries_fillings: Its law integrates over empty cells and intervals by trying values.
        goes_on: Its curves go on beyond the fitted times.
    """

    field: NetworkStack
    frequencies: Tensor
    contrasts: Tensor
    tries_fillings, goes_on = False, True

    def __init__(self, architecture: Architecture, networks: OwnNetworks) -> None:
        super().__init__()
        self.architecture, self._networks = architecture, networks
        self.uses_flow, self.temperature = False, 1.0
        like, classes = torch.zeros((), dtype=torch.float64), architecture.classes
        self.register_buffer("frequencies", like.new_zeros(classes))
        self.register_buffer("contrasts", like.new_zeros(classes, classes - 1))
        self.forecast: nn.Module | None = None
        self.classifier = Arrays()
        self.forget_process()

    def forget_process(self) -> None:
        """Make the warp and the Gaussian process anew."""
        warp, basis = self._warp_and_basis()
        self.warp = warp.to(self.device)
        self.process = GaussianProcess(self.architecture, basis).to(self.device)

    def _warp_and_basis(self) -> tuple[Warp, Basis]:
        return PowerWarp(self.architecture.features), NaturalBasis()

    def _stack(
        self, role: str, count: int, sizes: list[int], activation: Activation
    ) -> NetworkStack:
        if role in self._networks:
            return OwnStack(count, sizes[0], sizes[-1], role, self._networks[role])
        return StackedMLP(count, sizes, activation)

    @abstractmethod
    def law(self) -> Law:
        """The distribution of the subjects' values."""

    @abstractmethod
    def observation(self, domains: Sequence[Domain]) -> Observation:
        """How those values become cells."""

    @abstractmethod
    def adopt_process(self) -> None:
        """Derive what the flow acts on from the Gaussian process as it stands."""

    def adopt_decisions(self, decisions: Mapping[str, Any]) -> None:
        """Take on what is settled only after stage two."""
        self.temperature = decisions["temperature"]

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.uses_flow, self.temperature], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self.uses_flow, self.temperature = bool(state[0]), float(state[-1])

    @property
    def device(self) -> torch.device:
        """Where the model's tensors are."""
        return self.frequencies.device

    def copy_for(self, label: int) -> int:
        """Which of a stage's networks serves class `label`."""
        return 0 if self.architecture.share_classes else label

    def covariance(self, context: Context) -> StateSpace:
        """The Gaussian process at N visits."""
        return self.process.kernel(context)

    def _context(self, times: Tensor, contrasts: Tensor) -> Context:
        """That of an average subject of one class."""
        covariates = times.new_zeros(len(times), self.architecture.covariates)
        return Context(times, covariates, contrasts.expand(len(times), -1))
