"""`pfm report`."""

from pathlib import Path

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli import parsing
from pfm_lightning.config.networks import read_networks
from pfm_lightning.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=str, help="A run folder or a saved model.")
    purpose = "Subjects that the model has not seen. By default, the run's validation subjects."
    parser.add_argument("table", nargs="?", help=purpose)
    purpose = "The training table, if it is not where the run's config.yaml says."
    parsing.add_text(parser, "--training", purpose)
    parsing.add_subject_table(parser)
    parsing.add_encoding(parser)
    parsing.add_seed(parser)
    parsing.add_networks(parser)
    parsing.add_text(
        parser, "--out", "An HTML file. By default, report.html in the model's folder."
    )


def run(args: Namespace) -> None:
    from pfm_lightning.cli.outputs import check_outputs
    from pfm_lightning.console import say
    from pfm_lightning.runs.run_files import REPORT, has_mark
    from pfm_lightning.runs.run_report import rewrite_report
    from pfm_lightning.tasks.tables import whole_number

    out = Path(args.out or Path(args.model, REPORT))
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {out} must end in .html.")
    if args.out is None and out.exists() and not has_mark(out):
        raise InputError(f"{out} is not a run's report. Move it, or name another file with --out.")
    check_outputs(args, renewed=REPORT)
    seed, networks = whole_number("seed", args.seed, 0), read_networks(**parsing.networks(args))
    training, test = parsing.table(args, "training"), parsing.table(args)
    rewrite_report(args.model, out, training, test, seed, networks, args.data.encoding)
    say(f"Wrote {out}.")
