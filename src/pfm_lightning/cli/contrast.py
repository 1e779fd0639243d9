"""`pfm contrast`."""

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli import parsing, task_io
from pfm_lightning.cli.mean import add_estimate_arguments, estimate_options
from pfm_lightning.console import say


def add_arguments(parser: ArgumentParser) -> None:
    parsing.add_model(parser)
    parsing.add_text(parser, "name", "A covariate, or the label.")
    parsing.add_text(parser, "first", "One of its values.")
    parsing.add_text(parser, "second", "The value whose mean is subtracted.")
    add_estimate_arguments(parser)


def run(args: Namespace) -> None:
    from pfm_lightning.inference import estimates

    fitted, values = task_io.load(args), (args.first, args.second)
    times = task_io.times(args, fitted)
    table = estimates.contrast(fitted, args.name, values, times, **estimate_options(args))
    say(f"{args.first} minus {args.second}. {estimates.NOT_CAUSAL}")
    task_io.write_frame(table, args.out)
