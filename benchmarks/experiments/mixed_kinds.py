"""Completion and synthesis on real cohorts with features of many kinds."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from benchmarks.experiments.hidden_visit import FOLDS, hidden_pair, last_visit, rotating_visit
from benchmarks.harness.cohorts import feature_names, split
from benchmarks.harness.measures import crps, mean_with_error, randomised_ranks, told_apart
from benchmarks.harness.mixed_cohorts import load_mixed
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.panel_flow import fit_panel_flows
from benchmarks.methods.quantile_forest import QuantileForest

NAME = "mixed-kinds"
DRAWS, LEVELS = 400, (50, 90, 99)


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    table = load_mixed(cell.data, settings.cohorts)
    trainings, tests = zip(*split(table, table["id"] % FOLDS), strict=True)
    measures: Measures = {}
    if cell.method == "forest":
        models = [QuantileForest(training, cell.seed) for training in trainings]
    else:
        models = fit_panel_flows(cell.method, trainings, cell.seed, settings)
        drawn = [model.counterparts(t, cell.seed) for model, t in zip(models, tests, strict=True)]
        measures["told_apart"] = told_apart(table, pd.concat(drawn), settings.size(200), cell.seed)

    for task, choose in (("completion", rotating_visit), ("forecast", last_visit)):
        pair = hidden_pair(models, tests, choose, settings.size(DRAWS), cell.seed)
        scaled = crps(*pair) / table[feature_names(table)].std().to_numpy()
        measures |= mean_with_error(f"{task}_crps", scaled.mean(1))
        distances = np.abs(randomised_ranks(*pair, cell.seed) - 0.5)
        for level in LEVELS:
            measures |= mean_with_error(f"{task}_{level}", (distances < level / 200).mean(1))
    yield measures
