"""`pfm density`."""

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli import parsing, task_io
from pfm_lightning.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    parsing.add_model(parser, "The rows to score.")
    parser.add_argument("--joint", action="store_true", help="One joint density a subject.")
    parser.add_argument("--probes", type=int, help="Use a stochastic trace with this many probes.")
    parsing.add_seed(parser)
    parsing.add_out(parser)


def run(args: Namespace) -> None:
    from pfm_lightning.tasks import tables

    if args.joint and args.probes is not None:
        raise InputError("--probes is for the density of single rows. Leave it out, or --joint.")
    fitted = task_io.load(args)
    if args.joint:
        result = tables.log_likelihood(fitted, parsing.table(args)).reset_index(
            allow_duplicates=True
        )
    else:
        result = tables.scored_rows(fitted, parsing.table(args), args.probes, args.seed)
    task_io.write_frame(result, args.out)
