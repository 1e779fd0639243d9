"""`pfm evaluate`."""

import json

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.atomic import write_atomically
from pfm_lightning.cli import parsing, task_io


def add_arguments(parser: ArgumentParser) -> None:
    parsing.add_model(parser, "The visits of subjects that the model has not seen.")
    parsing.add_text(parser, "--training", "The training table, to check for copies of it.")
    parsing.add_window(parser)
    parsing.add_seed(parser)
    parsing.add_text(parser, "--out", "A JSON file. By default, standard output.")


def run(args: Namespace) -> None:
    from pfm_lightning.console import say
    from pfm_lightning.estimator import PanelFlow
    from pfm_lightning.evaluation.summary import band_warnings, describe
    from pfm_lightning.evaluation.synthetic import describe_synthetic

    task_io.check_out(args)
    model = PanelFlow.load(args.model, args.device, **parsing.networks(args))
    figures = model.evaluate(
        parsing.table(args),
        args.seed,
        parsing.table(args, "training"),
        landmark=args.landmark,
        horizons=args.horizons,
    )
    say(f"On {figures['subjects']} subjects:\n{describe(figures)}")
    say(describe_synthetic(figures["synthetic"]))
    for message in band_warnings(figures):
        say(f"Warning: {message}")
    text = json.dumps(figures, indent=1) + "\n"
    if args.out is None:
        print(text, end="")
    else:
        write_atomically(args.out, text)
