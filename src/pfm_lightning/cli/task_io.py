"""Loading a model and writing a result, for the task commands."""

import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

from pfm_lightning.cli.parsing import networks
from pfm_lightning.config.networks import read_networks
from pfm_lightning.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from pfm_lightning.tasks.fitted import Fitted
    from pfm_lightning.tasks.tables import Chunks

_IMAGES = (".png", ".svg", ".pdf")


def check_out(args: Namespace) -> None:
    """Refuse an output that would replace what must be kept, or a plot of no known kind."""
    from pfm_lightning.cli.outputs import check_outputs

    if args.get("plot") is not None and Path(args.plot).suffix.lower() not in _IMAGES:
        raise InputError(f"--plot {args.plot} must end in {', '.join(_IMAGES)}.")
    check_outputs(args)


def load(args: Namespace) -> "Fitted":
    """The model that `args` name, on their device."""
    from pfm_lightning.tasks.fitted import Fitted

    check_out(args)
    fitted = Fitted.load(args.model, read_networks(**networks(args)))
    fitted.move_to(args.device)
    return fitted.with_encoding(args.data.encoding)


def times(args: Namespace, fitted: "Fitted") -> Any:
    """The list of `--times`, or the table of `--at`."""
    from pfm_lightning.ingest.reading import parse_times

    if (args.times is None) == (args.at is None):
        raise InputError(
            "Give either --times, such as 0:3650:20 or 0,365,730, or --at with a table."
        )
    return Path(args.at) if args.times is None else parse_times(args.times, fitted.schema)


def write_frame(frame: "pd.DataFrame", out: str | None) -> None:
    """Write a result, and say where."""
    from pfm_lightning.console import say
    from pfm_lightning.io.writing import write_table

    write_table(frame, out)
    if out is not None:
        say(f"Wrote {out}.")


def write_figure(figure: "Figure", path: str) -> None:
    from pfm_lightning.atomic import atomic_path
    from pfm_lightning.console import say

    with atomic_path(Path(path)) as partial:
        figure.savefig(partial, dpi=150, format=Path(path).suffix[1:].lower())
    say(f"Wrote {path}.")


def write_chunks(chunks: "Chunks", out: str | None) -> None:
    """Write a result piece by piece, with a progress bar."""
    from pfm_lightning.console import Step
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
