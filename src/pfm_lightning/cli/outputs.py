"""Writing a command's results, and what they must not replace."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from jsonargparse import Namespace

from pfm_lightning.atomic import atomic_path
from pfm_lightning.console import Step, say
from pfm_lightning.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from pfm_lightning.tasks.tables import Chunks

_FLAGS = ("out", "curves", "plot")
_IMAGES = (".png", ".svg", ".pdf")


def check_outputs(args: Namespace, further: Iterable[Path] = (), renewed: str = "") -> None:
    """Refuse an output that is an input, another output, or a model's or a run's file.

    `further` files are written besides those that the flags name. A run's file with the name
    `renewed` may be written again.
    """
    if args.get("plot") is not None and Path(args.plot).suffix.lower() not in _IMAGES:
        raise InputError(f"--plot {args.plot} must end in {', '.join(_IMAGES)}.")
    outputs = [*(_real(args[flag]) for flag in _FLAGS if args.get(flag)), *map(_real, further)]
    given = [
        *(value for key, value in args.items() if key not in _FLAGS),
        *(args.get("config") or ()),
    ]
    inputs = [value for value in given if isinstance(value, str | os.PathLike)]
    model = [_real(args.model)] if args.get("model") else []
    for place, output in enumerate(outputs):
        if output in outputs[:place]:
            raise InputError(f"Two results would go to {output}. Give each a name of its own.")
        if _is_file(output):
            # Imported here, since torch comes with it, which some commands do without.
            from pfm_lightning.runs.run_folder import kept_files

            near = [*model, *(folder.parent for folder in model), *output.parents[:2]]
            kept = {"is also an input": inputs} | kept_files(near, output.parent, renewed)
            for reason, paths in kept.items():
                if any(_is_same(output, path) for path in paths):
                    raise InputError(f"{output} {reason}. Write to another file.")


def _real(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.realpath(Path(path).expanduser()))


def _is_file(path: Path) -> bool:
    with suppress(OSError):
        return path.is_file()
    return False


def _is_same(output: Path, other: str | os.PathLike[str]) -> bool:
    """`other` may be any argument, and no path at all."""
    with suppress(OSError, RuntimeError):
        return output.samefile(_real(other))
    return False


def write_frame(frame: "pd.DataFrame", out: str | None) -> None:
    """Write a result, and say where."""
    from pfm_lightning.io.writing import write_table

    write_table(frame, out)
    if out is not None:
        say(f"Wrote {out}.")


def write_figure(figure: "Figure", path: str) -> None:

    with atomic_path(Path(path)) as partial:
        figure.savefig(partial, dpi=150, format=Path(path).suffix[1:].lower())
    say(f"Wrote {path}.")


def write_chunks(chunks: "Chunks", out: str | None) -> None:
    """Write a result piece by piece, with a progress bar."""
    from pfm_lightning.ingest.limits import check_output_size
    from pfm_lightning.io.writing import write_table

    check_output_size(chunks.rows, chunks.columns, streamed=True)
    if out is None and sys.stdout.isatty():
        # A bar would be drawn over the table.
        write_table(chunks.pieces, out)
        return

    def counted() -> Iterator["pd.DataFrame"]:
        with closing(Step("Rows", lasting=True)) as step:
            step.update(done := 0, chunks.rows, out or "")
            for piece in chunks.pieces:
                yield piece
                step.update(done := done + len(piece), chunks.rows, out or "")

    write_table(counted(), out)
