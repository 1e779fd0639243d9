"""The commands that write a table to fit: a simulated one, or components of read counts."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, cast

from jsonargparse import Namespace

from pfm_lightning.atomic import atomic_path
from pfm_lightning.cli.commands import Out, Text
from pfm_lightning.cli.outputs import check_outputs, write_frame
from pfm_lightning.cli.parsing import Parser
from pfm_lightning.config.data import SimulationOptions
from pfm_lightning.config.microbiome import MicrobiomeOptions, Rank
from pfm_lightning.console import say
from pfm_lightning.errors import InputError

_FIGURES = "dendrogram.png", "loadings.png", "trajectories.png"


def _add_simulation(parser: Parser) -> None:
    parser.add_class_arguments(SimulationOptions)


def simulate(args: Annotated[Namespace, _add_simulation], out: Out = None) -> None:
    from pfm_lightning.simulation import Simulation

    check_outputs(args)
    simulation = Simulation(args.features, args.scores, args.classes)
    write_frame(simulation.table(args.subjects, args.seed), out)


def _add_study(parser: Parser) -> None:
    parser.add_argument("--config", action="config", help="A YAML file with these options.")
    parser.add_class_arguments(MicrobiomeOptions)


def microbiome(
    args: Annotated[Namespace, _add_study],
    transform: Annotated[Text, "A saved .transform.json to apply, in place of fitting one."] = None,
    out: Annotated[
        Text,
        "Where to write the panel; the transform and figures go beside it. By default only the "
        "panel is written, to standard output.",
    ] = None,
) -> None:
    from pfm_lightning.io.writing import write_table
    from pfm_lightning.microbiome import Components, fit_components, read_study

    options = MicrobiomeOptions(**{f.name: args[f.name] for f in fields(MicrobiomeOptions)})
    path = None if out is None else Path(out).expanduser()
    if path is not None:
        if path.is_dir():
            raise InputError(
                f"--out {path} is a folder. Name a file, such as {path / 'panel.csv'}."
            )
        endings = ["set_aside.csv", *_FIGURES] + ["transform.json"] * (transform is None)
        check_outputs(args, [_beside(path, ending) for ending in endings])
    saved = None if transform is None else Components.load(transform)
    if saved is not None:
        options = replace(
            options,
            rank=cast(Rank, saved.rank),
            pseudocount=saved.pseudocount,
            window=saved.window if options.has_default_window else options.window,
        )
        say(f"Applying {transform}, with its own rank, pseudocount, taxa and clusters.")
    study = read_study(options)
    say(str(study.account))
    components = saved or fit_components(study, options)
    say(str(components))
    table = components.apply(study)
    write_table(table, path)
    # A pipe or a device has no folder to put further files in.
    if path is None or not path.is_file():
        return
    from pfm_lightning.report.microbiome import plot_dendrogram, plot_loadings, plot_trajectories

    write_table(study.account.to_frame(), _beside(path, "set_aside.csv"))
    if saved is None:
        components.save(_beside(path, "transform.json"))
    columns = components.names, str(options.subject), str(options.time), options.label
    figures = (
        plot_dendrogram(components),
        plot_loadings(components),
        plot_trajectories(table, *columns),
    )
    for ending, figure in zip(_FIGURES, figures, strict=True):
        with atomic_path(_beside(path, ending)) as partial:
            figure.savefig(partial, dpi=150)
    say(f"Wrote {path}, and {_beside(path, '*')} beside it.")


def _beside(out: Path, ending: str) -> Path:
    return out.with_name(f"{Path(out.name.removesuffix('.gz')).stem}.{ending}")
