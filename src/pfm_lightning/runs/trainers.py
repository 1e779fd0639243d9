"""A `lightning.Trainer` for a stage, from the config's `trainer` section."""

import logging
import re
import typing
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentError, ArgumentParser
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from pfm_lightning.config.trainer import REFUSED, check_trainer
from pfm_lightning.errors import InputError
from pfm_lightning.parallel import flushes_denormals
from pfm_lightning.runs.progress import StageProgress
from pfm_lightning.runs.slurm import slurm_plugins

_SMALL_CELLS = 100_000
# They span all stages, so no single trainer gets them.
_OF_THE_RUN = ("max_time", "fast_dev_run")
_OBJECTS = ("logger", "callbacks", "strategy", "plugins", "profiler", "accelerator")


def add_trainer_arguments(parser: ArgumentParser) -> None:
    """Give a command line the `trainer` section."""
    parser.add_class_arguments(Trainer, "trainer", skip=set(REFUSED))
    parser.set_defaults({"trainer.devices": 1})


def _instantiated(options: dict[str, Any]) -> dict[str, Any]:
    """`options` with each {class_path, init_args} of a config made into its object."""

    def is_spec(value: Any) -> bool:
        return isinstance(value, dict) or (isinstance(value, list) and any(map(is_spec, value)))

    def copied(value: Any) -> Any:
        """jsonargparse changes the lists that it is given. Objects in them stay the user's own."""
        if isinstance(value, dict):
            return {key: copied(item) for key, item in value.items()}
        return [copied(item) for item in value] if isinstance(value, list) else value

    specs = {key: copied(options[key]) for key in _OBJECTS if is_spec(options.get(key))}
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


def _device_count(options: dict[str, Any]) -> int:
    """On each node."""
    devices = options.get("devices", 1)
    if str(devices) in ("auto", "-1"):
        return 1 if options["accelerator"] == "cpu" else max(torch.cuda.device_count(), 1)
    listed = devices if isinstance(devices, list | tuple) else re.findall(r"\d+", str(devices))
    return int(devices) if str(devices).isdecimal() else len(listed)


def make_trainer(
    options: dict[str, Any], folder: Path | None, callbacks: list[Callback], cells: int = 0
) -> Trainer:
    """A fresh one, for a table of `cells`. It validates only if something sees the results."""
    check_trainer(options)
    given = _instantiated({k: v for k, v in options.items() if k not in _OF_THE_RUN})
    if given.get("accelerator", "auto") == "auto":
        # A small fit is quicker on a CPU. Never Apple's MPS, which has no float64.
        worth_it = cells >= _SMALL_CELLS or str(given.get("devices", 1)) != "1"
        given |= {"accelerator": "cuda" if worth_it and torch.cuda.is_available() else "cpu"}
    own_bar = any(isinstance(each, ProgressBar) for each in _as_list(given.get("callbacks")))
    callbacks = [each for each in callbacks if not (own_bar and isinstance(each, StageProgress))]
    if given.get("logger", True) is True:
        logger = folder and TensorBoardLogger(folder, "", "tensorboard", default_hp_metric=False)
        given = given | {"logger": logger or False}
    plugins = _as_list(given.get("plugins"))
    own_strategy = getattr(given.get("strategy"), "cluster_environment", None)
    if not (own_strategy or any(isinstance(plugin, ClusterEnvironment) for plugin in plugins)):
        plugins += slurm_plugins(_device_count(given), given.get("num_nodes", 1))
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
            "enable_progress_bar": own_bar,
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
    # Lightning's handler broadcasts, out of turn with the gradients, and hangs. See `termination`.
    vars(trainer._signal_connector)["register_signal_handlers"] = lambda: None
    return trainer


@contextmanager
def training_environment(cells: int) -> Iterator[None]:
    """Quiet Lightning and tune torch for a table of `cells`; afterwards all is as it was."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels, threads = [logger.level for logger in loggers], torch.get_num_threads()
    flushed = flushes_denormals()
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
