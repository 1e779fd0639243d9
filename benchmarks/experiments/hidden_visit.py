"""Completion on real cohorts: predict a held-out subject's visit from its others."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness.cohorts import feature_names, load_cohort, split, whole_visits
from benchmarks.harness.measures import covered, crps, mean_with_error
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.panel_flow import fit_panel_flows
from benchmarks.methods.peers import PEERS, Peer

NAME = "hidden-visit"
COHORTS = ("pbcseq", "macs_cd4", "bone_spnbmd", "paquid", "vaginal_pcs")
FOLDS, DRAWS = 3, 200


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    table = whole_visits(load_cohort(cell.data, settings.cohorts))
    features = feature_names(table)
    trainings, tests = zip(*split(table, table["id"] % FOLDS), strict=True)
    if cell.method in PEERS:
        models = [Peer(cell.method, training) for training in trainings]
    else:
        models = fit_panel_flows(cell.method, trainings, cell.seed, settings)

    measures: Measures = {}
    for task, choose in (("completion", rotating_visit), ("forecast", last_visit)):
        pair = hidden_pair(models, tests, choose, settings.size(DRAWS), cell.seed)
        scaled = crps(*pair) / table[features].std().to_numpy()
        measures |= mean_with_error(f"{task}_crps", scaled.mean(1))
        measures |= mean_with_error(f"{task}_coverage", covered(*pair).mean(1))
    yield measures


def hidden_pair(
    models: Sequence[Any],
    tests: Sequence[pd.DataFrame],
    choose: Callable[[pd.DataFrame], pd.Series],
    draws: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Draws for the chosen visit of every held-out subject with two or more, and its values."""
    predicted, hidden = [], []
    for model, test in zip(models, tests, strict=True):
        followed = test[test.duplicated("id", keep=False)]
        hide = choose(followed)
        predicted.append(model.complete(followed[~hide], followed[hide], draws, seed))
        hidden.append(followed.loc[hide, feature_names(test)].to_numpy())
    return np.concatenate(predicted), np.concatenate(hidden)


def rotating_visit(visits: pd.DataFrame) -> pd.Series:
    """Marks visit ⌊rank / 3⌋ mod J of each subject, so that all positions take their turn."""
    groups = visits.groupby("id")
    return groups.cumcount() == visits["id"] // FOLDS % groups["time"].transform("size")


def last_visit(visits: pd.DataFrame) -> pd.Series:
    return ~visits.duplicated("id", keep="last")
