"""Stage one: flow matching."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pfm_lightning.config.settings import resolve
from pfm_lightning.errors import InputError
from pfm_lightning.model.network import StackedMLP, stack, unstack
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.training.datamodule import PanelDataModule
from pfm_lightning.training.ensemble import Ensemble, Member
from pfm_lightning.training.flow_data import STAGE, FlowBatches, HeldOutGain
from pfm_lightning.training.stage import Stage

# The running average forgets with weight 4/step, so it spans the last quarter or so of training.
_AVERAGE_RATE = 4.0


class FlowMatchingModule(Stage):
    """Fits the Gaussian start, and then the vector field by flow matching.

    Args:
        preset: "default" or "paper".
        seed: Seed of the weights and the batches.
        options: The config's `gaussian`, `flow` and `kernel` sections, as dictionaries.
    """

    _name = "flow"
    network: StackedMLP
    average: StackedMLP

    def __init__(self, preset: str = "default", seed: int = 0, **options: Any) -> None:
        super().__init__(resolve(preset, seed, options))

    def setup(self, stage: str) -> None:
        if self._ensembles:
            return
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, PanelDataModule):
            raise InputError("Give the trainer a PanelDataModule: trainer.fit(module, datamodule).")
        settings, device = self._settings, self.trainer.strategy.root_device
        self._ensembles = [Ensemble(cohort, settings, device) for cohort in data._cohorts]
        if self._resume is None:
            for ensemble in self._ensembles:
                ensemble.fit_processes(self._team)
        fields = [copy.deepcopy(member.model.field) for member in self._members]
        for member, field in zip(self._members, fields, strict=True):
            # After a Gaussian start the flow begins as the identity.
            field.initialise(member.generator(settings.seed, STAGE), settings.gaussian.start)
        self.network = stack(fields)
        self.average = copy.deepcopy(self.network).requires_grad_(False)
        if self._resume is not None:
            self._restore(self._resume)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        flow = self._settings.flow
        return self._adam(self.network.parameters(), flow.learning_rate, flow.weight_decay)

    @cached_property
    def _members(self) -> list[Member]:
        return [member for ensemble in self._ensembles for member in ensemble.members]

    def _first_network(self, member: Member) -> int:
        return [other is member for other in self._members].index(True) * len(member.model.field)

    @cached_property
    def _batches(self) -> FlowBatches:
        settings = self._settings
        return FlowBatches(self._ensembles, settings.flow.path, settings.seed, self._team)

    @cached_property
    def _gains(self) -> list[HeldOutGain]:
        seed, team = self._settings.seed, self._team
        return [HeldOutGain(e, self._first_network(e.final), seed, team) for e in self._ensembles]

    @property
    def _result(self) -> StackedMLP:
        return self.average if self._settings.flow.average else self.network

    def _out_of_patience(self, ensemble: Ensemble, step: int) -> bool:
        patience = self._settings.flow.patience
        return 0 < patience <= step - ensemble.findings.get("flow_steps", 0)

    @property
    def _finished(self) -> bool:
        stopped = all(self._out_of_patience(ensemble, self._step) for ensemble in self._ensembles)
        return stopped or super()._finished

    def _losses(self, inputs: Tensor, factor: Tensor, velocity: Tensor) -> Tensor:
        """[E] each network's flow-matching loss."""
        with self._network_precision():
            outputs = self.network(inputs)
        return (outputs * factor - velocity).square().sum((1, 2)) / inputs.shape[2]

    def _train_block(self, steps: int) -> Tensor:
        averages, weights = tuple(self.average.parameters()), tuple(self.network.parameters())
        losses = []
        for first, shape in self._draws(steps):
            batches = zip(*self._batches.draw(first, shape), strict=True)
            for step, loss in enumerate(self._descend(batches, self._losses), start=first + 1):
                losses.append(loss)
                if self._settings.flow.average:
                    with torch.no_grad():
                        torch._foreach_lerp_(averages, weights, min(1.0, _AVERAGE_RATE / step))
        return torch.stack(losses).mean(0)

    def _after_block(self) -> None:
        every = self._settings.flow.check_every
        previous = (self._step - 1) // every * every
        for index, ensemble in enumerate(self._ensembles):
            if self._settings.flow.patience:
                # A cohort that stopped stays stopped, as it would if it were trained alone.
                if self._out_of_patience(ensemble, previous):
                    continue
                gain, error = self._gains[index](self._result)
                if index == 0:
                    self._report({"val/flow_gain": gain})
                # The Gaussian has seen most of these subjects, so merely beating it is evidence.
                if not gain > ensemble.findings.get("flow_gain", 0.0):
                    continue
                ensemble.findings |= {"flow_gain": gain, "flow_gain_error": error}
            ensemble.findings["flow_steps"] = float(self._step)
            for member in ensemble.members:
                self._install(member, member.fitted)

    def _install(self, member: Member, fitted: Fitted) -> None:
        unstack(list(self._result.parameters()), self._first_network(member), fitted.model.field)
        fitted.model.uses_flow = True

    def _current(self, member: Member) -> Fitted:
        fitted = replace(member.fitted, model=copy.deepcopy(member.model))
        if self._step:
            self._install(member, fitted)
        return fitted
