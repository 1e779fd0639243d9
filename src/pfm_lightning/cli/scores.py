"""`pfm scores`."""

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli import parsing, task_io
from pfm_lightning.console import say


def add_arguments(parser: ArgumentParser) -> None:
    parsing.add_model(parser, "The visits of the subjects to score.")
    parsing.add_out(parser)


def run(args: Namespace) -> None:
    from pfm_lightning.tasks import components

    scores = components.scores(task_io.load(args), parsing.table(args))
    shares = ", ".join(f"{share:.1%}" for share in scores.attrs["shares"].values())
    say(f"The components' shares of the variance: {shares}.")
    task_io.write_frame(scores.reset_index(allow_duplicates=True), args.out)
