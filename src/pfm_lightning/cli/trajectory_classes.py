"""`pfm trajectory_classes`."""

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli import parsing, task_io
from pfm_lightning.console import say
from pfm_lightning.errors import InputError

_LEGEND = (
    "The lowest ICL is chosen: BIC, with a charge for overlap. gain is in log-likelihood, and "
    "spread says whether classes share a covariance. Subjects vary within a class, so a continuum "
    "of courses is one class, where a latent class analysis would need several."
)


def add_arguments(parser: ArgumentParser) -> None:
    parsing.add_model(parser, "The visits of the subjects to find classes among.")
    parser.add_argument("--classes", type=int | None, help="How many. By default it is chosen.")
    parsing.add_text(parser, "--curves", "A file for the classes' mean curves at --times.")
    parsing.add_text(parser, "--times", "start:stop:count, or a list.")
    parsing.add_plot(parser, "their figure")
    parsing.add_out(parser)


def run(args: Namespace) -> None:
    from pfm_lightning.ingest.reading import parse_times
    from pfm_lightning.trajectories.classes import NOT_REAL_GROUPS, find_classes

    if (args.curves is None) != (args.times is None):
        raise InputError("--curves and --times go together: a file, and the times to write in it.")
    fitted, table = task_io.load(args), parsing.table(args)
    times = args.times and parse_times(args.times, fitted.schema)
    found = find_classes(fitted, table, args.classes)
    shares = ", ".join(f"{share:.1%}" for share in found.shares)
    say(found.comparison.round(2).to_string(index=False))
    say(_LEGEND)
    say(f"The classes' shares: {shares}. {NOT_REAL_GROUPS}")
    probabilities = found.predict_proba(table)
    result = probabilities.add_prefix("p_")
    result.insert(0, "class", probabilities.idxmax(axis=1))
    task_io.write_frame(result.reset_index(allow_duplicates=True), args.out)
    if args.curves is not None:
        task_io.write_frame(found.curves(times), args.curves)
    if args.plot is not None:
        from pfm_lightning import plots

        task_io.write_figure(plots.trajectory_classes(found, table), args.plot)
