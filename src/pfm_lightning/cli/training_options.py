"""The config that `fit` and `crossval` share."""

from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.config.data import DataOptions
from pfm_lightning.config.settings import Preset
from pfm_lightning.config.stages import FlowOptions, GaussianOptions, KernelOptions

if TYPE_CHECKING:
    from pfm_lightning.estimator import PanelFlow

_SECTIONS = {
    "data": DataOptions,
    "gaussian": GaussianOptions,
    "flow": FlowOptions,
    "kernel": KernelOptions,
}


def add_training_arguments(parser: ArgumentParser) -> None:
    """`--config` and every section of a config."""
    from pfm_lightning.training.trainers import add_trainer_arguments

    parser.add_argument("--config", action="config", help="A YAML file; later ones override.")
    parser.add_argument("--seed_everything", type=int, default=0, help="Seed of the whole fit.")
    parser.add_argument("--preset", type=Preset, default="default", help="Values of unset options.")
    for name, section in _SECTIONS.items():
        parser.add_class_arguments(section, name)
    add_trainer_arguments(parser)


def _plain(value: Any) -> Any:
    if isinstance(value, Namespace):
        value = value.as_dict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if not str(key).startswith("__")}
    return [_plain(item) for item in value] if isinstance(value, list) else value


def configured_model(args: Namespace) -> "PanelFlow":
    """An unfitted model with the options of `args`."""
    from pfm_lightning.estimator import PanelFlow
    from pfm_lightning.training.trainers import without_defaults

    sections = {name: _plain(args[name]) for name in _SECTIONS}
    trainer = without_defaults(_plain(args.trainer))
    return PanelFlow(args.preset, args.seed_everything, trainer=trainer, **sections)
