"""`pfm classify`."""

from typing import Literal

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli import parsing, task_io


def add_arguments(parser: ArgumentParser) -> None:
    parsing.add_model(parser, "The visits of the subjects to classify.")
    parser.add_argument(
        "--method",
        type=Literal["bayes", "synthetic"],
        default="bayes",
        help="Bayes' rule, or classifiers trained on synthetic subjects.",
    )
    parsing.add_priors(parser)
    parsing.add_seed(parser)
    parsing.add_out(parser)


def run(args: Namespace) -> None:
    from pfm_lightning.tasks import tables

    fitted = task_io.load(args)
    priors = args.priors and parsing.read_mapping(args.priors, "--priors")
    probabilities = tables.predict_proba(
        fitted, parsing.table(args), args.method, priors, args.seed
    )
    result = probabilities.add_prefix("p_")
    result.insert(0, "predicted", probabilities.idxmax(axis=1))
    task_io.write_frame(result.reset_index(allow_duplicates=True), args.out)
