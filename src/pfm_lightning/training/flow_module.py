"""Stage one: the Gaussian process, and then flow matching."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from pfm_lightning.config.settings import resolve
from pfm_lightning.fitting.batches import (
    STEPS_A_DRAW,
    Batch,
    RecordBatch,
    RecordRequest,
    Request,
    Stream,
    VisitBatch,
    VisitRequest,
)
from pfm_lightning.fitting.flow_training import STAGE, FlowTraining
from pfm_lightning.fitting.procedure import Procedure
from pfm_lightning.fitting.samplers import seeded
from pfm_lightning.fitting.score_training import ScoreTraining
from pfm_lightning.fitting.state import State, prefixed, section
from pfm_lightning.legacy import unfinished
from pfm_lightning.model.network import NetworkStack
from pfm_lightning.training.stage import Stage


class FlowMatchingModule(Stage):
    """Fits the Gaussian process by likelihood, and then the vector field by flow matching.

    The Gaussian fit comes first in the first epoch, one round of L-BFGS a batch. Its steps do not
    count towards a trainer's `max_steps`.

    Args:
        preset: "default", "paper" or "forecast".
        seed: Seed of the weights and the batches.
        options: The config's `gaussian`, `flow`, `kernel` and `forecast` sections, as
            dictionaries; your own networks; and an `optimizer` and `lr_scheduler`.
    """

    name = "flow"
    network: NetworkStack
    average: NetworkStack
    joint: NetworkStack | None
    joint_average: NetworkStack | None

    def __init__(self, preset: str = "default", seed: int = 0, **options: Any) -> None:
        super().__init__()
        self._configure(resolve(preset, seed, options))
        self._procedures: list[Procedure] = []
        self._flows: list[FlowTraining] = []
        self.joint = self.joint_average = None
        self._latest_gain, self._prepared = 0.0, False

    def _build(self) -> None:
        self._procedures, self._flows = [Procedure(fit) for fit in self.fits], []
        for fit in self.fits:
            if (kind := fit.recipe.flow_training) is not None:
                self._flows.append(kind(fit, sum(flow.networks for flow in self._flows)))
        fields = []
        for fit in self.fits:
            for member in fit.members:
                fields.append(copy.deepcopy(member.model.field))
                # After a Gaussian start the flow begins as the identity.
                fields[-1].initialise(seeded(*fit.key(member, STAGE)), self.settings.gaussian.start)
        self.network = fields[0].joined(fields[1:])
        self.average = copy.deepcopy(self.network).requires_grad_(False)
        fields = []
        for joint in (flow.joint for flow in self._flows if flow.joint is not None):
            joint.first_network = len(fields)
            fields += joint.networks()
        self.joint = fields[0].joined(fields[1:]) if fields else None
        self.joint_average = self.joint and copy.deepcopy(self.joint).requires_grad_(False)

    @property
    def _with_joint(self) -> list[ScoreTraining]:
        return [cast(ScoreTraining, flow) for flow in self._flows if flow.joint is not None]

    def _weights(self, averaged: bool = False) -> list[Tensor]:
        stacks = (self.average, self.joint_average) if averaged else (self.network, self.joint)
        return [own for stack in stacks if stack for own in stack.parameters()]

    def setup(self, stage: str) -> None:
        fresh = not self.fits
        self._attach_data()
        if fresh and self.resume_from is not None:
            self._restore(self.resume_from)
        elif fresh:
            for procedure in self._procedures:
                procedure.begin(self.group)

    def configure_optimizers(self) -> Any:
        flow = self.settings.flow
        return self._optimisation(self._weights(), flow.learning_rate, flow.weight_decay)

    @property
    def gaussian_finished(self) -> bool:
        """Whether every cohort's Gaussian processes are fitted."""
        return bool(self._procedures) and all(procedure.finished for procedure in self._procedures)

    @property
    def finished(self) -> bool:
        stopped = all(
            not flow.fit.has_flow or self._out_of_patience(flow, self.step) for flow in self._flows
        )
        return self.gaussian_finished and (stopped or super().finished)

    @property
    def _validation_is_due(self) -> bool:
        return not self.trainer.sanity_checking and super()._validation_is_due

    @property
    def progress(self) -> tuple[str, int, int]:
        if self.step:
            return super().progress
        done = sum(each.iterations for each in self._procedures)
        return "gaussian", done, sum(each.most_iterations for each in self._procedures)

    def requests(self) -> Iterator[Request]:
        records = RecordRequest([f.record_stream(m) for f in self.fits for m in f.members])
        # Lightning fetches one batch ahead, so the last of these finds nothing left to do.
        while not self.gaussian_finished:
            yield records
        if self.finished:
            yield records
        for steps in self._block():
            streams, versions = self._streams
            first = self._flows[0]
            shape = first.subjects_for(self._batch_size), first.dimensions, versions
            yield VisitRequest(streams, steps, self.options.max_steps, *shape)

    @cached_property
    def _streams(self) -> tuple[list[Stream], list[int]]:
        """All cohorts' streams, and each one's number of versions."""
        each = [(flow.streams(self.group), flow.versions()) for flow in self._flows]
        return [s for streams, _ in each for s in streams], [v for own, v in each for _ in own]

    def _train_on(self, batch: Batch) -> None:
        if isinstance(batch, RecordBatch):
            self._fit_gaussian(batch)
        elif isinstance(batch, VisitBatch) and not self.finished:
            self._match_flow(batch)

    def _fit_gaussian(self, batch: RecordBatch) -> None:
        subjects = batch.subjects
        for procedure in self._procedures:
            if not procedure.finished:
                if (loss := procedure.advance(subjects, self.group)) is not None:
                    self.loss = loss
                    if procedure is self._procedures[0]:
                        self._report_round(procedure, loss)
                # Rank 0 alone may have a logger, so all ranks go by whether there are several.
                if (
                    self.gaussian_finished
                    and not self.finished
                    and (self.loggers or self.group.size > 1)
                ):
                    self.at_start = True
                    self._validate(self.fits[0].cohort.validation_subjects)
                return
            subjects = subjects[len(procedure.fit.members) :]

    def _report_round(self, procedure: Procedure, loss: float) -> None:
        """Each model's curve runs against its own L-BFGS steps."""
        fit, (member, steps) = procedure.fit, procedure.latest
        if member is fit.final:
            self.report({"train/gaussian_loss": loss}, steps)
        elif member is fit.validation and (self.loggers or self.group.size > 1):
            score = self._score(member.fitted, fit.cohort.validation_subjects)
            self.report({"val/gaussian_log_likelihood": score}, steps)

    def examples(self, batch: VisitBatch) -> list[Tensor]:
        """What `losses` takes at each of the batch's steps, for all networks."""
        if not self._prepared:
            for flow in self._flows:
                flow.prepare(self.group, self.step)
            self._prepared = True
        sizes = [len(fit.members) * fit.shape.copies for fit in self.fits]
        parts = zip(*(part.split(sizes, dim=1) for part in batch), strict=True)
        shares = {flow: VisitBatch(*own) for flow, own in zip(self._flows, parts, strict=True)}
        kinds: list[list[Sequence[Tensor]]] = [
            [flow.examples(share, self.step) for flow, share in shares.items()]
        ]
        if any(flow.joint and flow.joint.kept for flow in self._flows):
            rank = self.group.rank
            kinds.append(
                [each.joint_examples(shares[each], self.step, rank) for each in self._with_joint]
            )
        return [
            torch.cat(parts, 1) if parts[1:] else parts[0]
            for each in kinds
            for parts in zip(*each, strict=True)
        ]

    def losses(self, inputs: Tensor, factor: Tensor, velocity: Tensor, *joint: Tensor) -> Tensor:
        """[E] each network's flow-matching loss. The `joint` flows' three arrays may follow."""
        losses = self._losses(self.network, inputs, factor, velocity)
        if self.joint is None:
            return losses
        if joint:
            return torch.cat([losses, self._losses(self.joint, *joint)])
        if self.group.size > 1:
            # Distributed training waits for a gradient of every weight.
            return losses + 0 * sum(own.sum() for own in self.joint.parameters())
        return losses

    def _losses(self, network: NetworkStack, *example: Tensor) -> Tensor:
        inputs, factor, velocity = example
        with self._network_precision():
            outputs = network(inputs)
        return (outputs * factor - velocity).square().sum((1, 2)) / inputs.shape[2]

    def _match_flow(self, batch: VisitBatch) -> None:
        steps = self._descend(zip(*self.examples(batch), strict=True), self.losses)
        if self.settings.flow.average:
            self._count_averaged(steps, self._weights(averaged=True), self._weights())
        else:
            losses = list(steps)
            self._count(len(losses), torch.stack(losses).mean(0))
        for target, source in zip(self.average.buffers(), self.network.buffers(), strict=True):
            target.copy_(source)
        # Held-out checks keep a beat of their own, so that `check_every` cannot move the stop.
        if self.step % STEPS_A_DRAW == 0 or self.step >= self._limit or not self._patience:
            self._keep_the_best()

    @property
    def _patience(self) -> int:
        return self.settings.flow.patience

    def _out_of_patience(self, flow: FlowTraining, step: int) -> bool:
        checked = step // STEPS_A_DRAW * STEPS_A_DRAW
        return 0 < self._patience <= checked - flow.improved_at

    def _keep_the_best(self) -> None:
        averaged = self.settings.flow.average
        trained, joint = (
            (self.average, self.joint_average) if averaged else (self.network, self.joint)
        )
        for flow in self._flows:
            # A cohort that stopped stays stopped, as it would if it were trained alone.
            if not self._out_of_patience(flow, self.step - 1):
                gain = flow.review(trained, self.step, judge=self._patience > 0)
                if joint and isinstance(flow, ScoreTraining):
                    flow.review_joint(joint, self.step)
                if gain is not None and flow is self._flows[0]:
                    self._latest_gain = gain
                    self.report({"val/flow_gain": gain})

    def on_validation_epoch_end(self) -> None:
        if self._patience:
            gain = {"val/flow_gain": self._latest_gain}
            self.log_dict(gain, logger=False, rank_zero_only=True)

    def snapshot(self) -> State:
        state = super().snapshot() | {"latest_gain": torch.tensor(self._latest_gain)}
        for index, procedure in enumerate(self._procedures):
            state |= prefixed(f"gaussian{index}", procedure.snapshot())
        for index, flow in enumerate(self._flows):
            state |= prefixed(f"flow{index}", flow.snapshot())
        return state

    def _restore(self, state: State) -> None:
        state = unfinished.snapshot(state, self.fits)
        super()._restore(state)
        self._latest_gain = float(state.get("latest_gain", 0.0))
        for index, procedure in enumerate(self._procedures):
            procedure.restore(section(f"gaussian{index}", state))
        for index, flow in enumerate(self._flows):
            flow.restore(section(f"flow{index}", state))
