"""What stage one needs to know of a kind of flow, for one cohort."""

from abc import ABC, abstractmethod

from pfm_lightning.fit.cohort_fit import CohortFit
from pfm_lightning.fit.networks.batches import STEPS_A_DRAW, VisitTable
from pfm_lightning.fit.networks.patience import Patience
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.fit.samplers import Stream
from pfm_lightning.fit.state import State
from pfm_lightning.model.network import NetworkStack

STAGE = 1
# Held-out checks keep a beat of their own, so that `check_every` cannot move the stop.
STEPS_A_REVIEW = STEPS_A_DRAW


class FlowTraining(ABC):
    """The cohort's models have the networks of the stage's stack from `first_network` on.

    Attributes:
        dimensions: How many values an example has.
    """

    dimensions: int

    def __init__(self, fit: CohortFit, first_network: int) -> None:
        self.fit, self.first_network = fit, first_network
        self.networks = sum(len(member.model.field) for member in fit.members)
        self.patience = Patience(fit.settings.flow.patience, STEPS_A_REVIEW)

    def streams(self) -> list[Stream]:
        """Whom each model, or each of its classes, trains on."""
        return [s for member in self.fit.members for s in self.fit.network_streams(member, STAGE)]

    def subjects_for(self, examples: int) -> int:
        """How many subjects a step draws for as many `examples`."""
        return examples

    @abstractmethod
    def prepare(self, group: ProcessGroup, step: int) -> None:
        """Work out what the flows are to reach, to go on from `step`."""

    @abstractmethod
    def tables(self, step: int) -> list[VisitTable]:
        """What each of the `streams` is to reach at `step`."""

    @abstractmethod
    def review(self, trained: NetworkStack, step: int) -> float | None:
        """With patience, what held-out subjects gain now. The models keep the best networks."""

    @abstractmethod
    def install(self, trained: NetworkStack, step: int) -> None:
        """Hand the `trained` networks to the models, whatever they gain."""

    def _install(self, trained: NetworkStack, step: int, networks: list[int] | None = None) -> None:
        self.fit.findings["flow_steps"] = float(step)
        for place, member in enumerate(self.fit.members):
            model = member.model
            model.field.load_from(trained, self.first_network + place * len(model.field), networks)
            model.uses_flow = True

    def snapshot(self) -> State:
        """What is needed to go on, besides the networks and the models."""
        return {"progress": self.patience.snapshot()}

    def restore(self, state: State) -> None:
        """The inverse of `snapshot`."""
        self.patience.restore(state["progress"])
