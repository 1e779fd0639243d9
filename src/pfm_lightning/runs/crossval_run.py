"""Runs a cross-validation: folds stacked on a device, spread over processes, and resumable."""

from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

import pandas as pd
import torch

from pfm_lightning.checks.crossval import CrossValidation, FoldResult, Folds
from pfm_lightning.checks.summary import band_warnings, describe_crossval, schedule_warnings
from pfm_lightning.config.data import DataOptions
from pfm_lightning.config.settings import Settings
from pfm_lightning.console import Step, say, showing_progress
from pfm_lightning.errors import warn_each
from pfm_lightning.fit.cohort import Cohort, fingerprint
from pfm_lightning.ingest.suspects import refuse_far_repeats
from pfm_lightning.io.writing import write_table
from pfm_lightning.recipes import check_supported
from pfm_lightning.runs.run import Run
from pfm_lightning.runs.run_folder import PREDICTIONS, Location
from pfm_lightning.runs.runner import fit_stacked, folder_for
from pfm_lightning.runs.termination import EXIT_CODE
from pfm_lightning.storage import save_checkpoint
from pfm_lightning.tasks.fitted import Fitted

# More in a stack would save little time, and lose more of it when a run is stopped.
_FOLDS_A_STACK = 8
# Processes meet only at the end, and some may have had quicker folds by hours.
_LONGEST_WAIT = timedelta(days=7)
_OF_A_STEP = "precision", "gradient_clip_val", "gradient_clip_algorithm", "accumulate_grad_batches"


def cross_validate(
    folds: Folds, settings: Settings, out: Location | None, overwrite: bool, verbose: bool
) -> CrossValidation:
    """Every process returns the whole result. Finished folds are kept in the folder `out`."""
    schema, panel = folds.schema, folds.panel
    if folds.account.set_aside and not verbose:
        warn_each([str(folds.account)], stacklevel=3)
    check_supported(schema, panel, settings)
    digest = partial(fingerprint, schema, panel)
    folder = folder_for(schema, settings, out, overwrite, digest, **folds.config)
    if not (folder and folder.resumes):
        refuse_far_repeats(schema, panel)
    run = Run(settings, folder, panel.values.size)
    with run.opened(), showing_progress(verbose and run.is_leader):
        patient = None
        if run.group.size > 1:
            patient = torch.distributed.new_group(timeout=_LONGEST_WAIT)
            # A group connects at its first use, and does not wait so long for that.
            torch.distributed.barrier(patient)
        if verbose and run.is_leader:
            resumed = [f"Resuming: {len(run.saved)} folds are done."] if run.saved else []
            say("\n".join([*folds.notes, str(folds.account), *resumed, ""]))
        shares: list[Any] = [_share_of(folds, run)] * run.group.size
        if patient:
            torch.distributed.all_gather_object(shares, shares[0], patient)
        results = {fold: result for share in shares for fold, result in share.items()}
        outcome = folds.summarise([results[fold] for fold in range(folds.count)])
        if folder and run.is_leader:
            write_table(outcome.predictions, folder.path / PREDICTIONS)
            folder.finish(outcome.metrics)
        if patient:
            torch.distributed.barrier(patient)
    found = outcome.metrics
    if verbose and run.is_leader:
        where = f"\n\npredictions.csv and metrics.json are in {out}." if folder else ""
        say(f"\n{describe_crossval(found)}{where}")
    warn_each([*found["warnings"], *schedule_warnings(found), *band_warnings(found)], stacklevel=3)
    return outcome


def _share_of(folds: Folds, run: Run) -> dict[int, FoldResult]:
    """The folds that were saved, and those of the others that fall to this process."""
    results = {int(k): {name: v.numpy() for name, v in run.saved[k].items()} for k in run.saved}
    pending = [fold for fold in range(folds.count) if fold not in results]
    mine, alone = pending[run.group.rank :: run.group.size], _alone(run)

    def fit_many(tables: list[pd.DataFrame], options: DataOptions) -> list[Fitted]:
        options = replace(options, validation_fraction=alone.data.validation_fraction)
        cohorts = [Cohort.read(table, options, alone.seed) for table in tables]
        return [fitted for fitted, _ in fit_stacked(cohorts, alone)]

    with closing(Step("Folds", lasting=True)) as step:
        for start in range(0, len(mine), _FOLDS_A_STACK):
            if start and run.termination.is_due:
                run.termination.request()
                raise SystemExit(EXIT_CODE)
            step.update(start, len(mine))
            stack = mine[start : start + _FOLDS_A_STACK]
            for fold, result in zip(stack, folds.run(stack, fit_many), strict=True):
                results[fold] = result
                if run.out:
                    tensors = {name: torch.tensor(values) for name, values in result.items()}
                    save_checkpoint(run.out / "folds" / f"{fold}.checkpoint", tensors)
            step.update(start + len(stack), len(mine))
    return results


def _alone(run: Run) -> Settings:
    """The settings of one process that trains by itself, whatever launched it."""
    settings, device = run.settings, run.device
    trainer = {name: settings.trainer[name] for name in _OF_A_STEP if name in settings.trainer}
    trainer["accelerator"] = device.type
    trainer["devices"] = 1 if device.index is None or device.type == "cpu" else [device.index]
    if run.trainer:
        from lightning.pytorch.plugins.environments import LightningEnvironment

        trainer["plugins"] = [LightningEnvironment()]
    # Without a Gaussian start no choice rests on validation subjects, so their model is spared.
    fraction = settings.data.validation_fraction * settings.gaussian.start
    data = replace(settings.data, validation_fraction=fraction)
    return replace(settings, trainer=trainer, data=data)
