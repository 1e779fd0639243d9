"""Intensive-care forecasts, time and memory, beside gradient boosting. Both use all cores."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from benchmarks.harness.apart import in_own_process, peak_gigabytes, timed
from benchmarks.harness.intensive_care import load_task, split_in_time
from benchmarks.harness.measures import crps
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.boosting import Boosting
from benchmarks.methods.panel_flow import Fitted, configure
from pfm_lightning import PanelWarning

NAME = "intensive-care"
# Training and test subjects.
SIZES = {"500": (500, 400), "2000": (2000, 400), "all": (None, None)}
DRAWS, TREES, PEERS_HOURS = 100, 200, (24, 30, 36, 42)


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    yield in_own_process(_measure, cell, settings)


def _measure(cell: Cell, settings: Settings) -> Measures:
    warnings.simplefilter("ignore", PanelWarning)
    sizes = (12, 3) if settings.tiny else SIZES[cell.data]
    training, known, hidden, spreads = load_task(settings.cohorts, *sizes)
    # A few patients may never have had a test.
    names = [name for name in spreads.index if training[name].nunique() > 1]
    training, known, hidden = (t[["id", "time", *names]] for t in (training, known, hidden))
    scale = spreads[names].to_numpy()
    truth = hidden[names].to_numpy() / scale
    model = configure(
        cell.method, cell.seed, settings, **{"gaussian.max_steps": 1} if settings.tiny else {}
    )
    measures = {"fit": timed(model.fit, training, "id", "time")[0], "gigabytes": peak_gigabytes()}
    measures["predict"], draws = timed(Fitted(model, names).complete, known, hidden, DRAWS, 0)
    draws = draws / scale
    # The mean of so few draws has an error of its own, which is no part of the model's.
    squares = (draws.mean(1) - truth) ** 2 - draws.var(1, ddof=1) / DRAWS
    examples = [split_in_time(training, hour) for hour in PEERS_HOURS]
    measures["peer_fit"], peer = timed(Boosting, examples, settings.size(TREES))
    errors = {"mse": squares, "crps": crps(draws, truth)}
    errors["peer_mse"] = (peer.predict(known, hidden) / scale - truth) ** 2
    for name, cells in errors.items():
        measures |= _pooled(name, cells, hidden["id"])
    return measures | {"subjects": training["id"].nunique()}


def _pooled(name: str, cells: np.ndarray, ids: pd.Series) -> Measures:
    """The mean over measured cells, with a standard error over subjects."""
    mean = float(np.nanmean(cells))
    by_subject = pd.Series(np.nansum(cells - mean, axis=1)).groupby(ids.to_numpy()).sum()
    return {name: mean, f"{name}_se": float(np.linalg.norm(by_subject) / np.isfinite(cells).sum())}
