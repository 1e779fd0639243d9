"""`pfm crossval`."""

from typing import Any, Literal

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli import parsing, training_options
from pfm_lightning.config.microbiome import MicrobiomeOptions

Method = Literal["bayes", "synthetic"]


def add_arguments(parser: ArgumentParser) -> None:
    training_options.add_training_arguments(parser)
    parser.add_class_arguments(MicrobiomeOptions, "microbiome")
    add = parser.add_argument
    add("--folds", type=int | Literal["loo"], default=5, help="A number, or loo: one a subject.")
    add("--methods", type=Method | list[Method], default="bayes", help="One classifier, or a list.")
    add("--priors", type=Any, help='uniform, or "{class: weight, ...}". By default, class shares.')
    parsing.add_window(parser)


def run(args: Namespace) -> None:
    microbiome = training_options.plain(args.microbiome)
    training_options.configured_model(args).crossval(
        folds=args.folds,
        methods=args.methods,
        priors=args.priors,
        landmark=args.landmark,
        horizons=args.horizons,
        microbiome=microbiome if microbiome["counts"] or microbiome["samples"] else None,
        out=training_options.run_folder(args, "-crossval"),
        overwrite=args.overwrite,
        verbose=True,
    )
