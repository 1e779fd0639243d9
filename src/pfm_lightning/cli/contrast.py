"""`pfm contrast`."""

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli import parsing, task_io
from pfm_lightning.cli.mean import add_estimate_arguments, estimate_options
from pfm_lightning.console import say

_TESTS = {"joint": "No effect at any of the times", "interaction": "The same effect at every level"}
_WORDS = {"difference": "minus", "ratio": "over", "odds_ratio": "over, as odds,"}


def add_arguments(parser: ArgumentParser) -> None:
    parsing.add_model(parser)
    parsing.add_arms(parser, "The value that it is compared with.")
    add_estimate_arguments(parser)
    parser.add_argument("--scale", default="difference", help="difference, ratio or odds_ratio.")
    tests = "Add df and p_value, and print the joint test and that of an interaction with --by."
    parser.add_argument("--test", type=bool, nargs="?", const=True, default=False, help=tests)
    parsing.add_plot(parser, "a forest plot, of one time or a summary")


def run(args: Namespace) -> None:
    import pandas as pd

    from pfm_lightning.inference.estimates import NOT_CAUSAL
    from pfm_lightning.inference.tables import Request, contrast

    fitted, values = task_io.load(args), (args.first, args.second)
    options = estimate_options(args) | {"scale": args.scale, "test": args.test}
    request = Request(task_io.times(args, fitted), **options)
    table = contrast(fitted, args.name, values, request)
    say(f"{args.first} {_WORDS[args.scale]} {args.second}. {NOT_CAUSAL}")
    task_io.write_frame(table, args.out)
    for kind, rows in table.attrs.items():
        text = pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format)
        say(f"{_TESTS[str(kind)]}:\n{text}")
    if args.plot is not None:
        from pfm_lightning.report.effects import plot_forest

        task_io.write_figure(plot_forest(fitted, args.name, values, request, None), args.plot)
