"""`pfm associations`."""

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli import parsing, task_io


def add_arguments(parser: ArgumentParser) -> None:
    parsing.add_model(parser)
    parser.add_argument("--level", type=float, default=0.95, help="Level of the intervals.")
    parsing.add_out(parser)


def run(args: Namespace) -> None:
    from pfm_lightning.tasks.risk_tables import associations

    task_io.write_frame(associations(task_io.load(args), args.level), args.out)
