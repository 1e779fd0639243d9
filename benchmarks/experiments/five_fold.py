"""Classification on real cohorts, in five folds stratified by class."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from benchmarks.harness.cohorts import COHORTS, load_cohort, split, subject_labels
from benchmarks.harness.measures import classification_measures
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.classifiers import rival_probabilities
from benchmarks.methods.panel_flow import VARIANTS, fit_panel_flows

NAME = "five-fold"
TASKS = ("pbc-death", "bone-sex", "preterm-day196")
FOLDS = 5


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    table = load_cohort(cell.data, settings.cohorts)
    splits = split(table, stratified_folds(table))
    trainings, tests = zip(*splits, strict=True)
    if cell.method in VARIANTS:
        models = fit_panel_flows(cell.method, trainings, cell.seed, settings)
        found = [model.probabilities(t, "bayes") for model, t in zip(models, tests, strict=True)]
    else:
        # Where time is age, a value means little without it. Elsewhere the schedule may leak.
        mean_time = COHORTS[cell.data].time == "age"
        found = rival_probabilities(cell.method, splits, cell.seed, settings, mean_time=mean_time)
    labels = np.concatenate([subject_labels(test) for test in tests])
    yield classification_measures(labels, np.concatenate(found))


def stratified_folds(table: pd.DataFrame) -> pd.Series:
    """For each row, its subject's rank within the class, modulo five."""
    labels = subject_labels(table)
    return table["id"].map(labels.groupby(labels).cumcount() % FOLDS)
