"""A `lightning.Trainer` from the config's `trainer` section, also under SLURM."""

import inspect
import logging
import os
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
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from pfm_lightning.config.settings import unknown_option
from pfm_lightning.config.trainer import REFUSED
from pfm_lightning.errors import InputError
from pfm_lightning.runs.run import accelerator_for

# They span all stages, so no single trainer gets them.
_OF_THE_RUN = ("max_time", "fast_dev_run")
# Every device is used only on request, since these networks rarely gain from a second.
DEFAULTS = {k: v.default for k, v in inspect.signature(Trainer).parameters.items()} | {"devices": 1}
_OBJECTS = ("logger", "callbacks", "strategy", "plugins", "profiler", "accelerator")


def add_trainer_arguments(parser: ArgumentParser) -> None:
    """Give a command line the `trainer` section."""
    parser.add_class_arguments(Trainer, "trainer", skip=set(REFUSED))
    parser.set_defaults({"trainer.devices": DEFAULTS["devices"]})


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


def _started_tasks() -> int:
    """How many processes srun has started. A job's own script is one, whatever it was granted."""
    variables = os.environ
    in_script = variables.get("ENVIRONMENT") == "BATCH" or "SLURM_PROCID" not in variables
    return int(variables.get("SLURM_STEP_NUM_TASKS", 1 if in_script else variables["SLURM_NTASKS"]))


def _slurm_plugins(devices: int, nodes: int) -> list[ClusterEnvironment]:
    """The environment for `devices` on each of `nodes`; none outside a job, or under torchrun."""
    # Lightning's own test overlooks srun inside salloc.
    if "SLURM_NTASKS" not in os.environ or TorchElasticEnvironment.detect():
        return []
    tasks, wanted = _started_tasks(), devices * nodes
    if wanted == 1 or (tasks == 1 and (nodes == 1 or "NODE_RANK" in os.environ)):
        return [LightningEnvironment()]
    if nodes == 1 and tasks == wanted:
        # Lightning refuses a plain --ntasks, which on one node can mean only this.
        os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(devices))
    layout = {"SLURM_NTASKS_PER_NODE": devices, "SLURM_NNODES": nodes, "SLURM_NTASKS": wanted}
    as_asked = all(os.environ.get(name, str(count)) == str(count) for name, count in layout.items())
    if tasks != wanted or not as_asked or "SLURM_NTASKS_PER_NODE" not in os.environ:
        raise InputError(
            f"trainer.devices {devices} on trainer.num_nodes {nodes} takes {wanted} processes, and "
            f"SLURM has started {tasks}. Run it with srun, in a job with --nodes={nodes} "
            f"--ntasks-per-node={devices}; on one node, you can also leave srun out."
        )
    # Lightning's requeueing writes and loads checkpoints of its own, beside the run's.
    return [SLURMEnvironment(auto_requeue=False)]


def make_trainer(
    options: dict[str, Any],
    folder: Path | None,
    callbacks: list[Callback],
    cells: int = 0,
    validates: bool = False,
) -> Trainer:
    """A fresh one, for a table of `cells`. It `validates` only if something sees the results."""
    for name in options.keys() - DEFAULTS.keys():
        raise unknown_option(name, DEFAULTS, "trainer.")
    given = _instantiated({k: v for k, v in options.items() if k not in _OF_THE_RUN})
    given |= {"accelerator": accelerator_for(given, cells)}
    has_bar = any(isinstance(each, ProgressBar) for each in _as_list(given.get("callbacks")))
    if given.get("logger", True) is True:
        logger = folder and TensorBoardLogger(folder, "", "tensorboard", default_hp_metric=False)
        given = given | {"logger": logger or False}
    plugins = _as_list(given.get("plugins"))
    stated_cluster = getattr(given.get("strategy"), "cluster_environment", None)
    if not (stated_cluster or any(isinstance(plugin, ClusterEnvironment) for plugin in plugins)):
        plugins += _slurm_plugins(_device_count(given), given.get("num_nodes", 1))
    arguments: dict[str, Any] = (
        {"devices": 1, "limit_val_batches": int(validates), "enable_checkpointing": False}
        | {"num_sanity_val_steps": 0}
        | given
        | {
            "callbacks": [*callbacks, *_as_list(given.get("callbacks"))],
            "plugins": plugins,
            # Of its own, since under SLURM Lightning loads any hpc_ckpt file that it finds there.
            "default_root_dir": Path(folder or ".", "lightning_logs"),
            "max_epochs": -1,
            "use_distributed_sampler": False,
            "enable_progress_bar": has_bar,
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
    # Of Lightning's launchers, only the one that reruns the script knows the cluster.
    launched = isinstance(strategy, DDPStrategy) and hasattr(
        strategy.launcher, "cluster_environment"
    )
    if not (launched or isinstance(strategy, SingleDeviceStrategy)):
        raise InputError("Option 'trainer.strategy' must be 'auto' or 'ddp', run from a script.")
    return trainer


@contextmanager
def quietly() -> Iterator[None]:
    """Lightning's advice about workers, loggers and optimisers does not fit these loaders."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
