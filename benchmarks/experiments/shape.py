"""Densities, predictions and synthetic subjects of a cohort that is far from Gaussian."""

import warnings
from collections.abc import Iterator, Sequence

import pandas as pd

from benchmarks.experiments.hidden_visit import hidden_pair, last_visit
from benchmarks.harness.cohorts import feature_names
from benchmarks.harness.measures import covered, crps, told_apart
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.known_truth.shapes import SUBJECTS, TEST_SUBJECTS, VISITS, Shape
from benchmarks.methods.panel_flow import Fitted, fit_panel_flows
from pfm_lightning import PanelWarning

NAME = "shape"
DRAWS = 200


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    """The data's name is a family's, and then perhaps a number of subjects."""
    name, _, subjects = cells[0].data.partition(", ")
    shape, count = Shape(name), 40 if settings.tiny else int(subjects or SUBJECTS)
    tables = [shape.table(count, cell.seed, 0) for cell in cells]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PanelWarning)
        models = fit_panel_flows(cells[0].method, tables, cells[0].seed, settings)
        for cell, model in zip(cells, models, strict=True):
            test = shape.table(20 if settings.tiny else TEST_SUBJECTS, cell.seed, 1)
            yield assess(shape, model, test, cell.seed, settings)


def assess(
    shape: Shape, model: Fitted, test: pd.DataFrame, seed: int, settings: Settings
) -> Measures:
    place = test.groupby("id").cumcount()
    one = test[place == test["id"] % VISITS]
    points = one["time"].to_numpy(), one[feature_names(test)].to_numpy()
    measures: Measures = {
        "gap": float((shape.log_density(*points) - model.log_density(*points)).mean()),
        "told_apart": told_apart(test, model.counterparts(test, seed), settings.size(200), seed),
    }
    if model.is_checked:
        measures["flagged"] = float(model.flagged)
    for task, choose in (("middle", lambda _: place == VISITS // 2), ("last", last_visit)):
        pair = hidden_pair([model], [test], choose, settings.size(DRAWS), seed)
        measures[f"{task}_crps"] = float(crps(*pair).mean())
        measures[f"{task}_coverage"] = float(covered(*pair).mean())
    return measures
