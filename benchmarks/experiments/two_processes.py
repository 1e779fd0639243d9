"""The flow of forecasts in intensive care, on one CPU process and on two, each with one thread."""

import json
import os
import subprocess
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

from benchmarks.harness.apart import timed
from benchmarks.harness.intensive_care import load_task
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from pfm_lightning import PanelFlow

NAME = "two-processes"


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    measures: Measures = {}
    for devices in "12":
        command = [sys.executable, "-m", __name__, str(settings.cohorts), devices]
        command += ["12"] * settings.tiny
        alone = os.environ | {"OMP_NUM_THREADS": "1"}
        printed = subprocess.run(command, env=alone, stdout=subprocess.PIPE, check=True).stdout
        found = json.loads(printed.splitlines()[-1])
        measures |= {f"{name}_{devices}": value for name, value in found.items()}
    yield measures


def _measure(cohorts: Path, devices: int, subjects: int | None = None) -> None:
    from pfm_lightning.runs import networks

    warnings.simplefilter("ignore")
    train, found = networks._train, {}

    def clocked(module: Any, run: Any) -> None:
        found.update(seconds=timed(train, module, run)[0], steps=module.stage.step)

    model = PanelFlow("forecast", trainer={"devices": devices, "accelerator": "cpu"})
    with patch.object(networks, "_train", clocked):
        model.fit(load_task(cohorts, subjects, 1).training, "id", "time")
    if "validation" in model.metrics:
        print(json.dumps(found | {"gain": model.metrics["fit"]["forecast_gain"]}))


if __name__ == "__main__":
    _measure(Path(sys.argv[1]), *map(int, sys.argv[2:]))
