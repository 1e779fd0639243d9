"""Stage one: the fields of all models and classes, as one stack."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from pfm_lightning.config.settings import Settings
from pfm_lightning.fit.ignored import refuse_ignored
from pfm_lightning.fit.networks.batches import Draw, Visits, VisitTable, side_by_side
from pfm_lightning.fit.networks.draws import Feed, dealt
from pfm_lightning.fit.networks.flow_training import STAGE, STEPS_A_REVIEW, FlowTraining
from pfm_lightning.fit.process import Round, fit_process
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.fit.samplers import Stream, all_records, seeded
from pfm_lightning.fit.state import State, prefixed, section
from pfm_lightning.model.network import NetworkStack
from pfm_lightning.model.shape.field import envelope, field_inputs
from pfm_lightning.paper.flow_model import PanelFlowModel
from pfm_lightning.stages.live import FoldModels, Window
from pfm_lightning.stages.stage import Stage, full_precision, group_of, unbuilt

if TYPE_CHECKING:
    from lightning.pytorch import Trainer


class FlowStage(Stage):
    """`network` is trained. With `flow.average` the models get its running `average`."""

    name, steps_a_review = "flow", STEPS_A_REVIEW
    network: NetworkStack
    average: NetworkStack

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._flows: list[FlowTraining] = []
        self._latest_gain = 0.0

    def _build(self) -> None:
        self._flows, fields = [], []
        for fit in self.fits:
            if (kind := fit.recipe.flow_training) is not None:
                self._flows.append(kind(fit, sum(flow.networks for flow in self._flows)))
            for member in fit.members:
                fields.append(copy.deepcopy(member.model.field).cpu())
                # After a Gaussian start the flow begins as the identity.
                fields[-1].initialise(seeded(*fit.key(member, STAGE)), self.settings.gaussian.start)
        self.network = fields[0].joined(fields[1:]).requires_grad_()
        if self.settings.flow.average:
            self.average = copy.deepcopy(self.network).requires_grad_(False)
            self._averaged = [*self.average.parameters()], [*self.network.parameters()]

    @property
    def trains(self) -> bool:
        return all(fit.has_flow for fit in self.fits) and super().trains

    @property
    def finished(self) -> bool:
        return super().finished or all(flow.patience.is_spent(self.step) for flow in self._flows)

    def _prepare(self, trainer: "Trainer | None", data: Any) -> None:
        group, loggers = group_of(trainer), trainer.loggers if trainer else []

        def log(latest: Round) -> None:
            # Rank 0 alone may have a logger, so all ranks go by whether there are several.
            if latest.fit is self.fits[0] and (loggers or group.size > 1):
                metrics = latest.metrics(group)
                for logger in loggers if metrics else []:
                    logger.log_metrics(metrics, latest.steps)

        for fit in self.fits:
            if not fit.has_process:
                refuse_ignored(self.settings, fit.shape)
            fit_process(fit, group, getattr(data, "sample_records", all_records), log)

    def _streams(self, group: ProcessGroup) -> list[Stream]:
        """They are found with the targets, once."""
        if "streams" not in self._cache:
            with full_precision(self.device):
                for flow in self._flows:
                    flow.prepare(group, self.step)
            self._cache["streams"] = [stream for flow in self._flows for stream in flow.streams()]
        return cast(list[Stream], self._cache["streams"])

    def _tables(self, step: int) -> list[VisitTable]:
        with full_precision(self.device):
            return [table for flow in self._flows for table in flow.tables(step)]

    def feed(self, data: Any, group: ProcessGroup, accumulated: int) -> Feed:
        first, flow = self._flows[0], self.settings.flow
        size = first.subjects_for(data.batch_size or flow.batch_size)
        shape = 1, first.dimensions, size, flow.max_steps

        def assemble(draws: list[Draw], step: int) -> Any:
            return side_by_side(self._tables(step), draws)

        return Feed(self._streams(group), data.sample_visits, *shape, assemble, group, accumulated)

    @torch.compiler.disable
    def laid_out(self, batch: Visits) -> Visits:
        """A batch with a run of rows for each network, of the subjects that it may train on."""
        if batch.runs:
            return batch
        if not (self.fits and self.fits[0].has_process and self.fits[0].has_data):
            raise unbuilt()
        streams, dimensions = self._streams(ProcessGroup()), self._flows[0].dimensions
        draws, rows = zip(*(dealt([batch], stream, dimensions) for stream in streams), strict=True)
        (found,) = side_by_side(self._tables(self.step), draws)
        if self.settings.gaussian.start or self.settings.gaussian.warp:
            return found
        # The model's scale is the batch's, so values that the caller has changed count.
        given = batch.values.to(self.device)[torch.cat(rows).to(self.device)]
        return found._replace(values=torch.where(found.measured, given, found.values))

    @torch.compiler.disable
    def coupled(self, batch: Visits, couple: Callable[..., tuple[Tensor, Tensor]]) -> Visits:
        """`couple` each network's noise and values. A value that moves takes its visit along."""
        batch = self.laid_out(batch)
        runs = list(zip(batch.noise.chunk(batch.runs), batch.values.chunk(batch.runs), strict=True))
        found = [couple(*run) for run in runs]
        if all(new is old for (_, new), (_, old) in zip(found, runs, strict=True)):
            return batch._replace(noise=torch.cat([noise for noise, _ in found]))
        size = len(runs[0][1])
        rows = torch.cat([k * size + _origins(found[k][1], runs[k][1]) for k in range(batch.runs)])
        noise, values = (torch.cat(parts) for parts in zip(*found, strict=True))
        moved = Visits._make([*(part[rows] for part in batch[:-1]), batch.runs])
        return moved._replace(noise=noise, values=values)

    def velocity(self, points: Tensor, u: Tensor, conditions: Tensor) -> Tensor:
        """[R, d] each network's field at its run of the rows."""
        networks, first = len(self.network), self._flows[0]
        # In a flow of scores, each column has a network of its own.
        each = len(first.fit.final.model.field) // first.fit.shape.copies
        points, u, conditions = (
            part.unflatten(0, (networks // each, -1)).mT for part in (points, u, conditions)
        )
        if each > 1:
            u, conditions = (part.repeat_interleave(each, 0) for part in (u, conditions))
        inputs = field_inputs(points.reshape(networks, -1, points.shape[2]), u, conditions)
        field = self.network(inputs) * envelope(self.settings.flow.path, u)
        return field.reshape(points.shape).mT.flatten(0, 1)

    def _trained(self) -> NetworkStack:
        if not self._averaged:
            return self.network
        for target, source in zip(self.average.buffers(), self.network.buffers(), strict=True):
            target.copy_(source)
        return self.average

    def _review(self, group: ProcessGroup) -> None:
        self._streams(group)
        for flow in self._flows:
            # A cohort that stopped stays stopped, as it would if it were trained alone.
            if not flow.patience.is_spent(self.step - 1):
                gain = flow.review(self._trained(), self.step)
                if gain is not None and flow is self._flows[0]:
                    self._latest_gain = gain

    def _gains(self) -> dict[str, float]:
        return {"flow_gain": self._latest_gain} if self.settings.flow.patience else {}

    def _settle(self, group: ProcessGroup) -> None:
        if self.trains and not self.settings.flow.patience:
            for flow in self._flows:
                flow.install(self._trained(), self.step)

    def model(self) -> PanelFlowModel:
        """The final model. Its field is the one in training, wherever that is what counts."""
        if not (self.fits and self.fits[0].has_process):
            raise unbuilt()
        self._follow_device()
        batch, flow = self._cache.get("batch"), self.settings.flow
        if batch is None and (flow.patience or flow.average or not self.trains):
            self.settle()
            return PanelFlowModel.trainable(self.fits[0].export(self.fits[0].final))
        if "live" not in self._cache:
            self.settle()
            each = [fit.export(member) for fit in self.fits for member in fit.members]
            for place, fitted in enumerate(each):
                count, model = len(fitted.model.field), cast(Any, fitted.model)
                model.field, model.uses_flow = Window(self.network, place * count, count), True
            self._cache["live"] = [PanelFlowModel(fitted) for fitted in each]
        live = self._cache["live"]
        if batch is None:
            return cast(PanelFlowModel, live[0])
        rows = len(batch.values) * (1 if batch.runs else len(self.network))
        return cast(PanelFlowModel, FoldModels(live, rows))

    def _progress(self) -> State:
        state = {"latest_gain": torch.tensor(self._latest_gain)}
        for index, flow in enumerate(self._flows):
            state |= prefixed(f"flow{index}", flow.snapshot())
        return state

    def _restore_progress(self, state: State) -> None:
        self._latest_gain = float(state["latest_gain"])
        for index, flow in enumerate(self._flows):
            flow.restore(section(f"flow{index}", state))


def _origins(new: Tensor, old: Tensor) -> Tensor:
    """[B] the row of `old` that each of `new` is; its own place if it has stayed, or is none."""
    same = (new[:, None] == old).all(2)
    places = torch.arange(len(new), device=new.device)
    return torch.where(same.diagonal() | ~same.any(1), places, same.int().argmax(1))
