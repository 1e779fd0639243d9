"""A fit from its cohort to its report."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pfm_lightning.config.settings import Settings
from pfm_lightning.console import Step, say, showing_progress
from pfm_lightning.data.disclosure import protects
from pfm_lightning.errors import warn_each
from pfm_lightning.evaluation.held_out import evaluate
from pfm_lightning.evaluation.verdict import QUICK, Checked, check_bands
from pfm_lightning.fitting.ascent import STEPS_A_ROUND
from pfm_lightning.fitting.cohort import Cohort
from pfm_lightning.fitting.cohort_fit import CohortFit, architecture
from pfm_lightning.fitting.ignored import options_set
from pfm_lightning.fitting.process import Round, fit_process
from pfm_lightning.fitting.state import section
from pfm_lightning.legacy import unfinished
from pfm_lightning.recipes import new_fit
from pfm_lightning.runs.closing import closing_summary
from pfm_lightning.runs.environment import training_environment
from pfm_lightning.runs.extremes import list_isolated
from pfm_lightning.runs.findings import after_training, after_validation, before_training
from pfm_lightning.runs.run import Run
from pfm_lightning.runs.run_folder import RunFolder, config_of
from pfm_lightning.storage import save_checkpoint
from pfm_lightning.tasks.fitted import Fitted

_DRY_RUN = "Every stage ran, briefly, for trainer.fast_dev_run. Nothing was checked or saved."
_USUAL_STEPS = 120


def _begun(cohort: Cohort, run: Run) -> CohortFit:
    """The cohort's models, as far as the run's checkpoints have their processes."""
    flow = run.saved.get("flow", {})
    state = run.saved.get("process") or section("stage.fit0", flow.get("state_dict", {}))
    fit = new_fit(cohort, run.settings, state or flow or None)
    if state or flow:
        fit.restore(state or unfinished.fit_state(flow, fit, 0, "flow"))
    if "step" in flow and not flow["step"]:
        # Up to format 3 this checkpoint was also the process's, and here it is no more than that.
        del run.saved["flow"]
    return fit


def _with_process(cohort: Cohort, run: Run) -> CohortFit:
    fit, path = _begun(cohort, run), run.checkpoint("process")
    usual, steps, loss = min(run.settings.gaussian.max_steps, _USUAL_STEPS), 0, ""

    def save() -> None:
        if path and run.is_leader:
            save_checkpoint(path, fit.snapshot())

    def on_round(latest: Round) -> None:
        nonlocal loss, steps
        steps, loss = latest.all_steps, loss if latest.loss is None else f"loss {latest.loss:.3f}"
        bar.update(steps, max(steps + STEPS_A_ROUND, usual), loss)
        if run.logs:
            run.board.log(latest.metrics(run.group), latest.steps)
        saves, stops = run.is_time_to()
        if saves:
            save()
        if stops:
            run.stop()

    fit.move_to(run.device)
    if fit.needs_flow is None:
        with closing(Step("Stage 1, Gaussian process", lasting=run.shows_progress)) as bar:
            bar.update(steps, usual, "preparing")
            save()
            fit_process(
                fit, run.group, on_round=on_round, trains_flow=_trains_flow(fit, run.settings)
            )
            save()
            bar.update(steps, steps, loss)
        run.log_start(fit)
    return fit


def _trains_flow(fit: CohortFit, settings: Settings) -> bool:
    """Whoever sets or brings a part of the flow's training, or watches it, gets it in any case."""
    watching = settings.trainer.keys() & {"callbacks", "profiler", "fast_dev_run"}
    own = "field" in settings.networks or "flow_module" in settings.modules or settings.optimisation
    return fit.has_flow and bool(fit.needs_flow or own or watching or options_set(settings, "flow"))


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


def fit_stacked(
    cohorts: Sequence[Cohort], settings: Settings, metrics: Sequence[dict[str, Any]] = ()
) -> list[Fitted]:
    """An independent model for each cohort. Those of one shape train as one batched network.

    Any `metrics`, one for each, are filled in.
    """
    shapes = [architecture(cohort.schema, settings) for cohort in cohorts]
    results: dict[int, Fitted] = {}
    run = Run(settings, None, cells := max(cohort.panel.values.size for cohort in cohorts))
    with training_environment(cells), run.opened():
        for shape in dict.fromkeys(shapes):
            chosen = [index for index, other in enumerate(shapes) if other == shape]
            fits = _train([cohorts[index] for index in chosen], run)
            for index, each in zip(chosen, fits, strict=True):
                results[index], found = after_training(each)
                if metrics:
                    isolated, named = list_isolated(each, results[index])
                    metrics[index]["fit"], found = results[index].record, named + found
                    metrics[index].update({"errors": isolated} if isolated else {})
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
    run = Run(settings, folder, cohort.panel.values.size)
    with training_environment(run.cells), run.opened(), ExitStack() as held:
        leader, out = run.is_leader, run.out
        run.shows_progress = verbose and settings.trainer.get("enable_progress_bar") is not False
        held.enter_context(showing_progress(run.shows_progress and leader))
        account, messages = before_training(cohort, settings)
        if verbose and leader:
            say(f"{account}\n" + f"Resuming the run in {out}.\n" * bool(run.saved))
        warn_each(messages * leader, stacklevel=3)
        with run.termination.saving_first():
            (trained,) = _train([cohort], run)
        fitted, messages = after_training(trained)
        if settings.trainer.get("fast_dev_run"):
            warn_each([_DRY_RUN] * leader, stacklevel=3)
            return fitted, {"fit": fitted.record}
        isolated, named = list_isolated(trained, fitted)
        warn_each((named + messages) * leader, stacklevel=3)
        held_out = trained.export(trained.validation) if trained.validation else None
        metrics: dict[str, Any] = {"fit": fitted.record}
        if isolated:
            metrics["errors"] = isolated
        checked = None
        if held_out and leader:
            judged = held_out, trained.cohort.validation, fitted, trained.cohort.panel
            checked = check_bands(*judged, QUICK, 0)
            metrics["validation"] = evaluate(*judged, 0, QUICK, checked=checked)
            warn_each(after_validation(fitted, trained.cohort.panel), stacklevel=3)
        _log_options(run, metrics)
        if folder and leader:
            fitted.save(folder.path / "model")
            others = cohort.panel.select(np.flatnonzero(cohort.folds != 0))
            if held_out and protects(held_out.schema, others):
                held_out.save(folder.path / "validation_model")
            _write_report(folder.path / "report.html", fitted, held_out, cohort, checked)
            folder.finish(metrics)
        run.wait_for_all()
    if verbose and leader:
        say(closing_summary(fitted, cohort.panel, metrics, out, settings.data))
    return fitted, metrics


def _log_options(run: Run, metrics: dict[str, Any]) -> None:
    figures, names = metrics.get("validation", {}), ("log_likelihood", "scaled_crps", "accuracy")
    final = {f"final/{name}": figures[name] for name in names if name in figures}
    options = {k: v for k, v in config_of(run.settings).items() if k != "data"}
    run.board.finish(options, final or {"final/subjects": metrics["fit"]["subjects"]})


def _write_report(
    path: Path, fitted: Fitted, held_out: Fitted | None, cohort: Cohort, checked: Checked | None
) -> None:
    # Imported here, so that a fit without a folder does not wait for matplotlib.
    from pfm_lightning.report.page import write_report

    write_report(path, fitted, cohort.panel, cohort.validation, held_out, checked=checked)
