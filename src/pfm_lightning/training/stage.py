"""What the LightningModules have in common: blocks of steps, validation and checkpoints."""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor

from pfm_lightning.config.networks import ROLES, OwnNetworks
from pfm_lightning.config.settings import Settings, resolve
from pfm_lightning.config.stages import FlowOptions, ForecastOptions, KernelOptions
from pfm_lightning.errors import InputError
from pfm_lightning.evaluation.metrics import Mean
from pfm_lightning.fitting.batches import STEPS_A_DRAW, Batch, RecordBatch, Request
from pfm_lightning.fitting.cohort import Cohort
from pfm_lightning.fitting.cohort_fit import CohortFit, Outline, architecture
from pfm_lightning.fitting.ranks import ProcessGroup
from pfm_lightning.fitting.state import State, prefixed, section
from pfm_lightning.forecast.model.network import ROLE
from pfm_lightning.legacy import migration
from pfm_lightning.model.own_network import check_own, describe_own, matched
from pfm_lightning.tasks.density import log_likelihood
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.training.datamodule import PanelDataModule
from pfm_lightning.training.descent import Descent
from pfm_lightning.training.recipes import recipe_for

# The running average forgets with weight 4/step, so it spans the last quarter or so of training.
_AVERAGE_RATE = 4.0


class Stage(Descent):
    """An epoch is a block of `check_every` optimiser steps, and a batch holds up to 50 of them.

    Attributes:
        name: The stage's section of the config.
        fits: The models of each cohort.
        block_ended: The latest batch was the last of its block.
        validated: The model that the latest validation scored, if one was due.
        at_start: The latest batch finished the Gaussian process, and validated it as step 0.
        logged_at: The step at which each metric last went to the loggers, in any stage.
    """

    name: str

    def __init__(self) -> None:
        super().__init__()
        self.fits: list[CohortFit] = []
        self.loss, self.block_ended = math.nan, False
        self.validated: Fitted | None = None
        self.at_start = False
        self.logged_at: dict[str, int] = {}
        self._block_losses: list[Tensor] = []

    def requests(self) -> Iterator[Request]:
        """What the data module is to draw for the next epoch."""
        raise NotImplementedError

    def _build(self) -> None:
        """Make this stage's own networks and state for `fits`."""
        raise NotImplementedError

    def _train_on(self, batch: Batch) -> None:
        """Take the steps of one batch."""
        raise NotImplementedError

    def settle(self) -> None:
        """Make the models what they would be if training ended now. All ranks must call it."""

    @property
    def options(self) -> FlowOptions | KernelOptions | ForecastOptions:
        options: FlowOptions | KernelOptions | ForecastOptions = getattr(self.settings, self.name)
        return options

    @property
    def group(self) -> ProcessGroup:
        return ProcessGroup(self.trainer.global_rank, self.trainer.world_size)

    @property
    def finished(self) -> bool:
        """Whether the stage has nothing left to do."""
        return self.step >= self.options.max_steps

    @property
    def progress(self) -> tuple[str, int, int]:
        """The part of the fit that is running, its steps so far, and the most that it can take."""
        return self.name, self.step, self.step if self.finished else self.options.max_steps

    def _configure(self, settings: Settings) -> None:
        self.settings = settings
        # Own networks are left out, so that a checkpoint names nothing to import.
        plain = {"preset": settings.preset, "seed": settings.seed} | settings.stage_options()
        self.save_hyperparameters(plain)

    def _begin(self, sources: Iterable[Cohort | Outline], begun: State | None) -> None:
        """Make the models. A fit keeps the format and the terms that it was `begun` with."""
        self.fits = []
        for source in sources:
            shape = architecture(source.schema, self.settings, begun)
            recipe = recipe_for(shape)
            outline = source if isinstance(source, Outline) else Outline.of(source, recipe)
            self.fits.append(CohortFit(outline, self.settings, shape, recipe))
        self._build()

    def _attach_data(self) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, PanelDataModule):
            raise InputError("Give the trainer a PanelDataModule: trainer.fit(module, datamodule).")
        if self.trainer.strategy.root_device.type == "mps":
            raise InputError(
                "Apple's GPU (MPS) has no float64, which the Gaussian process needs. Give the "
                "trainer accelerator cpu."
            )
        if not self.fits:
            self._begin(data.cohorts, self.resume_from)
        for fit, cohort in zip(self.fits, data.cohorts, strict=True):
            fit.attach(cohort, self.trainer.strategy.root_device)

    @contextmanager
    def full_precision(self) -> Iterator[None]:
        """No autocast; and no inference mode, which a field's divergence by autograd rules out."""
        enabled = torch.is_grad_enabled()
        with (
            torch.autocast(self.device.type, enabled=False),
            torch.inference_mode(False),
            torch.set_grad_enabled(enabled),
        ):
            yield

    @property
    def _limit(self) -> int:
        most, trainers = self.options.max_steps, self.trainer.max_steps
        return most if trainers < 0 else min(most, trainers)

    @property
    def _batch_size(self) -> int:
        """On this process."""
        whole = self.options.batch_size or self.fits[0].forecast_batch
        return -(-whole // self.group.size) * self.accumulated

    def _block(self) -> Iterator[range]:
        """The steps of each batch in the next block. No batch spans two draws."""
        start, every = self.step, self.options.check_every
        end = start if self.finished else min((start // every + 1) * every, self._limit)
        while start < end:
            stop = min((start // STEPS_A_DRAW + 1) * STEPS_A_DRAW, end)
            yield range(start, stop)
            start = stop

    def _count_averaged(
        self, steps: Iterator[Tensor], averages: list[Tensor], weights: list[Tensor]
    ) -> None:
        """Take the `steps`, with running `averages` of the `weights`, and `_count` them."""
        losses = []
        for step, loss in enumerate(steps, start=self.step + 1):
            losses.append(loss)
            with torch.no_grad():
                torch._foreach_lerp_(averages, weights, min(1.0, _AVERAGE_RATE / step))
        self._count(len(losses), torch.stack(losses).mean(0))

    def _count(self, steps: int, losses: Tensor) -> None:
        """Account for `steps` more steps, whose mean loss on this rank was `losses` [E]."""
        losses = self.group.total(losses) / self.group.size
        self.step += steps
        if not torch.isfinite(losses).all():
            raise InputError(
                f"The {self.name} loss became NaN or infinite by step {self.step}. Lower "
                f"{self.name}.learning_rate (now {self.options.learning_rate:g}), use "
                "trainer.precision 32, or look for extreme values in the features."
            )
        self._block_losses.append(losses[0].expand(steps))

    def _tell_lightning(self, steps: int) -> None:
        """Count steps that no optimiser of Lightning's took: ModelCheckpoint waits for new ones."""
        counter = self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
        for _ in range(steps):
            counter.increment_ready()
            counter.increment_completed()

    def training_step(self, batch: Batch, batch_index: int) -> None:
        kind, before = self.device.type, self.step
        if torch.is_autocast_enabled(kind):
            self._reduced_precision = torch.get_autocast_dtype(kind)
        self.at_start = False
        with self.full_precision():
            self._train_on(batch)
        done = self.finished or 0 < self._limit <= self.step
        every = self.options.check_every
        self.block_ended = done or self.step // every > before // every
        if self._block_losses and self.block_ended:
            self.loss, self._block_losses = float(torch.cat(self._block_losses).mean()), []
            self.report({f"train/{self.name}_loss": self.loss})
            if (rate := self.learning_rate) is not None:
                self.report({f"train/{self.name}_learning_rate": rate})
            if self.step % every == 0:
                self._schedule("epoch", self.step // every, self.loss)
        if done:
            self._tell_lightning(self.watched and not self.trainer.global_step)
            self.trainer.should_stop = True

    def report(self, metrics: dict[str, float], step: int | None = None) -> None:
        """Log, by default against optimiser steps, which go on counting through all stages."""
        # In a fit, Lightning would plot them against its own count of batches.
        fitting = self.trainer.state.fn == TrainerFn.FITTING
        step = self.steps_before + self.step if step is None else step
        new = {name: value for name, value in metrics.items() if self.logged_at.get(name) != step}
        for logger in self.loggers if fitting and new else []:
            logger.log_metrics(new, step)
        self.logged_at |= dict.fromkeys(new, step)
        # Every rank has the same figures, so EarlyStopping and ModelCheckpoint agree everywhere.
        if not self.at_start:
            logged = False if fitting else None
            self.log_dict(metrics, logger=logged, batch_size=1, rank_zero_only=True)

    def mean_over_ranks(self, values: np.ndarray) -> float:
        """The mean over all processes' `values`."""
        metric = Mean(sync_on_compute=self.group.size > 1).to(self.device)
        metric.update(torch.tensor(values, device=self.device))
        return float(metric.compute())

    @property
    def _validation_is_due(self) -> bool:
        """After blocks 0, 1, 2, 3, 4, 6, 8, 12, 16, ... and the last, since curves flatten out."""
        block = self.step // self.options.check_every
        return self.watched or self.finished or "1" not in f"{block:b}"[2:]

    def validation_step(self, batch: RecordBatch, batch_index: int) -> None:
        self.validated, self.at_start = None, False
        if self._validation_is_due:
            self._validate(batch.subjects[0].cpu().numpy())

    def _validate(self, subjects: np.ndarray) -> None:
        fit = self.fits[0]
        with self.full_precision(), torch.no_grad():
            self.settle()
            self.validated = fit.export(fit.validation or fit.final)
            if len(subjects):
                self.report({"val/log_likelihood": self._score(self.validated, subjects)})

    def _score(self, fitted: Fitted, subjects: np.ndarray) -> float:
        panel = self.fits[0].cohort.panel.select(subjects[self.group.share(len(subjects))])
        return self.mean_over_ranks(log_likelihood(fitted, panel))

    def snapshot(self) -> State:
        """All that is needed to go on from the end of the latest batch."""
        state = {
            "step": torch.tensor(self.step),
            "version": torch.tensor(self.fits[0].shape.version),
        }
        state |= prefixed("module", self.state_dict())
        for index, fit in enumerate(self.fits):
            state |= prefixed(f"ensemble{index}", fit.snapshot())
        return state | self._optimiser_state()

    def _restore(self, state: State) -> None:
        self.step = int(state["step"])
        self.load_state_dict(section("module", state))
        for index, fit in enumerate(self.fits):
            fit.restore(section(f"ensemble{index}", state))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["panel_flow"] = self.snapshot()
        checkpoint["panel_flow_outline"] = {
            "cohorts": [fit.outline.to_json() for fit in self.fits],
            "networks": describe_own(self.fits[0].final.model),
            "steps_before": self.steps_before,
        }
        checkpoint["panel_flow_decisions"] = [fit.decisions for fit in self.fits if fit.decisions]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        outline, state = (
            checkpoint.get("panel_flow_outline"),
            migration.tensors(checkpoint["panel_flow"]),
        )
        checkpoint["state_dict"] = migration.tensors(checkpoint["state_dict"])
        if outline is None and not self.fits:
            raise InputError(
                "This checkpoint does not describe its table, so it cannot be opened alone. Give "
                "it as ckpt_path to trainer.fit, with the module and the data that wrote it."
            )
        if self.fits and self.fits[0].shape != architecture(
            self.fits[0].outline.schema, self.settings, state
        ):
            self._begin([fit.source for fit in self.fits], state)
            self._attach_data()
        if outline is not None:
            self._adopt(outline, checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY], state)
            final = section("ensemble0.model-1", state)
            check_own(self.fits[0].final.model, outline["networks"], final)
        self._restore(state)
        for fit, decided in zip(
            self.fits, checkpoint.get("panel_flow_decisions", []), strict=False
        ):
            fit.decisions = decided

    def save(self, folder: str | os.PathLike[str]) -> None:
        """After stage two, write the model for `PanelFlow.load`."""
        if not self.fits or self.fits[0].decisions is None:
            raise InputError("Fit the KernelFittingModule before you save its model.")
        self.fits[0].export(self.fits[0].final).save(folder)

    def _adopt(
        self, outline: dict[str, Any], hyperparameters: dict[str, Any], state: State
    ) -> None:
        """Be the module that wrote a checkpoint, or refuse it if these are other data."""
        outlines = [Outline.from_json(text) for text in outline["cohorts"]]
        if self.fits:
            _matched(outline["networks"], self.settings.networks)
            if [fit.outline.digest for fit in self.fits] != [each.digest for each in outlines]:
                raise InputError("The checkpoint is of another table, or of another split of it.")
            return
        options = {k: v for k, v in hyperparameters.items() if k not in ("preset", "seed")}
        preset, seed = hyperparameters["preset"], hyperparameters["seed"]
        own = _matched(outline["networks"], resolve(preset, seed, options).networks)
        self._configure(resolve(preset, seed, options | dict.fromkeys(ROLES) | dict(own)))
        self.steps_before = outline["steps_before"]
        self._begin(outlines, state)


def _matched(stored: dict[str, Any], given: OwnNetworks) -> OwnNetworks:
    """The network of forecasts belongs to its stage, and not yet to the models."""
    return {**given, **matched(stored, {k: own for k, own in given.items() if k != ROLE})}
