"""Everyday tasks, timed with today's code and with the release that it is measured against."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.experiments.registry import hdl
from benchmarks.harness.apart import timed
from benchmarks.harness.settings import Settings
from benchmarks.harness.stamp import released_source
from benchmarks.harness.store import Cell, Measures
from pfm_lightning.simulation import Simulation

NAME = "beside-release"
TASKS = ("bands", "log_density", "log_likelihood", "predict_proba", "complete", "sample", "scores")
TABLES, CONFIGS, LARGE = ("simulation", "pbcseq", "paquid"), ("quickstart", "pbc"), "10000"
FITS = {
    "hdl-300": "`hdl`, 300 subjects",
    "hdl-all": "`hdl`, 12,682 subjects",
    "liver": "`pbcseq`, four features",
    "liver-deaths": "the same with deaths",
}
_ROOT = Path(__file__).parents[2]
# The columns of time and label, and the features.
_COHORTS = {
    "pbcseq": ("day", "sex", ["bili", "albumin", "ast", "protime"]),
    "paquid": ("age", "dem", ["MMSE", "BVRT", "IST", "CESD"]),
}


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    measures: Measures = {}
    with tempfile.TemporaryDirectory() as folder:
        for side, tree in (("then", released_source(Path(folder)).parent), ("now", _ROOT)):
            found = _measure(cell.data, tree, Path(folder, side), settings)
            measures |= {f"{task}_{side}": seconds for task, seconds in found.items()}
    yield measures


def _measure(data: str, tree: Path, scratch: Path, settings: Settings) -> Measures:
    def python(*arguments: object) -> bytes:
        alone = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(tree / "src")}
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(command, env=alone, capture_output=True, check=True).stdout

    python("-m", "compileall", "-q", tree / "src")
    if data in CONFIGS:
        config = _ROOT / f"configs/{data}.yaml"
        command = "-m", "pfm_lightning", "fit", "--config", config, "--out", scratch
        return {"fit": timed(python, *command)[0]}
    if data in FITS:
        table, roles = _whole_fit(data, settings)
        table.to_csv(scratch, index=False)
        script = _ROOT / "benchmarks/methods/whole_fit.py"
        return dict(json.loads(python(script, scratch, json.dumps(roles))))
    _table(data, settings).to_csv(scratch, index=False)
    tasks = () if data == LARGE else TASKS
    return dict(
        json.loads(python(_ROOT / "benchmarks/methods/everyday.py", scratch, "fit", *tasks))
    )


def _whole_fit(data: str, settings: Settings) -> tuple[pd.DataFrame, dict[str, Any]]:
    if data.startswith("hdl"):
        return hdl(data.removeprefix("hdl-"), settings), {}
    table = pd.read_csv(settings.cohorts / "pbcseq.csv")
    table = table.rename(columns={"subject": "id", "day": "time"}).eval("dead = status == 2")
    events = {"event_time": "futime", "event": "dead"} if data == "liver-deaths" else {}
    return table, {"features": _COHORTS["pbcseq"][2], **events}


def _table(data: str, settings: Settings) -> pd.DataFrame:
    if data not in _COHORTS:
        subjects, features = (int(LARGE), 10) if data == LARGE else (5000, 4)
        return Simulation(features, "gamma", 2).table(settings.size(subjects), 0)
    time, label, features = _COHORTS[data]
    table = pd.read_csv(settings.cohorts / f"{data}.csv")[["subject", time, label, *features]]
    return table.set_axis(["id", "time", "label", *features], axis=1)
