"""`pfm fit`."""

from itertools import count
from pathlib import Path

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli.training_options import add_training_arguments, configured_model


def add_arguments(parser: ArgumentParser) -> None:
    add_training_arguments(parser)
    purpose = "The run folder. By default logs/NAME, after the first config or the table."
    parser.add_argument("--out", type=str | None, help=purpose)


def _default_folder(args: Namespace) -> Path:
    """The first of logs/NAME, logs/NAME-2, ... that holds no finished run.

    It has no timestamp, so all processes of a launch agree on it and a rerun resumes it.
    """
    from pfm_lightning.training.run_folder import METRICS

    source = args.config[0] if args.config else args.data.path
    name = Path(str(source or "")).name.split(".")[0] or "run"
    folders = (Path("logs", name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(folder for folder in folders if not (folder / METRICS).exists())


def run(args: Namespace) -> None:
    configured_model(args).fit(out=args.out or _default_folder(args), verbose=True)
