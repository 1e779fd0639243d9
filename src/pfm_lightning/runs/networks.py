"""The stages of a run that Lightning trains, one after the other."""

import signal
import threading
from typing import Any, cast

from lightning.pytorch import Callback, Trainer

from pfm_lightning.errors import InputError
from pfm_lightning.fitting.cohort_fit import CohortFit
from pfm_lightning.runs.callbacks import (
    Checkpoints,
    HalfwayFigures,
    RunCheckpointIO,
    StageProgress,
    ThinnedValidation,
)
from pfm_lightning.runs.run import Run
from pfm_lightning.runs.trainers import make_trainer, quietly
from pfm_lightning.stages.stage import Stage
from pfm_lightning.storage import save_checkpoint
from pfm_lightning.training.callbacks import AccuracyCallback, ISECallback, WassersteinCallback
from pfm_lightning.training.datamodule import PanelDataModule
from pfm_lightning.training.flow_module import FlowMatchingModule
from pfm_lightning.training.forecast_module import ForecastModule
from pfm_lightning.training.kernel_module import KernelFittingModule

_MODULES = {"flow": FlowMatchingModule, "kernel": KernelFittingModule, "forecast": ForecastModule}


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
