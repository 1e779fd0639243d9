"""Forecasts past the fitted times, beside those of a release that held its curves level."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from benchmarks.harness.growth_cohorts import COURSES
from benchmarks.harness.settings import Settings
from benchmarks.harness.stamp import CHECKOUT, released_source
from benchmarks.harness.store import Cell, Measures

NAME = "past-the-range"
FITTED, AHEAD = 0.75, 0.25


def parts(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The visits to fit, and those of the same subjects that come after all of them."""
    start, times = table["time"].min(), table["time"]
    earlier = table[times <= start + FITTED * (times.max() - start)]
    end = earlier["time"].max()
    later = table[(times > end) & (times <= end + AHEAD * (end - start) + 1e-9)]
    return earlier, later[later["id"].isin(earlier["id"])].drop_duplicates(["id", "time"])


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,), script = cells, CHECKOUT / "benchmarks" / "methods" / "onward.py"
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "earlier.csv"), Path(folder, "later.csv")
        tables = parts(COURSES[cell.data].load(settings.cohorts))
        for table, file in zip(tables, files, strict=True):
            table.to_csv(file, index=False)
        level = cell.method == "level"
        source = released_source(Path(folder)) if level else CHECKOUT / "src"
        command = [sys.executable, script, *files, "default" if level else cell.method]
        alone = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(source)}
        printed = subprocess.run(command, env=alone, capture_output=True, check=True).stdout
    yield json.loads(printed) | {"visits": len(tables[1])}
