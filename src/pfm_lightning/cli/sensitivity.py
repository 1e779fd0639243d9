"""`pfm sensitivity`."""

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli import parsing, task_io
from pfm_lightning.errors import InputError

_MOST_STEPS = 1000


def add_arguments(parser: ArgumentParser) -> None:
    parsing.add_model(parser, "The trial's visits.")
    parsing.add_arms(parser, "Its value in the reference arm.")
    parser.add_argument(
        "--times", required=True, help="Planned visits: start:stop:count, or a list."
    )
    kinds = "A list of mar, jump_to_reference, copy_reference and copy_increments."
    parser.add_argument("--assume", default="mar,jump_to_reference", help=kinds)
    shifts = "Added to the first arm's values after leaving: start:stop:count, or a list."
    parser.add_argument("--delta", default="0", help=shifts)
    parser.add_argument("--level", type=float, default=0.95, help="Level of the intervals.")
    parsing.add_plot(parser, "the tipping point")
    parsing.add_seed(parser)
    parsing.add_out(parser)


def _deltas(text: str) -> list[float]:
    import numpy as np

    try:
        if ":" not in text:
            return [float(part) for part in text.strip("[]").split(",")]
        start, stop, count = text.split(":")
        return list(np.linspace(float(start), float(stop), min(int(count), _MOST_STEPS)))
    except ValueError as error:
        raise InputError(f"Cannot read --delta {text}. Write it as 0,1,2 or 0:6:13.") from error


def run(args: Namespace) -> None:
    from pfm_lightning.inference.sensitivity import sensitivity
    from pfm_lightning.ingest.reading import parse_times

    fitted, deltas = task_io.load(args), _deltas(args.delta)
    kinds = [kind.strip() for kind in args.assume.strip("[]").split(",")]
    times, arms = parse_times(args.times, fitted.schema), (args.first, args.second)
    table = sensitivity(
        fitted, parsing.table(args), args.name, arms, times, kinds, deltas, args.seed, args.level
    )
    task_io.write_frame(table, args.out)
    if args.plot is not None:
        from pfm_lightning.report.effects import plot_tipping_point

        task_io.write_figure(plot_tipping_point(table), args.plot)
