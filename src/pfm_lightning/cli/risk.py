"""`pfm risk`."""

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli import parsing, task_io


def add_arguments(parser: ArgumentParser) -> None:
    parsing.add_model(parser, "The subjects' visits. Those after the landmark are not read.")
    parsing.add_window(parser)
    parser.add_argument("--use_label", action="store_true", help="Take the label as known.")
    parsing.add_out(parser)


def run(args: Namespace) -> None:
    from pfm_lightning.tasks.risk_tables import risk

    task_io.write_frame(
        risk(task_io.load(args), parsing.table(args), args.landmark, args.horizons, args.use_label),
        args.out,
    )
