"""The mean at the last visit, with and without a model of the event that ends follow-up."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.known_truth.events import END, draw_event_study
from benchmarks.methods.panel_flow import configure
from pfm_lightning import PanelWarning

NAME = "informative-dropout"


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    study, model = draw_event_study(cell.seed), configure("default", cell.seed, settings)
    events = {"event_time": "end", "event": "event"} if cell.method == "joint" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PanelWarning)
        model.fit(study.table, "id", "time", ["x1"], **events)
    towards_stayers = -np.sign(study.association) / study.spread
    measures = {"bias": float((model.mean([END])["estimate"][0] - study.mean) * towards_stayers)}
    if events:
        found = np.log(
            model.associations().loc[0, ["lower", "hazard_ratio", "upper"]].astype(float)
        )
        measures["association"] = float(found["hazard_ratio"] / study.association)
        measures["covered"] = float(found["lower"] <= study.association <= found["upper"])
    yield measures
