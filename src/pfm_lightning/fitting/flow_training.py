"""What `FlowMatchingModule` needs to know of a kind of flow, for one cohort."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from torch import Tensor

from pfm_lightning.fitting.batches import Stream, VisitBatch
from pfm_lightning.fitting.cohort_fit import CohortFit
from pfm_lightning.fitting.ranks import ProcessGroup
from pfm_lightning.fitting.state import State
from pfm_lightning.model.network import NetworkStack

if TYPE_CHECKING:
    from pfm_lightning.fitting.joint_training import JointTraining

STAGE = 1


class FlowTraining(ABC):
    """The cohort's models have the networks of the module's stack from `first_network` on.

    Attributes:
        dimensions: How many numbers of noise an example takes.
        joint: A flow of all scores together, which is trained beside this one and may replace it.
    """

    dimensions: int
    joint: "JointTraining | None" = None

    def __init__(self, fit: CohortFit, first_network: int) -> None:
        self.fit, self.first_network = fit, first_network
        self.networks = sum(len(member.model.field) for member in fit.members)

    def streams(self, group: ProcessGroup) -> list[Stream]:
        """Whom each model, or each of its classes, trains on."""
        fit = self.fit
        return [s for member in fit.members for s in fit.network_streams(member, STAGE, group.rank)]

    @property
    def improved_at(self) -> float:
        """The step from which patience runs."""
        return self.fit.findings.get("flow_steps", 0)

    def subjects_for(self, examples: int) -> int:
        """How many subjects a step draws for as many `examples`."""
        return examples

    @abstractmethod
    def versions(self) -> int:
        """How many versions of what was not measured an example chooses from."""

    @abstractmethod
    def prepare(self, group: ProcessGroup, step: int) -> None:
        """Work out what the flows are to reach, to go on from `step`."""

    @abstractmethod
    def examples(self, batch: VisitBatch, step: int) -> tuple[Tensor, Tensor, Tensor]:
        """Inputs, output factors and target velocities [T, networks, ·, B] from `step` on."""

    @abstractmethod
    def review(self, trained: NetworkStack, step: int, judge: bool) -> float | None:
        """Hand the `trained` networks to the models.

        To `judge` is to do so only if held-out subjects gain, and to return what they gain now.
        """

    def _install(self, trained: NetworkStack, step: int, networks: list[int] | None = None) -> None:
        self.fit.findings["flow_steps"] = float(step)
        for place, member in enumerate(self.fit.members):
            model = member.model
            model.field.load_from(trained, self.first_network + place * len(model.field), networks)
            model.uses_flow = True

    def snapshot(self) -> State:
        """What is needed to go on, besides the networks and the models."""
        return {}

    def restore(self, state: State) -> None:  # noqa: B027
        """The inverse of `snapshot`."""
