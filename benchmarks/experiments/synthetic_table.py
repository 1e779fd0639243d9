"""Whole synthetic copies of half a cohort, against the other half."""

import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from benchmarks.harness.releases import RELEASES, Release
from benchmarks.harness.settings import Settings
from benchmarks.harness.stamp import CHECKOUT
from benchmarks.harness.store import Cell, Measures, Skipped
from benchmarks.methods.panel_flow import configure

NAME, SUBJECTS = "synthetic-table", 2000


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    release, count = RELEASES[cell.data], max(settings.size(SUBJECTS), 50)
    training, test = release.halves(settings.cohorts, cell.seed)
    started, found = time.perf_counter(), {}
    with warnings.catch_warnings(action="ignore"):
        if cell.method == "mostly":
            drawn = _mostly(release, training, count)
            found["seconds"] = time.perf_counter() - started
        else:
            model = configure(cell.method, cell.seed, settings)
            model.fit(training, "id", "time", release.features, covariates=release.covariates)
            drawn = model.sample(count, follow_up=True, missing=True, seed=cell.seed)
            found["seconds"] = time.perf_counter() - started
            audit = model.audit(drawn, training, test).disclosure
            found |= {"membership": audit["membership_auc"], "flags": len(audit["flags"])}
    as_many = drawn[drawn["id"].isin(drawn["id"].unique()[: test["id"].nunique()])]
    yield found | {
        "told_apart": release.told_apart(test, drawn, cell.seed),
        "told_apart_evenly": release.told_apart(test, as_many, cell.seed),
        "shift": release.shift(training, drawn),
        "overshoot": release.overshoot(training, drawn),
    }


def _mostly(release: Release, training: pd.DataFrame, count: int) -> pd.DataFrame:
    if not (python := os.environ.get("PFM_MOSTLY_PYTHON")):
        raise Skipped("PFM_MOSTLY_PYTHON must name a Python that has mostlyai-engine")
    with tempfile.TemporaryDirectory() as folder:
        real, drawn = Path(folder, "real.csv"), Path(folder, "drawn.csv")
        training.to_csv(real, index=False)
        script = CHECKOUT / "benchmarks" / "methods" / "mostly.py"
        command = [python, script, real, drawn, str(count), *release.covariates]
        subprocess.run(
            command, check=True, capture_output=True, env=os.environ | {"OMP_NUM_THREADS": "1"}
        )
        return pd.read_csv(drawn)
