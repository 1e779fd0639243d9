"""`pfm sample`."""

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli import parsing, task_io


def add_arguments(parser: ArgumentParser) -> None:
    parsing.add_model(parser)
    parser.add_argument("--subjects", type=int, help="How many subjects to draw.")
    parsing.add_text(parser, "--times", "Times for everyone: start:stop:count, or a list.")
    parsing.add_text(parser, "--at", "A table of subjects' visit times, in place of --times.")
    parsing.add_text(parser, "--label", "Their class. By default, drawn as in the training data.")
    parsing.add_text(parser, "--covariates", 'Values such as "{sex: f, age: 50}", or a table.')
    purpose = "Draw visit times too, and the event or censoring that ends follow-up."
    parser.add_argument(
        "--follow_up", type=bool, nargs="?", const=True, default=False, help=purpose
    )
    parsing.add_noise(parser)
    parsing.add_seed(parser)
    parsing.add_out(parser)


def run(args: Namespace) -> None:
    from pfm_lightning.tasks import sample_table

    fitted, covariates = task_io.load(args), args.covariates
    if covariates is not None and covariates.lstrip().startswith("{"):
        covariates = parsing.read_mapping(covariates, "--covariates")
    own_times = args.follow_up and args.times is None and args.at is None
    times = None if own_times else task_io.times(args, fitted)
    asked = args.subjects, times, args.label, covariates, args.noise, args.seed, args.follow_up
    chunks = sample_table.sample(fitted, *asked, streamed=True)
    task_io.write_chunks(chunks, args.out)
