"""`pfm mean`."""

from typing import Any

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli import parsing, task_io


def add_arguments(parser: ArgumentParser) -> None:
    parsing.add_model(parser)
    parsing.add_text(parser, "--covariates", 'Values for everyone, such as "{sex: f, age: 50}".')
    parsing.add_text(parser, "--label", "A class for everyone.")
    add_estimate_arguments(parser)


def add_estimate_arguments(parser: ArgumentParser) -> None:
    """What `mean` and `contrast` share."""
    parsing.add_text(parser, "--times", "The times: start:stop:count, or a list.")
    parsing.add_text(parser, "--at", "A table of times and time-varying covariates instead.")
    parsing.add_text(parser, "--since", "A time. The result is the change from then.")
    parsing.add_text(parser, "--over", "A table of subjects to average over.")
    parsing.add_text(parser, "--by", "A categorical covariate or the label: rows for each level.")
    parsing.add_text(parser, "--summary", "average, area or slope, over the times.")
    parser.add_argument("--level", type=float, default=0.95, help="Level of the intervals.")
    parsing.add_out(parser)


def estimate_options(args: Namespace) -> dict[str, Any]:
    return {name: args[name] for name in ("since", "over", "level", "by", "summary")}


def run(args: Namespace) -> None:
    from pfm_lightning.inference.tables import Request, mean

    fitted = task_io.load(args)
    covariates = args.covariates and parsing.read_mapping(args.covariates, "--covariates")
    request = Request(task_io.times(args, fitted), **estimate_options(args))
    task_io.write_frame(mean(fitted, covariates, args.label, request), args.out)
