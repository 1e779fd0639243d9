"""Time and memory on large cohorts and long records, each in a process of its own."""

import tempfile
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import torch

from benchmarks.harness.apart import in_own_process, peak_gigabytes, timed
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.panel_flow import configure
from pfm_lightning import PanelWarning
from pfm_lightning.cli.main import main
from pfm_lightning.simulation import Simulation

NAME = "scale"
FEATURES, DRAWS, LONG_RECORDS, EVERY = 10, 20, 20, 6


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    yield in_own_process(_measure, cell, settings)


def _long_records(visits: int) -> pd.DataFrame:
    truth, rng, records = Simulation(FEATURES, "gamma"), np.random.default_rng(0), []
    for subject in range(LONG_RECORDS):
        times = np.sort(rng.random(visits))
        values = truth.curves(1, times, subject)[0] * rng.normal(1, 0.05, (visits, FEATURES))
        records.append(
            pd.DataFrame(values, columns=truth.feature_names).assign(id=subject, time=times)
        )
    return pd.concat(records, ignore_index=True)


def _measure(cell: Cell, settings: Settings) -> Measures:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", PanelWarning)
    size, long = settings.size(int(cell.data)), cell.method == "visits"
    table = _long_records(size) if long else Simulation(FEATURES, "gamma", 2).table(size, 0)
    label = None if long else "label"
    seconds, model = timed(configure("default", 0, settings).fit, table, "id", "time", label=label)
    measures = {"fit": seconds, "fit_gigabytes": peak_gigabytes(), "visits": len(table)}
    measures["complete"] = timed(model.complete, table, [0.5], DRAWS)[0]
    measures["log_likelihood"] = timed(model.log_likelihood, table)[0]
    measures["scores"] = timed(model.scores, table)[0]
    measures["log_density"] = timed(model.log_density, table[::EVERY])[0]
    if long:
        measures["sample"] = timed(model.sample, times=table[["id", "time"]])[0]
        return measures | {"gigabytes": peak_gigabytes()}
    measures["predict_proba"] = timed(model.predict_proba, table)[0]
    with tempfile.TemporaryDirectory() as folder:
        model.save(folder)
        command = (
            f"sample {folder} --subjects {size} --times 0.05:0.95:10 --out {folder}/cohort.csv"
        )
        measures["sample"] = timed(main, command.split())[0]
    return measures | {"gigabytes": peak_gigabytes()}
