"""Stage two: the latent kernel, and the last choices of a fit."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor, nn

from pfm_lightning.errors import InputError
from pfm_lightning.fitting.batches import (
    Batch,
    PairBatch,
    PairRequest,
    RecordBatch,
    RecordRequest,
    Request,
)
from pfm_lightning.fitting.cohort_fit import CohortFit, FoldModel
from pfm_lightning.fitting.samplers import seeded
from pfm_lightning.fitting.state import State
from pfm_lightning.model.network import NetworkStack
from pfm_lightning.paper.fitting.correlation import CorrelationObjective
from pfm_lightning.paper.fitting.kernel_data import STAGE, NuggetSearch, PairExamples
from pfm_lightning.paper.model.network_kernel import NetworkKernel, moment_loss
from pfm_lightning.paper.model.visit_model import VisitModel
from pfm_lightning.training.flow_module import FlowMatchingModule
from pfm_lightning.training.stage import Stage

_STEPS_A_ROUND = 10


class KernelFittingModule(Stage):
    """Pulls the visits back through a trained flow, and fits their correlation over time.

    Args:
        flow: Stage one, already fitted, which stays as it is. Its `kernel` options apply here.
            Only `load_from_checkpoint` goes without.
    """

    name = "kernel"
    network: NetworkStack
    converged: Tensor
    latest: Tensor

    def __init__(self, flow: FlowMatchingModule | None = None) -> None:
        super().__init__()
        self._objectives: dict[int, CorrelationObjective] = {}
        self._settled_at: int | None = None
        # `load_from_checkpoint` passes the options of that name, and restores the rest later.
        if not isinstance(flow, FlowMatchingModule):
            return
        if not flow.gaussian_finished:
            raise _too_early()
        self._configure(flow.settings)
        self.fits, self.steps_before = [fit.copy() for fit in flow.fits], flow.step
        self.logged_at = dict(flow.logged_at)
        self._build()

    @cached_property
    def _members(self) -> list[tuple[CohortFit, FoldModel]]:
        return [(fit, member) for fit in self.fits for member in fit.exported_members]

    @property
    def _by_moments(self) -> bool:
        return self.settings.kernel.loss == "moment"

    def _build(self) -> None:
        models = [member.model for _, member in self._members]
        fitted = [not fit.recipe.needs_kernel(member.model) for fit, member in self._members]
        self.register_buffer("converged", torch.tensor(fitted))
        self.register_buffer("latest", torch.zeros(len(models)))
        if not self._by_moments:
            self.kernels = nn.ModuleList(m.kernel for m in models if isinstance(m, VisitModel))
            if not self.kernels:
                # Distributed training refuses a module that has no parameter.
                self.unused = nn.Parameter(torch.zeros(()))
            return
        networks = [copy.deepcopy(cast(NetworkKernel, model.kernel).network) for model in models]
        for (fit, member), network in zip(self._members, networks, strict=True):
            network.initialise(seeded(*fit.key(member, STAGE)))
        self.network = networks[0].joined(networks[1:])

    def setup(self, stage: str) -> None:
        if not self.fits:
            raise _too_early()
        self._attach_data()
        if self.resume_from is not None and not self.step:
            self._restore(self.resume_from)

    def configure_optimizers(self) -> Any:
        if not self._by_moments:
            # The likelihood has its own L-BFGS, in float64, which no gradient scaler may touch.
            return None
        return self._optimisation(
            self.network.parameters(), self.settings.kernel.learning_rate, 0.0
        )

    @property
    def finished(self) -> bool:
        return bool(self.converged.all()) or super().finished

    def requests(self) -> Iterator[Request]:
        if self._by_moments and not self.finished:
            streams, length = self.examples.streams, self.options.max_steps
            yield from (PairRequest(streams, s, length, self._batch_size) for s in self._block())
            return
        # A round is never cut short, so that `check_every` cannot change where it leads.
        steps = sum(map(len, self._block()))
        records = RecordRequest([fit.record_stream(member) for fit, member in self._members])
        yield from [records] * max(-(-steps // _STEPS_A_ROUND), 1)

    def _train_on(self, batch: Batch) -> None:
        if self.finished:
            return
        if isinstance(batch, PairBatch):
            examples = zip(*self.examples.of(batch), strict=True)
            losses = list(self._descend(examples, self.losses))
            self._count(len(losses), torch.stack(losses).mean(0))
        elif isinstance(batch, RecordBatch) and self.step < self._limit:
            steps = min(_STEPS_A_ROUND, self._limit - self.step)
            for index, subjects in enumerate(batch.subjects):
                if not self.converged[index]:
                    self._likelihood_round(index, subjects, steps)
            self._count(steps, self.latest.clone())
            self._tell_lightning(steps)

    @cached_property
    def examples(self) -> PairExamples:
        return PairExamples(self._members, self.group)

    @cached_property
    def _nuggets(self) -> list[NuggetSearch]:
        return [NuggetSearch(fit, member, self.group) for fit, member in self._members]

    def _minibatches(self, example: tuple[Tensor, ...]) -> Iterator[tuple[Tensor, ...]]:
        # The inputs have all first visits, and then all second ones.
        parts = super()._minibatches((example[0].unflatten(-1, (2, -1)), example[1]))
        return ((inputs.flatten(-2), latent) for inputs, latent in parts)

    def losses(self, inputs: Tensor, latent: Tensor) -> Tensor:
        """[E] each network's moment loss on pairs of visits `latent` [E, p, 2, batch]."""
        with self._network_precision():
            outputs = self.network(inputs)
        return moment_loss(
            latent, outputs.float().reshape(*latent.shape[:2], -1, *latent.shape[2:])
        )

    def _likelihood_round(self, index: int, subjects: Tensor, steps: int) -> None:
        fit, member = self._members[index]
        if index not in self._objectives:
            places = subjects.cpu().numpy()
            self._objectives[index] = CorrelationObjective(fit, member, places, self.group)
        self.latest[index], self.converged[index] = self._objectives[index].round(
            steps, self.step > 0
        )

    @torch.no_grad()
    def settle(self) -> None:
        if self._settled_at == self.step:
            return
        if self._by_moments and self.step:
            for index, (_, member) in enumerate(self._members):
                kernel = cast(NetworkKernel, member.model.kernel)
                kernel.network.load_from(self.network, index * len(kernel.network))
                self._nuggets[index](kernel)
        for fit in self.fits:
            fit.decisions = fit.recipe.decide(fit, self.group)
        self._settled_at = self.step

    def on_train_end(self) -> None:
        with self.full_precision():
            self.settle()

    def teardown(self, stage: str) -> None:
        super().teardown(stage)
        # Lightning has moved this module, and the kernels with it, back to the CPU.
        for fit in self.fits:
            fit.move_to(torch.device("cpu"))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        with self.full_precision():
            self.settle()
        super().on_save_checkpoint(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._settled_at = self.step if self.fits[0].decisions else None

    def _restore(self, state: State) -> None:
        super()._restore(state)
        self._settled_at, self._objectives = None, {}


def _too_early() -> InputError:
    return InputError("Fit the FlowMatchingModule first, then make the KernelFittingModule of it.")
