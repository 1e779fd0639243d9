"""The stages of a fit, one after the other."""

import signal
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from pfm_lightning.config.settings import Settings
from pfm_lightning.console import say, showing_progress
from pfm_lightning.errors import warn_each
from pfm_lightning.evaluation.held_out import evaluate
from pfm_lightning.evaluation.verdict import QUICK, Checked, check_bands
from pfm_lightning.fitting.cohort import Cohort
from pfm_lightning.fitting.cohort_fit import CohortFit, architecture
from pfm_lightning.ingest.suspects import list_cells
from pfm_lightning.runs.closing import closing_summary
from pfm_lightning.runs.findings import after_training, after_validation, before_training
from pfm_lightning.runs.progress import Checkpoints, StageProgress
from pfm_lightning.runs.run_folder import RunFolder, config_of
from pfm_lightning.runs.termination import Termination, time_limit
from pfm_lightning.runs.trainers import make_trainer, training_environment
from pfm_lightning.storage import load_checkpoint
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.training.callbacks import AccuracyCallback, ISECallback, WassersteinCallback
from pfm_lightning.training.datamodule import PanelDataModule
from pfm_lightning.training.figures import FigureCallback
from pfm_lightning.training.flow_module import FlowMatchingModule
from pfm_lightning.training.forecast_module import ForecastModule
from pfm_lightning.training.kernel_module import KernelFittingModule
from pfm_lightning.training.stage import Stage

_DRY_RUN = "Every stage ran, briefly, for trainer.fast_dev_run. Nothing was checked or saved."
_STAGES = ("flow", "kernel", "forecast")


def _fit_stage(trainer: Trainer, module: Stage, data: PanelDataModule) -> None:
    interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, data)
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        # Lightning turns Ctrl-C into an exit, and leaves later ones ignored.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt)
        raise KeyboardInterrupt from None


def _train(
    cohorts: Sequence[Cohort],
    settings: Settings,
    trainer_for: Callable[[str], Trainer],
    saved: dict[str, Any],
) -> list[CohortFit]:
    data, options = PanelDataModule.holding(cohorts), settings.stage_options()
    watched = bool(settings.trainer.keys() & {"callbacks", "profiler"})
    own = {**settings.networks, **settings.optimisation}
    flow = FlowMatchingModule(settings.preset, settings.seed, **options, **own)
    flow.resume_from, flow.watched = saved.get("flow"), watched
    _fit_stage(trainer_for("flow"), flow, data)
    kernel = KernelFittingModule(flow)
    kernel.resume_from, kernel.watched = saved.get("kernel"), watched
    _fit_stage(trainer_for("kernel"), kernel, data)
    if not settings.forecast.max_steps:
        return kernel.fits
    fits = []
    for index, cohort in enumerate(cohorts):
        forecast = ForecastModule(kernel, cohort=index)
        forecast.resume_from, forecast.watched = saved.get("forecast"), watched
        _fit_stage(trainer_for("forecast"), forecast, PanelDataModule.holding([cohort]))
        fits += forecast.fits
    return fits


def fit_stacked(cohorts: Sequence[Cohort], settings: Settings) -> list[Fitted]:
    """An independent model for each cohort. Those of one shape train as one batched network."""
    shapes = [architecture(cohort.schema, settings) for cohort in cohorts]
    results: dict[int, Fitted] = {}
    time_limit(settings.trainer, resumable=False)
    with training_environment(cells := max(cohort.panel.values.size for cohort in cohorts)):
        for shape in dict.fromkeys(shapes):
            chosen = [index for index, other in enumerate(shapes) if other == shape]
            tables = [cohorts[index] for index in chosen]
            fits = _train(
                tables, settings, lambda _: make_trainer(settings.trainer, None, [], cells), {}
            )
            for index, each in zip(chosen, fits, strict=True):
                results[index], found = after_training(each)
                messages = [*before_training(each.source, settings)[1], *found]
                warn_each([f"Table {index + 1}: {message}" for message in messages], stacklevel=3)
    return [results[index] for index in range(len(cohorts))]


def fit(
    cohort: Cohort,
    settings: Settings,
    folder: RunFolder | None,
    verbose: bool,
) -> tuple[Fitted, dict[str, Any]]:
    """The model and its metrics. The run is kept in the `folder`, or resumed from it."""
    out, termination = (
        folder.path if folder else None,
        Termination(time_limit(settings.trainer, bool(folder))),
    )
    files = {name: Path(out, "checkpoints", f"{name}.checkpoint") for name in _STAGES if out}
    with training_environment(cohort.panel.values.size), ExitStack() as held:
        trainers = {}
        for name in _STAGES[: 2 + bool(settings.forecast.max_steps)]:
            of_the_law = [
                ISECallback(),
                WassersteinCallback(),
                AccuracyCallback(),
                FigureCallback(),
            ]
            callbacks: list[Callback] = [*of_the_law] if name != "forecast" else []
            callbacks += [StageProgress()] * verbose
            callbacks.append(Checkpoints(files.get(name), termination))
            trainers[name] = make_trainer(
                settings.trainer, out, callbacks, cohort.panel.values.size
            )
        leader = trainers["flow"].is_global_zero
        shown = verbose and leader and settings.trainer.get("enable_progress_bar") is not False
        held.enter_context(termination.watching(each.strategy for each in trainers.values()))
        held.enter_context(showing_progress(shown))
        if folder:
            held.enter_context(folder.opened(writer=leader))
        # Read before the processes meet, and so before the leader can write a newer one.
        saved = {
            k: load_checkpoint(path) for k, path in files.items() if folder and folder.has(path)
        }
        account, messages = before_training(cohort, settings)
        if verbose and leader:
            say(f"{account}\n" + f"Resuming the run in {out}.\n" * bool(saved))
        warn_each(messages * leader, stacklevel=3)
        with termination.saving_first():
            (trained,) = _train([cohort], settings, trainers.__getitem__, saved)
        fitted, messages = after_training(trained)
        if settings.trainer.get("fast_dev_run"):
            warn_each([_DRY_RUN] * leader, stacklevel=3)
            return fitted, {"fit": fitted.record}
        warn_each(messages * leader, stacklevel=3)
        held_out = trained.export(trained.validation) if trained.validation else None
        metrics: dict[str, Any] = {"fit": fitted.record}
        if (errors := trained.error_cells | (cohort.wild & cohort.slips)).any():
            metrics["errors"] = list_cells(cohort.schema, cohort.panel, errors)
        checked = None
        if held_out and leader:
            judged = held_out, trained.cohort.validation, fitted, trained.cohort.panel
            checked = check_bands(*judged, QUICK, 0)
            metrics["validation"] = evaluate(*judged, 0, QUICK, checked=checked)
            warn_each(after_validation(fitted, trained.cohort.panel), stacklevel=3)
        if leader:
            _log_options(trainers["kernel"], settings, metrics)
        if folder and leader:
            fitted.save(folder.path / "model")
            if held_out:
                held_out.save(folder.path / "validation_model")
            _write_report(folder.path / "report.html", fitted, held_out, cohort, checked)
            folder.finish(metrics)
        trainers["kernel"].strategy.barrier()
    if verbose and leader:
        say(closing_summary(fitted, cohort.panel, metrics, out, settings.data))
    return fitted, metrics


def _log_options(trainer: Trainer, settings: Settings, metrics: dict[str, Any]) -> None:
    """With the final figures, so that TensorBoard can compare runs."""
    figures = metrics.get("validation", {})
    final = {
        f"final/{k}": figures[k]
        for k in ("log_likelihood", "scaled_crps", "accuracy")
        if k in figures
    }
    options = {k: v for k, v in config_of(settings).items() if k != "data"}
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(options, final or {"final/subjects": metrics["fit"]["subjects"]})
        else:
            logger.log_metrics(final)
        logger.finalize("success")


def _write_report(
    path: Path, fitted: Fitted, held_out: Fitted | None, cohort: Cohort, checked: Checked | None
) -> None:
    # Imported here, so that a fit without a folder does not wait for matplotlib.
    from pfm_lightning.report.page import write_report

    write_report(path, fitted, cohort.panel, cohort.validation, held_out, checked=checked)
