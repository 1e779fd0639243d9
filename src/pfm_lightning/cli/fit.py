"""`pfm fit`."""

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli.training_options import add_training_arguments, configured_model, run_folder


def add_arguments(parser: ArgumentParser) -> None:
    add_training_arguments(parser)


def run(args: Namespace) -> None:
    configured_model(args).fit(out=run_folder(args, ""), overwrite=args.overwrite, verbose=True)
