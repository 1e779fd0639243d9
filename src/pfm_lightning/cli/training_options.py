"""The config that `fit` and `crossval` share."""

from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli.parsing import add_networks, networks
from pfm_lightning.config.data import DataOptions
from pfm_lightning.config.settings import Preset
from pfm_lightning.config.stages import STAGE_OPTIONS, left_to_preset

if TYPE_CHECKING:
    from pfm_lightning.estimator import PanelFlow

_SECTIONS = {"data": DataOptions} | {k: left_to_preset(v) for k, v in STAGE_OPTIONS.items()}


def add_training_arguments(parser: ArgumentParser) -> None:
    """`--config` and every section of a config."""
    from pfm_lightning.runs.trainers import add_trainer_arguments

    parser.add_argument("--config", action="config", help="A YAML file; later ones override.")
    parser.add_argument("--seed_everything", type=int, default=0, help="Seed of the whole fit.")
    parser.add_argument("--preset", type=Preset, default="default", help="Values of unset options.")
    purpose = "The run folder. By default logs/NAME, after the first config or the table."
    parser.add_argument("--out", type=str | None, help=purpose)
    for name, section in _SECTIONS.items():
        parser.add_class_arguments(section, name)
    add_networks(parser)
    add_trainer_arguments(parser)


def run_folder(args: Namespace, suffix: str) -> Path:
    """`--out`, or else the first of logs/NAME, logs/NAME-2, ... that holds no finished run.

    It has no timestamp, so all processes of a launch agree on it and a rerun resumes it.
    """
    from pfm_lightning.runs.run_folder import METRICS

    if args.out:
        return Path(args.out)
    source = args.config[0] if args.config else args.data.path
    name = (Path(str(source or "")).name.split(".")[0] or "run") + suffix
    folders = (Path("logs", name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(folder for folder in folders if not (folder / METRICS).exists())


def plain(value: Any) -> Any:
    """Parsed arguments as dictionaries and lists."""
    if isinstance(value, Namespace):
        value = value.as_dict()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items() if not str(key).startswith("__")}
    return [plain(item) for item in value] if isinstance(value, list) else value


def configured_model(args: Namespace) -> "PanelFlow":
    """An unfitted model with the options of `args`."""
    from pfm_lightning.estimator import PanelFlow
    from pfm_lightning.runs.trainers import without_defaults

    sections = {name: plain(args[name]) for name in _SECTIONS}
    trainer = without_defaults(plain(args.trainer))
    return PanelFlow(
        args.preset, args.seed_everything, trainer=trainer, **sections, **networks(args)
    )
