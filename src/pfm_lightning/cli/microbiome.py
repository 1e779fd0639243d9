"""`pfm microbiome`: from read counts to a panel of components."""

from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.atomic import atomic_path
from pfm_lightning.config.microbiome import MicrobiomeOptions, Rank
from pfm_lightning.console import say
from pfm_lightning.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from pfm_lightning.microbiome import Components


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--config", action="config", help="A YAML file with these options.")
    parser.add_class_arguments(MicrobiomeOptions)
    parser.add_argument(
        "--transform",
        type=str | None,
        help="A saved .transform.json to apply, in place of fitting one.",
    )
    parser.add_argument(
        "--out",
        type=str | None,
        help="Where to write the panel; the transform and figures go beside it. "
        "By default only the panel is written, to standard output.",
    )


def run(args: Namespace) -> None:
    from pfm_lightning.io.writing import write_table
    from pfm_lightning.microbiome import Components, fit_components, read_study

    options = MicrobiomeOptions(**{f.name: args[f.name] for f in fields(MicrobiomeOptions)})
    out = None if args.out is None else _checked_destination(args)
    saved = None if args.transform is None else Components.load(args.transform)
    if saved is not None:
        options = replace(
            options,
            rank=cast(Rank, saved.rank),
            pseudocount=saved.pseudocount,
            window=saved.window if options.has_default_window else options.window,
        )
        say(f"Applying {args.transform}, with its own rank, pseudocount, taxa and clusters.")
    study = read_study(options)
    say(str(study.account))
    components = saved or fit_components(study, options)
    say(str(components))
    table = components.apply(study)
    write_table(table, out)
    # A pipe or a device has no folder to put further files in.
    if out is None or not out.is_file():
        return

    write_table(study.account.to_frame(), _beside(out, "set_aside.csv"))
    if saved is None:
        components.save(_beside(out, "transform.json"))
    _save_figures(components, table, options, out)
    say(f"Wrote {out}, and {_beside(out, '*')} beside it.")


def _checked_destination(args: Namespace) -> Path:
    from pfm_lightning.cli.outputs import check_outputs

    path = Path(args.out).expanduser()
    if path.is_dir():
        raise InputError(f"--out {path} is a folder. Name a file, such as {path / 'panel.csv'}.")
    endings = ["set_aside.csv", "dendrogram.png", "loadings.png", "trajectories.png"]
    endings += ["transform.json"] * (args.transform is None)
    check_outputs(args, [_beside(path, ending) for ending in endings])
    return path


def _save_figures(
    components: "Components", table: "pd.DataFrame", options: MicrobiomeOptions, out: Path
) -> None:
    from pfm_lightning.report.microbiome import plot_dendrogram, plot_loadings, plot_trajectories

    subject, time = str(options.subject), str(options.time)
    figures = {
        "dendrogram": plot_dendrogram(components),
        "loadings": plot_loadings(components),
        "trajectories": plot_trajectories(table, components.names, subject, time, options.label),
    }
    for name, figure in figures.items():
        with atomic_path(_beside(out, f"{name}.png")) as partial:
            figure.savefig(partial, dpi=150)


def _beside(out: Path, ending: str) -> Path:
    return out.with_name(f"{Path(out.name.removesuffix('.gz')).stem}.{ending}")
