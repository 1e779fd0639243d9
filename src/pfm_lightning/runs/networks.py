"""The stages of a run that Lightning trains, one after the other, and their callbacks."""

import signal
import sys
import threading
from pathlib import Path
from typing import Any, cast

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import CheckpointIO

from pfm_lightning.console import Step
from pfm_lightning.errors import InputError
from pfm_lightning.fit.cohort_fit import CohortFit
from pfm_lightning.runs.board import Board
from pfm_lightning.runs.run import Run
from pfm_lightning.runs.trainers import make_trainer, quietly
from pfm_lightning.stages.stage import Stage, full_precision
from pfm_lightning.storage import save_checkpoint
from pfm_lightning.training.callbacks import AccuracyCallback, ISECallback, WassersteinCallback
from pfm_lightning.training.datamodule import PanelDataModule
from pfm_lightning.training.flow_module import FlowMatchingModule
from pfm_lightning.training.forecast_module import ForecastModule
from pfm_lightning.training.kernel_module import KernelFittingModule

_MODULES = {"flow": FlowMatchingModule, "kernel": KernelFittingModule, "forecast": ForecastModule}
_TITLES = {
    "flow": "Stage 1, flow            ",
    "kernel": "Stage 2, kernel          ",
    "forecast": "Stage 3, forecasts       ",
}
# Each costs a share of a step that would show, and between processes it is an exchange.
_STEPS_BETWEEN_LOOKS = 10


def train_networks(
    fits: list[CohortFit], run: Run, with_flow: bool
) -> tuple[list[CohortFit], dict[str, int]]:
    """The models after all stages, and the step at which each of the first two ended."""
    settings = run.settings
    options = {**settings.hyperparameters(), **settings.networks, **settings.optimisation}
    with quietly():
        flow = _module("flow", run, **options)
        flow.stage.begin(fits)
        if with_flow:
            _train(flow, run)
        kernel = _module("kernel", run, flow)
        _train(kernel, run)
        ends = {"flow": flow.stage.step, "kernel": flow.stage.step + kernel.stage.step}
        if not settings.forecast.max_steps:
            return kernel.stage.fits, ends
        # Only a stack of several cohorts has to say which, so a subclass need not know of it.
        each = [{"cohort": index} if index else {} for index in range(len(fits))]
        forecasts = [_module("forecast", run, kernel, **which) for which in each]
        for forecast in forecasts:
            _train(forecast, run)
        return [forecast.stage.fits[0] for forecast in forecasts], ends


def _module(name: str, run: Run, *earlier: Any, **options: Any) -> Any:
    """The stage's module, or the user's subclass of it."""
    usual, role = _MODULES[name], f"{name}_module"
    if (subclass := run.settings.modules.get(role)) is None:
        return usual(*earlier, **options)
    try:
        module = subclass.builder(*earlier, **options, **subclass.init_args)
    except TypeError as error:
        raise InputError(
            f"Option '{role}': cannot make {subclass.class_path}: {error}. It must be a subclass "
            f"of {usual.__name__} that passes its other arguments on."
        ) from error
    if getattr(getattr(module, "stage", None), "name", None) != name:
        raise InputError(f"Option '{role}' must be a subclass of {usual.__name__}, or a copy.")
    return module


def _train(module: Any, run: Run) -> None:
    """Take the stage to its end, from where the run's checkpoint has it."""
    stage: Stage = module.stage
    saved, path = run.saved.get(stage.name, {}), run.checkpoint(stage.name)
    if saved:
        module.load_state_dict(saved["state_dict"])
    if stage.finished or saved.get("finished"):
        module.to(run.device)
        stage.prepare(run.trainer)
        stage.settle(run.trainer)
        return
    run.board.close()
    trainer = _trainer(stage, run)
    trainer.strategy.checkpoint_io = RunCheckpointIO(trainer.strategy.checkpoint_io, path, saved)
    data = PanelDataModule.holding([fit.source for fit in stage.fits])
    interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, data, ckpt_path=path if "loops" in saved else None)
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        # Lightning turns Ctrl-C into an exit, and leaves later ones ignored.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt)
        raise KeyboardInterrupt from None
    stage.settle(trainer)
    if path and run.is_leader:
        save_checkpoint(path, {"state_dict": module.state_dict(), "finished": True})


def _trainer(stage: Stage, run: Run) -> Trainer:
    settings = run.settings
    # These may be watching any validation's figures.
    watched = bool(
        settings.trainer.keys() & {"callbacks", "check_val_every_n_epoch"}
        or "lr_scheduler" in settings.optimisation
        or f"{stage.name}_module" in settings.modules
    )
    callbacks: list[Callback] = []
    if run.logs or "callbacks" in settings.trainer:
        of_the_model = [ISECallback(), WassersteinCallback(), AccuracyCallback()]
        callbacks += of_the_model * (stage.name != "forecast")
        callbacks += [HalfwayFigures()] * (stage.name == "flow")
        callbacks += [ThinnedValidation()] * (not watched)
    callbacks.append(Checkpoints(run, stage.name))
    # A logger that a config describes is made once, so that all stages share its run.
    shared = {"logger": run.trainer.loggers} if run.trainer and run.trainer.loggers else {}
    validates = run.logs or watched
    trainer = make_trainer(settings.trainer | shared, run.out, callbacks, run.cells, validates)
    if run.shows_progress and trainer.progress_bar_callback is None:
        cast(Any, trainer).callbacks.insert(0, StageProgress(stage.name))
    return trainer


def _stage(module: LightningModule) -> Stage:
    return cast(Stage, module.stage)


class StageProgress(Callback):
    """A bar on standard error that counts optimiser steps."""

    def __init__(self, stage: str) -> None:
        self._bar = Step(_TITLES[stage], lasting=True)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        stage = _stage(pl_module)
        if stage.step % _STEPS_BETWEEN_LOOKS == 0 or trainer.should_stop:
            loss = trainer.callback_metrics.get(f"train/{stage.name}_loss")
            most = stage.step if trainer.should_stop else stage.options.max_steps
            self._bar.update(stage.step, most, "" if loss is None else f"loss {loss:.3f}")

    def teardown(self, *_: Any, **__: Any) -> None:
        self._bar.close()

    on_exception = teardown


class ThinnedValidation(Callback):
    """Validates after epochs 1, 2, 3, 4, 6, 8, 12, 16, ... and the last, since curves flatten."""

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        due = trainer.should_stop or "1" not in f"{trainer.current_epoch + 1:b}"[2:]
        trainer.check_val_every_n_epoch = 1 if due else sys.maxsize


class HalfwayFigures(Callback):
    """Logs the flow's figures at the first validation after half of its steps."""

    def __init__(self) -> None:
        self._logged = False

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        stage = _stage(pl_module)
        halfway = 2 * stage.step >= stage.options.max_steps and not stage.finished
        if halfway and not self._logged and stage.validated and trainer.is_global_zero:
            self._logged, panel = True, stage.fits[0].cohort.panel
            with full_precision(stage.device):
                Board(None, trainer.loggers).draw(stage.name, stage.validated, panel, stage.step)


class Checkpoints(Callback):
    """Saves every few seconds, and before the run stops for a signal or its time limit."""

    def __init__(self, run: Run, stage: str) -> None:
        self._run, self._path, self._first_step = run, run.checkpoint(stage) or Path(), 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._run.termination.take_the_signal()
        self._first_step = _stage(pl_module).step

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, index: int
    ) -> None:
        stepped = (index + 1) % trainer.accumulate_grad_batches == 0
        if not stepped or _stage(pl_module).step % _STEPS_BETWEEN_LOOKS:
            return
        # Lightning resumes exactly neither an epoch's last batch, nor a scheduler's plateau.
        plateau = any(each.reduce_on_plateau for each in trainer.lr_scheduler_configs)
        if not (trainer.is_last_batch or trainer.should_stop or plateau):
            self._save_or_stop(trainer)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _stage(pl_module).step > self._first_step:
            self._save_or_stop(trainer)

    def _save_or_stop(self, trainer: Trainer) -> None:
        self._run.save_or_stop(lambda: trainer.save_checkpoint(self._path, weights_only=False))


class RunCheckpointIO(CheckpointIO):
    """A stage's checkpoint at `path` holds no pickle. Any other is left to the `usual` plugin."""

    def __init__(self, usual: CheckpointIO, path: Path | None, saved: dict[str, Any]) -> None:
        self._usual, self._path, self._saved = usual, path, saved

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *a: Any, **k: Any) -> None:
        if Path(path) == self._path:
            save_checkpoint(Path(path), checkpoint)
        else:
            self._usual.save_checkpoint(checkpoint, path, *a, **k)

    def load_checkpoint(self, path: Any, *a: Any, **k: Any) -> dict[str, Any]:
        return (
            self._saved if Path(path) == self._path else self._usual.load_checkpoint(path, *a, **k)
        )

    def remove_checkpoint(self, path: Any) -> None:
        self._usual.remove_checkpoint(path)

    def teardown(self) -> None:
        self._usual.teardown()
