"""The config that `fit` and `crossval` share."""

import re
from collections.abc import Callable, Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli.parsing import Parser, add_networks, networks
from pfm_lightning.config.data import DataOptions
from pfm_lightning.config.networks import TRAINING
from pfm_lightning.config.settings import Preset
from pfm_lightning.config.stages import STAGE_OPTIONS, left_to_preset
from pfm_lightning.config.trainer import trainer_defaults

if TYPE_CHECKING:
    from pfm_lightning.estimator import PanelFlow

_SECTIONS = {"data": DataOptions} | {k: left_to_preset(v) for k, v in STAGE_OPTIONS.items()}
_NEEDS_LIGHTNING = re.compile(r"-h$|--help|--print_config|--trainer(?:\.\w+[.+]|=|$)")
_WORDS = ("accelerator", "strategy", "devices", "precision")


def add_training_arguments(parser: ArgumentParser) -> None:
    """`--config` and every section of a config but `trainer`, which `parse` adds."""
    parser.add_argument("--config", action="config", help="A YAML file; later ones override.")
    parser.add_argument("--seed_everything", type=int, default=0, help="Seed of the whole fit.")
    parser.add_argument("--preset", type=Preset, default="default", help="Values of unset options.")
    purpose = "The run folder. By default logs/NAME, after the first config or the table."
    parser.add_argument("--out", type=str | None, help=purpose)
    purpose = "Replace the run in that folder, finished or not."
    parser.add_argument(
        "--overwrite", type=bool, nargs="?", const=True, default=False, help=purpose
    )
    for name, section in _SECTIONS.items():
        parser.add_class_arguments(section, name)
    add_networks(parser)
    for role, purpose in TRAINING.items():
        form = "As a class, or {class_path, init_args}."
        parser.add_argument(f"--{role}", type=dict | str | None, help=f"{purpose} {form}")


def parse(new_parser: Callable[[], Parser], arguments: Sequence[str]) -> Namespace:
    """Lightning is imported only to show its options, or to build objects that they describe."""
    if not any(map(_NEEDS_LIGHTNING.match, arguments)):
        parser = new_parser()
        for name, default in trainer_defaults().items():
            parser.add_argument(f"--trainer.{name}", type=Any, default=default)
        args = parser.read(arguments)
        if all(_is_plain(*option) for option in _changed(args).items()):
            return args
    from pfm_lightning.runs.trainers import add_trainer_arguments

    add_trainer_arguments(parser := new_parser())
    return parser.read(arguments)


def _changed(args: Namespace) -> dict[str, Any]:
    options = plain(args.trainer).items()
    return {name: value for name, value in options if value != trainer_defaults().get(name)}


def _is_plain(name: str, value: Any) -> bool:
    if name == "devices" and isinstance(value, list):
        return all(isinstance(device, int) for device in value)
    word = name in _WORDS and isinstance(value, str) and re.fullmatch(r"[a-z\d_,-]+", value)
    return bool(word) or (isinstance(value, int) and name != "max_time")


def run_folder(args: Namespace, suffix: str) -> Path:
    """`--out`, or else the first of logs/NAME, logs/NAME-2, ... that holds no finished run.

    It has no timestamp, so all processes of a launch agree on it and a rerun resumes it.
    """
    from pfm_lightning.runs.run_files import METRICS

    if args.out:
        return Path(args.out)
    source = args.config[0] if args.config else args.data.path
    name = (Path(str(source or "")).name.split(".")[0] or "run") + suffix
    folders = (Path("logs", name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(folder for folder in folders if args.overwrite or not (folder / METRICS).exists())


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

    sections = {name: plain(args[name]) for name in _SECTIONS}
    sections |= {role: args[role] for role in TRAINING}
    return PanelFlow(
        args.preset, args.seed_everything, trainer=_changed(args), **sections, **networks(args)
    )
