"""Results on disk: one JSON Lines file an experiment, one line a cell."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from pfm_lightning.atomic import write_atomically

Measures = dict[str, Any]


class Cell(NamedTuple):
    """One method on one data set and seed. Tables that name the same cell share its result."""

    experiment: str
    data: str
    method: str
    seed: int


Results = dict[Cell, Measures]


class Skipped(Exception):
    """A cell needs something that this machine lacks."""


class Store:
    """A folder of results that several jobs may write at once."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self._lock = FileLock(folder / ".lock")

    def read(self) -> Results:
        results = {}
        with self._lock:
            for path in self.folder.glob("*.jsonl"):
                results.update(_read(path))
        return results

    def add(self, cell: Cell, measures: Measures) -> None:
        path = self.folder / f"{cell.experiment}.jsonl"
        with self._lock, path.open("ab") as file:
            file.truncate(path.read_bytes().rfind(b"\n") + 1)
            file.write(_line(cell, measures).encode())
            file.flush()
            os.fsync(file.fileno())

    def tidy(self) -> None:
        """Sort each file, and drop the lines that later ones have replaced."""
        with self._lock:
            for path in self.folder.glob("*.jsonl"):
                lines = (_line(*result) for result in sorted(_read(path).items()))
                write_atomically(path, "".join(lines))


def _read(path: Path) -> Results:
    # What follows the last newline was cut short by a killed job; `add` writes over it.
    records = map(json.loads, path.read_text(encoding="utf-8").split("\n")[:-1])
    return {
        Cell(path.stem, record.pop("data"), record.pop("method"), record.pop("seed")): record
        for record in records
    }


def _line(cell: Cell, measures: Measures) -> str:
    rounded = {
        name: float(f"{value:.6g}") if isinstance(value, float) else value
        for name, value in measures.items()
    }
    return (
        json.dumps({"data": cell.data, "method": cell.method, "seed": cell.seed} | rounded) + "\n"
    )
