"""Peers that are R scripts in this folder."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.harness.store import Skipped

_NO_PACKAGE = b"there is no package called"


def run_r(package: str, *tables: pd.DataFrame) -> pd.DataFrame:
    """The script gets a file for each of the `tables`, and one for its result."""
    skipped = Skipped(f"it needs Rscript with {package}, on the path or named by PFM_RSCRIPT")
    if not (program := shutil.which(os.environ.get("PFM_RSCRIPT", "Rscript"))):
        raise skipped
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, str(place)) for place in range(len(tables) + 1)]
        for table, file in zip(tables, files, strict=False):
            table.to_csv(file, index=False)
        script = Path(__file__).with_name(f"{package}.R")
        done = subprocess.run([program, script, *files], capture_output=True)
        if _NO_PACKAGE in done.stderr:
            raise skipped
        done.check_returncode()
        return pd.read_csv(files[-1])
