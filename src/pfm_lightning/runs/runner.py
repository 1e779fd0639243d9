"""A fit from its cohort to its report."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pfm_lightning.checks.results import Checks
from pfm_lightning.checks.summary import band_warnings
from pfm_lightning.config.settings import Settings
from pfm_lightning.console import Step, say, showing_progress
from pfm_lightning.data.disclosure import protected, protects
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import warn_each
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.cohort_fit import CohortFit
from pfm_lightning.fit.curves.ascent import STEPS_A_ROUND
from pfm_lightning.fit.ignored import options_set, refuse_ignored
from pfm_lightning.fit.outline import architecture
from pfm_lightning.fit.process import Round, fit_process
from pfm_lightning.ingest.suspects import refuse_far_repeats
from pfm_lightning.recipes import begun_fit, check_supported, new_fit, state_of
from pfm_lightning.runs.closing import closing_summary
from pfm_lightning.runs.extremes import list_isolated
from pfm_lightning.runs.findings import after_training, after_validation, before_training
from pfm_lightning.runs.run import Run
from pfm_lightning.runs.run_folder import REPORT, Location, RunFolder, config_of
from pfm_lightning.storage import save_checkpoint
from pfm_lightning.tasks.convergence import explaining_algebra
from pfm_lightning.tasks.fitted import Fitted

_DRY_RUN = "Every stage ran, briefly, for trainer.fast_dev_run. Nothing was checked or saved."
_USUAL_STEPS = 120


def fit(
    table: Any, settings: Settings, out: Location | None, overwrite: bool, verbose: bool
) -> tuple[Fitted, dict[str, Any]]:
    """The model and its metrics. The run is kept in the folder `out`, or resumed from it."""
    cohort = Cohort.read(table, settings.data, settings.seed)
    check_supported(cohort.schema, cohort.panel, settings)
    folder = folder_for(cohort.schema, settings, out, overwrite, cohort.fingerprint)
    run = Run(settings, folder, cohort.panel.values.size)
    if not run.saved:
        refuse_far_repeats(cohort.schema, cohort.everyone)
        if folder:
            protected(cohort.schema, cohort.panel).check_storable()
    if cohort.account.set_aside and not verbose:
        warn_each([str(cohort.account)], stacklevel=3)
    run.shows_progress = verbose and settings.trainer.get("enable_progress_bar") is not False
    with (
        explaining_algebra("the fit"),
        run.opened(),
        showing_progress(run.shows_progress and run.is_leader),
    ):
        leader = run.is_leader
        account, messages = before_training(cohort, settings)
        if verbose and leader:
            say(f"{account}\n" + f"Resuming the run in {run.out}.\n" * bool(run.saved))
        warn_each(messages * leader, stacklevel=3)
        with run.termination.saving_first():
            (trained,) = _train([cohort], run)
        if settings.trainer.get("fast_dev_run"):
            warn_each([_DRY_RUN] * leader, stacklevel=3)
            fitted = trained.export(trained.final)
            return fitted, {"fit": fitted.record}
        fitted, metrics, messages = _concluded(trained)
        warn_each(messages * leader, stacklevel=3)
        if leader:
            _check_and_save(trained, fitted, metrics, run)
        if run.trainer:
            run.trainer.strategy.barrier()
    if verbose and leader:
        say(closing_summary(fitted, cohort.panel, metrics, run.out, settings.data))
    warn_each(band_warnings(metrics.get("validation", {})), stacklevel=3)
    return fitted, metrics


def fit_many(tables: Sequence[Any], settings: Settings) -> list[tuple[Fitted, dict[str, Any]]]:
    """Each table's model and metrics, without validation figures."""
    cohorts = [Cohort.read(table, settings.data, settings.seed) for table in tables]
    for cohort in cohorts:
        refuse_ignored(settings, architecture(cohort.schema, settings))
        refuse_far_repeats(cohort.schema, cohort.everyone)
    warn_each([str(each.account) for each in cohorts if each.account.set_aside], stacklevel=3)
    return fit_stacked(cohorts, settings, lists_extremes=True)


def fit_stacked(
    cohorts: Sequence[Cohort], settings: Settings, lists_extremes: bool = False
) -> list[tuple[Fitted, dict[str, Any]]]:
    """An independent model for each cohort. Those of one shape train as one batched network."""
    shapes, results = [architecture(cohort.schema, settings) for cohort in cohorts], {}
    run = Run(settings, None, max(cohort.panel.values.size for cohort in cohorts))
    with explaining_algebra("the fit"), run.opened():
        for shape in dict.fromkeys(shapes):
            chosen = [index for index, other in enumerate(shapes) if other == shape]
            for index, trained in zip(
                chosen, _train([cohorts[k] for k in chosen], run), strict=True
            ):
                fitted, metrics, found = _concluded(trained, lists_extremes)
                results[index] = fitted, metrics
                messages = [*before_training(cohorts[index], settings)[1], *found]
                warn_each([f"Table {index + 1}: {message}" for message in messages], stacklevel=4)
    return [results[index] for index in range(len(cohorts))]


def folder_for(
    schema: Schema,
    settings: Settings,
    out: Location | None,
    overwrite: bool,
    digest: Callable[[], str],
    **more: Any,
) -> RunFolder | None:
    """A run's, if it has one. A new run's options are checked; one that resumes keeps its own."""
    folder = None
    if out and not settings.trainer.get("fast_dev_run"):
        folder = RunFolder(out, config_of(settings, **more), digest(), overwrite)
    if not (folder and folder.resumes):
        refuse_ignored(settings, architecture(schema, settings))
    return folder


def _with_process(cohort: Cohort, run: Run) -> CohortFit:
    """The cohort's models with all that needs no network, from where a checkpoint has them."""
    path, settings = run.checkpoint("process"), run.settings
    if state := run.saved.get("process"):
        fit = begun_fit(state, settings, cohort)
        fit.restore(state)
    else:
        fit = new_fit(cohort, settings)
    usual, steps, loss = min(settings.gaussian.max_steps, _USUAL_STEPS), 0, ""

    def save() -> None:
        if path and run.is_leader:
            save_checkpoint(path, state_of(fit))

    def on_round(latest: Round) -> None:
        nonlocal loss, steps
        steps, loss = latest.all_steps, loss if latest.loss is None else f"loss {latest.loss:.3f}"
        bar.update(steps, max(steps + STEPS_A_ROUND, usual), loss)
        if run.logs:
            run.board.log(latest.metrics(run.group), latest.steps)
        run.save_or_stop(save)

    fit.move_to(run.device)
    save()
    if fit.needs_flow is None:
        with closing(Step("Stage 1, Gaussian process", lasting=run.shows_progress)) as bar:
            bar.update(steps, usual, "preparing")
            fit_process(fit, run.group, on_round=on_round, trains_flow=_trains_flow(fit, settings))
            save()
            bar.update(steps, steps, loss)
        run.log_start(fit)
    return fit


def _trains_flow(fit: CohortFit, settings: Settings) -> bool:
    """Whoever sets or brings a part of the flow's training, or watches it, gets it in any case."""
    watching = settings.trainer.keys() & {"callbacks", "profiler", "fast_dev_run"}
    brought = (
        "field" in settings.networks or "flow_module" in settings.modules or settings.optimisation
    )
    return fit.has_flow and bool(
        fit.needs_flow or brought or watching or options_set(settings, "flow")
    )


def _train(cohorts: Sequence[Cohort], run: Run) -> list[CohortFit]:
    fits, settings = [_with_process(cohort, run) for cohort in cohorts], run.settings
    finished, ends = list(fits), {"flow": 0, "kernel": 0}
    for with_flow in (True, False):
        places = [k for k, fit in enumerate(fits) if _trains_flow(fit, settings) == with_flow]
        stack = [fits[place] for place in places]
        later = settings.forecast.max_steps or any(
            f.recipe.needs_kernel(f.final.model) for f in stack
        )
        if stack and (with_flow or later):
            from pfm_lightning.runs.networks import train_networks

            stack, ends = train_networks(stack, run, with_flow)
        for place, fit in zip(places, stack, strict=True):
            with torch.no_grad():
                fit.decisions = fit.decisions or fit.recipe.decide(fit, run.group)
            fit.move_to(torch.device("cpu"))
            finished[place] = fit
    for stage, step in ends.items() if run.logs and run.is_leader else ():
        run.board.draw(stage, finished[0].export(finished[0].final), finished[0].cohort.panel, step)
    return finished


def _concluded(
    trained: CohortFit, lists_extremes: bool = True
) -> tuple[Fitted, dict[str, Any], list[str]]:
    """The final model, its metrics so far, and the warnings about it."""
    fitted, messages = after_training(trained)
    isolated, named = list_isolated(trained, fitted) if lists_extremes else ([], [])
    metrics = {"fit": fitted.record} | ({"errors": isolated} if isolated else {})
    return fitted, metrics, named + messages


def _check_and_save(trained: CohortFit, fitted: Fitted, metrics: dict[str, Any], run: Run) -> None:
    """Add the validation figures to the `metrics`, log them, and finish the run's folder."""
    cohort = trained.source
    held_out = trained.export(trained.validation) if trained.validation else None
    checks = Checks.of_run(fitted, trained.cohort.panel, trained.cohort.validation, held_out)
    if held_out:
        metrics["validation"] = checks.figures()
        warn_each(after_validation(checks), stacklevel=4)
    run.board.finish(config_of(run.settings), metrics)
    if folder := run.folder:
        fitted.save(folder.path / "model")
        others = cohort.panel.select(np.flatnonzero(cohort.folds != 0))
        if held_out and protects(held_out.schema, others):
            held_out.save(folder.path / "validation_model")
        _write_report(folder.path / REPORT, checks)
        folder.finish(metrics)


def _write_report(path: Path, checks: Checks) -> None:
    # Imported here, so that a fit without a folder does not wait for matplotlib.
    from pfm_lightning.report.page import write_report

    write_report(path, checks)
