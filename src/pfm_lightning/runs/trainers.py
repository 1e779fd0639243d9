"""A `lightning.Trainer` for a stage, from the config's `trainer` section."""

import inspect
import logging
import typing
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentError, ArgumentParser
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from pfm_lightning.config.settings import unknown_option
from pfm_lightning.errors import InputError

_STAGE_LENGTH = "Use flow.max_steps and kernel.max_steps."
_OWN_STEPS = "The stages take their own optimiser steps."
REFUSED = {
    "max_steps": _STAGE_LENGTH,
    "min_steps": _STAGE_LENGTH,
    "max_epochs": _STAGE_LENGTH,
    "min_epochs": _STAGE_LENGTH,
    "limit_train_batches": _STAGE_LENGTH,
    "overfit_batches": _STAGE_LENGTH,
    "fast_dev_run": _STAGE_LENGTH,
    "val_check_interval": "Use flow.check_every and kernel.check_every.",
    "gradient_clip_val": _OWN_STEPS,
    "gradient_clip_algorithm": _OWN_STEPS,
    "accumulate_grad_batches": _OWN_STEPS,
    "default_root_dir": "Use the option 'out'.",
}
_SMALL_CELLS = 100_000
_PRECISIONS = ("32", "32-true", "16", "16-mixed", "bf16", "bf16-mixed")
_OBJECTS = ("logger", "callbacks", "strategy", "plugins", "profiler", "accelerator")


def add_trainer_arguments(parser: ArgumentParser) -> None:
    """Give a command line the `trainer` section."""
    parser.add_class_arguments(Trainer, "trainer", skip=set(REFUSED))
    parser.set_defaults({"trainer.devices": 1})


def without_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """The entries of a parsed `trainer` section that the user changed."""
    defaults = inspect.signature(Trainer).parameters
    # Every device is used only on request, since these networks rarely gain from a second.
    unchanged = {name: parameter.default for name, parameter in defaults.items()} | {"devices": 1}
    return {key: value for key, value in options.items() if value != unchanged.get(key)}


def _instantiated(options: dict[str, Any]) -> dict[str, Any]:
    """`options` with each {class_path, init_args} of a config made into its object."""

    def is_spec(value: Any) -> bool:
        return isinstance(value, dict) or (isinstance(value, list) and any(map(is_spec, value)))

    specs = {key: options[key] for key in _OBJECTS if is_spec(options.get(key))}
    if not specs:
        return options
    parser = ArgumentParser(exit_on_error=False)
    hints = typing.get_type_hints(Trainer.__init__)
    for key in specs:
        parser.add_argument(f"--{key}", type=hints[key])
    try:
        made = parser.instantiate(parser.parse_object(specs))
    except ArgumentError as error:
        raise InputError(f"The trainer section is not valid: {error}") from error
    return options | {key: made[key] for key in specs}


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def make_trainer(
    options: dict[str, Any], folder: Path | None, callbacks: list[Callback]
) -> Trainer:
    """A fresh trainer. It validates only if something will see the results."""
    known = inspect.signature(Trainer).parameters
    for key in options:
        if key in REFUSED:
            raise InputError(f"Option 'trainer.{key}' does not apply. {REFUSED[key]}")
        if key not in known:
            raise unknown_option(key, known.keys() - REFUSED.keys(), "trainer.")
    if str(options.get("precision", 32)) not in _PRECISIONS:
        raise InputError("Option 'trainer.precision' must be 32, bf16-mixed or 16-mixed.")
    given = _instantiated(options)
    if given.get("accelerator", "auto") == "auto":
        # Never Apple's MPS, which has no float64.
        given = given | {"accelerator": "cuda" if torch.cuda.is_available() else "cpu"}
    if given.get("logger", True) is True:
        logger = folder and TensorBoardLogger(folder, "", "tensorboard", default_hp_metric=False)
        given = given | {"logger": logger or False}
    plugins = _as_list(given.get("plugins"))
    if not plugins and SLURMEnvironment.detect() and not TorchElasticEnvironment.detect():
        # Lightning's requeueing writes and loads checkpoints of its own, beside the run's.
        plugins = [SLURMEnvironment(auto_requeue=False)]
    watched = bool(given["logger"] or given.get("callbacks"))
    arguments: dict[str, Any] = (
        {"devices": 1, "limit_val_batches": int(watched), "enable_checkpointing": False}
        | given
        | {
            "callbacks": [*callbacks, *_as_list(given.get("callbacks"))],
            "plugins": plugins,
            # Of its own, since under SLURM Lightning loads any hpc_ckpt file that it finds there.
            "default_root_dir": Path(folder or ".", "lightning_logs"),
            "max_epochs": -1,
            "use_distributed_sampler": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
        }
    )
    if any(type(callback).__name__.endswith("Checkpoint") for callback in arguments["callbacks"]):
        arguments["enable_checkpointing"] = True
    try:
        trainer = Trainer(**arguments)
    except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
        raise InputError(f"The trainer section cannot be used here: {error}") from error
    strategy = trainer.strategy
    launched = isinstance(strategy, DDPStrategy) and strategy._start_method == "popen"
    if not (launched or isinstance(strategy, SingleDeviceStrategy)):
        raise InputError("Option 'trainer.strategy' must be 'auto' or 'ddp', run from a script.")
    return trainer


@contextmanager
def training_environment(cells: int) -> Iterator[None]:
    """Quiet Lightning and tune torch for a table of `cells`; afterwards all is as it was."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels, threads = [logger.level for logger in loggers], torch.get_num_threads()
    flushed = bool(torch.tensor(1e-40) * 1 == 0)
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        # On small matrices, threads spend longer waiting for each other than computing.
        torch.set_num_threads(1 if cells < _SMALL_CELLS else threads)
        # Adam's moments for idle units decay into denormal numbers, which are very slow.
        torch.set_flush_denormal(True)
        with warnings.catch_warnings():
            # Its advice about workers, loggers and optimisers does not fit these loaders.
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        torch.set_flush_denormal(flushed)
        torch.set_num_threads(threads)
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
