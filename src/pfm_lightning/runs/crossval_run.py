"""Runs a cross-validation: folds stacked on a device, spread over processes, and resumable."""

from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import timedelta
from typing import Any

import pandas as pd
import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.fabric.strategies import DDPStrategy

from pfm_lightning.config.data import DataOptions
from pfm_lightning.config.settings import Settings
from pfm_lightning.console import Step, say, showing_progress
from pfm_lightning.evaluation.crossval import CrossValidation, FoldResult, Folds
from pfm_lightning.evaluation.summary import describe_crossval
from pfm_lightning.fitting.cohort import Cohort
from pfm_lightning.io.writing import write_table
from pfm_lightning.runs.environment import training_environment
from pfm_lightning.runs.run_files import PREDICTIONS
from pfm_lightning.runs.run_folder import RunFolder
from pfm_lightning.runs.runner import fit_stacked
from pfm_lightning.runs.slurm import slurm_plugins
from pfm_lightning.runs.termination import EXIT_CODE, Termination, time_limit
from pfm_lightning.runs.trainers import make_trainer, quietly
from pfm_lightning.storage import load_checkpoint, save_checkpoint
from pfm_lightning.tasks.fitted import Fitted

# More in a stack would save little time, and lose more of it when a run is stopped.
_FOLDS_A_STACK = 8
_LONGEST_WAIT = timedelta(days=7)
_OF_GRADIENTS = "gradient_clip_val", "gradient_clip_algorithm", "accumulate_grad_batches"


def _fabric(settings: Settings, cells: int = 0) -> Fabric:
    """The processes that the `trainer` section asks for. Each will train folds by itself."""
    trainer = make_trainer(settings.trainer, None, [], cells)
    device = trainer.strategy.root_device.type
    # Processes meet only at the end, and some may have had quicker folds by hours.
    patient = DDPStrategy(timeout=_LONGEST_WAIT) if trainer.world_size > 1 else "auto"
    plugins: list[Any] = slurm_plugins(trainer.num_devices, trainer.num_nodes)
    return Fabric(
        accelerator=device,
        devices=trainer.num_devices if device == "cpu" else trainer.device_ids,
        num_nodes=trainer.num_nodes,
        strategy=patient,
        plugins=plugins,
    )


def _alone(settings: Settings, device: torch.device) -> Settings:
    """The settings of one process that trains by itself, whatever launched it."""
    trainer = {
        "accelerator": device.type,
        "devices": 1 if device.index is None or device.type == "cpu" else [device.index],
        "precision": settings.trainer.get("precision", 32),
        "plugins": [LightningEnvironment()],
    } | {name: settings.trainer[name] for name in _OF_GRADIENTS if name in settings.trainer}
    # Without a Gaussian start no choice rests on validation subjects, so their model is spared.
    fraction = settings.data.validation_fraction * settings.gaussian.start
    return replace(
        settings, trainer=trainer, data=replace(settings.data, validation_fraction=fraction)
    )


def cross_validate(
    folds: Folds, settings: Settings, folder: RunFolder | None, verbose: bool
) -> CrossValidation:
    """Every process returns the whole result. Finished folds are kept in the `folder`."""
    out = folder.path if folder else None
    files = {k: out / "folds" / f"{k}.checkpoint" for k in range(folds.count)} if out else {}
    with training_environment(folds.panel.values.size), quietly(), ExitStack() as held:
        fabric = _fabric(settings, folds.panel.values.size)
        leader, alone = fabric.is_global_zero, _alone(settings, fabric.device)
        termination = Termination(time_limit(settings.trainer, bool(folder)))
        held.enter_context(termination.watching([fabric.strategy]))
        if folder:
            held.enter_context(folder.opened(writer=leader))
        results: dict[int, FoldResult] = {
            fold: {name: tensor.numpy() for name, tensor in load_checkpoint(path).items()}
            for fold, path in files.items()
            if folder and folder.has(path)
        }
        if fabric.world_size > 1:
            fabric.launch()
        if verbose and leader:
            resumed = [f"Resuming: {len(results)} folds are done."] if results else []
            say("\n".join([*folds.notes, str(folds.account), *resumed, ""]))

        def fit_many(tables: list[pd.DataFrame], options: DataOptions) -> list[Fitted]:
            options = replace(options, validation_fraction=alone.data.validation_fraction)
            return fit_stacked([Cohort.read(table, options, alone.seed) for table in tables], alone)

        pending = [fold for fold in range(folds.count) if fold not in results]
        mine = pending[fabric.global_rank :: fabric.world_size]
        with showing_progress(verbose and leader), closing(Step("Folds", lasting=True)) as step:
            for start in range(0, len(mine), _FOLDS_A_STACK):
                if start and termination.is_due:
                    termination.request()
                    raise SystemExit(EXIT_CODE)
                step.update(start, len(mine))
                stack = mine[start : start + _FOLDS_A_STACK]
                for fold, result in zip(stack, folds.run(stack, fit_many), strict=True):
                    results[fold] = result
                    if files:
                        save_checkpoint(
                            files[fold], {k: torch.tensor(v) for k, v in result.items()}
                        )
                step.update(start + len(stack), len(mine))
        if fabric.world_size > 1:
            shares: list[Any] = [None] * fabric.world_size
            torch.distributed.all_gather_object(shares, results)
            results = {fold: result for share in shares for fold, result in share.items()}
        outcome = folds.summarise([results[fold] for fold in range(folds.count)])
        if folder and leader:
            write_table(outcome.predictions, folder.path / PREDICTIONS)
            folder.finish(outcome.metrics)
        fabric.barrier()
    if verbose and leader:
        where = f"\n\npredictions.csv and metrics.json are in {out}." if out else ""
        say(f"\n{describe_crossval(outcome.metrics)}{where}")
    return outcome
