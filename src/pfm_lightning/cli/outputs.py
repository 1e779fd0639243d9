"""What a command's output must not replace."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from jsonargparse import Namespace

from pfm_lightning.errors import InputError
from pfm_lightning.runs.run_files import FINGERPRINT, matching, tables_of, written
from pfm_lightning.storage import MODEL_FILES

_FLAGS = ("out", "curves", "plot")


def check_outputs(args: Namespace, further: Iterable[Path] = (), renewed: str = "") -> None:
    """Refuse an output that is an input, another output, or a model's or a run's file.

    `further` files are written besides those that the flags name. A run's file with the name
    `renewed` may be written again.
    """
    outputs = [*(_real(args[flag]) for flag in _FLAGS if args.get(flag)), *map(_real, further)]
    given = [value for key, value in args.items() if key not in _FLAGS]
    given += args.get("config") or ()
    inputs = [own for own in given if isinstance(own, str | os.PathLike)]
    model = [_real(args.model)] if args.get("model") else []
    for place, output in enumerate(outputs):
        if output in outputs[:place]:
            raise InputError(f"Two results would go to {output}. Give each a name of its own.")
        near = [*model, *(own.parent for own in model), *output.parents[:2]]
        runs = [own for own in dict.fromkeys(near) if (own / FINGERPRINT).is_file()]
        kept: dict[str, Iterable[str | os.PathLike[str]]] = {"is also an input": inputs}
        for run in runs:
            own = (path for path in written(run) if path.name != renewed)
            kept[f"is the training table of the run in {run}"] = tables_of(run)
            kept[f"is a file of the run in {run}"] = [*own, run / FINGERPRINT]
        kept["is part of a saved model"] = matching(output.parent, MODEL_FILES)
        for reason, paths in kept.items():
            if any(_is_same(output, path) for path in paths):
                raise InputError(f"{output} {reason}. Write to another file.")


def _real(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.realpath(Path(path).expanduser()))


def _is_same(output: Path, other: str | os.PathLike[str]) -> bool:
    """`other` may be any argument, and no path at all."""
    with suppress(OSError, RuntimeError):
        return output.is_file() and output.samefile(_real(other))
    return False
