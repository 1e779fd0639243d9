"""What a method makes of the visits that were lost to dropout."""

from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.known_truth.criteria import BAND_DRAWS, Model, inside_band
from benchmarks.known_truth.fitting import FULL_SIZE, fit
from benchmarks.known_truth.trial import Trial, draw_trial

NAME = "dropout-trial"
SYNTHETIC_SUBJECTS = 4000


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    yield judge(draw_trial(cell.seed), cell.method, settings)


def judge(trial: Trial, method: str, settings: Settings = FULL_SIZE) -> Measures:
    if method == "completers":
        return trial.describe() | {"bias": trial.bias(trial.last_values(trial.table).mean())}
    return assess(trial, fit(method, trial.table, trial.seed, settings))


def assess(trial: Trial, model: Model) -> Measures:
    synthetic = model.measurements(SYNTHETIC_SUBJECTS, np.array([trial.last_time]), trial.seed)
    unseen = trial.unseen
    leavers = trial.table[trial.table["id"].isin(unseen["id"])]
    predicted = model.complete(leavers, unseen[["id", "time"]], BAND_DRAWS, trial.seed)
    return trial.describe() | {
        "bias": trial.bias(synthetic.mean()),
        "coverage": float(inside_band(predicted, unseen[["x1"]].to_numpy()).mean()),
    }
