"""`pfm complete`."""

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli import parsing, task_io
from pfm_lightning.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    parsing.add_model(parser, "The visits that are known.")
    parsing.add_text(parser, "--times", "Times for everyone: start:stop:count, or a list.")
    parsing.add_text(parser, "--at", "A table of subjects and times, in place of --times.")
    parser.add_argument("--level", type=float, default=0.9, help="Probability of the bands.")
    parser.add_argument("--draws", type=int, help="Write this many draws in place of bands.")
    kinds = "After a last visit: mar, jump_to_reference, copy_reference or copy_increments."
    parser.add_argument("--assume", default="mar", help=f"{kinds} It takes --draws.")
    parsing.add_text(parser, "--reference", 'The reference arm, such as "{arm: placebo}".')
    parser.add_argument("--use_label", action="store_true", help="Take the label as known.")
    parsing.add_noise(parser)
    parsing.add_seed(parser)
    parsing.add_out(parser)


def run(args: Namespace) -> None:
    from pfm_lightning.tasks import tables

    fitted = task_io.load(args)
    at = task_io.times(args, fitted)
    reference = args.reference and parsing.read_mapping(args.reference, "--reference")
    if args.draws is None:
        if args.assume != "mar":
            raise InputError("--assume is for imputations. Say how many, as in --draws 100.")
        draws = tables.BAND_DRAWS
        chunks = tables.bands(
            fitted,
            parsing.table(args),
            at,
            args.level,
            draws,
            args.noise,
            args.seed,
            args.use_label,
            streamed=True,
        )
    else:
        chunks = tables.complete(
            fitted,
            parsing.table(args),
            at,
            args.draws,
            args.noise,
            args.seed,
            args.use_label,
            args.assume,
            reference,
            streamed=True,
        )
    task_io.write_chunks(chunks, args.out)
