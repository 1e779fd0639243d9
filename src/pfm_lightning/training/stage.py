"""What the two LightningModules have in common: blocks of steps, validation and snapshots."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from pfm_lightning.config.settings import FlowSettings, KernelSettings, Settings
from pfm_lightning.errors import InputError
from pfm_lightning.evaluation.metrics import Mean
from pfm_lightning.tasks.density import log_likelihood
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.training.ensemble import Ensemble, Member, prefixed, section
from pfm_lightning.training.team import Team

# Batches are drawn this many steps at a time, which makes drawing them nearly free.
_STEPS_A_DRAW = 50


class Stage(LightningModule):
    """One `training_step` is a block of optimiser steps, since a single one is too small a job.

    Only the networks run under autocast. Everything else keeps full precision.
    """

    _name: str

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.automatic_optimization = False
        self._settings = settings
        self._ensembles: list[Ensemble] = []
        self._step = 0
        self._steps_before = 0
        self._loss = math.nan
        self._resume: dict[str, Tensor] | None = None
        self._unwatched = False
        self._optimiser: torch.optim.Optimizer | None = None
        self._reduced_precision: torch.dtype | None = None
        self._validated: Fitted | None = None

    @property
    def _options(self) -> FlowSettings | KernelSettings:
        options: FlowSettings | KernelSettings = getattr(self._settings, self._name)
        return options

    @property
    def _team(self) -> Team:
        return Team(self.trainer.global_rank, self.trainer.world_size)

    @property
    def _finished(self) -> bool:
        return self._step >= self._options.max_steps

    def _train_block(self, steps: int) -> Tensor:
        """Take `steps` optimiser steps, and return their mean loss."""
        raise NotImplementedError

    def _current(self, member: Member) -> Fitted:
        """The member as it stands in the middle of this stage."""
        raise NotImplementedError

    def _full_precision(self) -> torch.autocast:
        return torch.autocast(self.device.type, enabled=False)

    def _network_precision(self) -> torch.autocast:
        dtype = self._reduced_precision
        return torch.autocast(self.device.type, dtype, dtype is not None, cache_enabled=False)

    def _draws(self, steps: int) -> Iterator[tuple[int, tuple[int, int]]]:
        """The first step and the [steps, this process's batch size] of each draw in a block."""
        size = -(-self._options.batch_size // self._team.size)
        for start in range(0, steps, _STEPS_A_DRAW):
            yield self._step + start, (min(_STEPS_A_DRAW, steps - start), size)

    def _descend(
        self, batches: Iterable[tuple[Tensor, ...]], losses: Callable[..., Tensor]
    ) -> Iterator[Tensor]:
        """One optimiser step on the summed `losses` [E] of each batch; yields those losses."""
        # Lightning's hooks around a step cost a third as much as the step itself. They are needed
        # to average or scale gradients, and wherever a user's code may be watching.
        direct = self._unwatched and self._team.size == 1 and self._reduced_precision is None
        optimiser: Any = self._optimiser if direct else self.optimizers()
        backward = Tensor.backward if direct else self.manual_backward
        for batch in batches:
            optimiser.zero_grad()
            loss = losses(*batch)
            backward(loss.sum())
            optimiser.step()
            yield loss.detach()

    def _adam(self, parameters: Iterable[Tensor], rate: float, decay: float) -> torch.optim.AdamW:
        optimiser = torch.optim.AdamW(parameters, rate, weight_decay=decay, fused=True)
        if saved := section("optimiser", self._resume or {}):
            state = optimiser.state_dict()
            slots = state["param_groups"][0]["params"]
            optimiser.load_state_dict(state | {"state": {k: section(str(k), saved) for k in slots}})
        self._optimiser = optimiser
        return optimiser

    def training_step(self, batch: Any, batch_index: int) -> None:
        kind = self.device.type
        if torch.is_autocast_enabled(kind):
            self._reduced_precision = torch.get_autocast_dtype(kind)
        limit = self._options.max_steps
        if self.trainer.max_steps >= 0:
            limit = min(limit, self.trainer.max_steps)
        if not self._finished and self._step < limit:
            steps = min(self._options.check_every, limit - self._step)
            with self._full_precision():
                losses = self._team.total(self._train_block(steps)) / self._team.size
                self._step += steps
                self._check(losses)
                self._after_block()
            self._loss = float(losses[0])
            self._report({f"train/{self._name}_loss": self._loss})
        if self._finished or self._step >= limit:
            self.trainer.should_stop = True

    def _after_block(self) -> None:
        """Carry the block's progress over to the members."""

    def _check(self, losses: Tensor) -> None:
        if not torch.isfinite(losses).all():
            raise InputError(
                f"The {self._name} loss became NaN or infinite by step {self._step}. Lower "
                f"{self._name}.learning_rate (now {self._options.learning_rate:g}), use "
                "trainer.precision 32, or look for extreme values in the features."
            )

    def _report(self, metrics: dict[str, float]) -> None:
        """Log against optimiser steps, which go on counting through both stages."""
        for logger in self.loggers:
            logger.log_metrics(metrics, step=self._steps_before + self._step)
        self.log_dict(metrics, logger=False, batch_size=1, rank_zero_only=True)

    def _average(self, values: np.ndarray) -> float:
        """The mean over all processes' `values`."""
        metric = Mean(sync_on_compute=self._team.size > 1).to(self.device)
        metric.update(torch.tensor(values, device=self.device))
        return float(metric.compute())

    @property
    def _validation_is_due(self) -> bool:
        """After blocks 0, 1, 2, 3, 4, 6, 8, 12, 16, ... and the last, since curves flatten out."""
        block = self._step // self._options.check_every
        return not self._unwatched or self._finished or "1" not in f"{block:b}"[2:]

    def validation_step(self, batch: Any, batch_index: int) -> None:
        ensemble, self._validated = self._ensembles[0], None
        if not self._validation_is_due:
            return
        with self._full_precision():
            self._validated = self._current(ensemble.twin or ensemble.final)
            if ensemble.twin is not None:
                held_out = ensemble.cohort.validation
                scores = log_likelihood(
                    self._validated, held_out.select(self._team.share(len(held_out)))
                )
                self._report({"val/log_likelihood": self._average(scores)})

    def _snapshot(self) -> dict[str, Tensor]:
        """All that is needed to go on from the end of the latest block."""
        state = {"step": torch.tensor(self._step)} | prefixed("module", self.state_dict())
        for index, ensemble in enumerate(self._ensembles):
            state |= prefixed(f"ensemble{index}", ensemble.snapshot())
        slots = self._optimiser.state_dict()["state"] if self._optimiser else {}
        for slot, values in slots.items():
            state |= prefixed(f"optimiser.{slot}", values)
        return state

    def _restore(self, state: dict[str, Tensor]) -> None:
        self._step = int(state["step"])
        self.load_state_dict(section("module", state))
        for index, ensemble in enumerate(self._ensembles):
            ensemble.restore(section(f"ensemble{index}", state))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["panel_flow"] = self._snapshot()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._restore(checkpoint["panel_flow"])
