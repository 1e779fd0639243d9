"""Classification on small real cohorts, in three folds stratified by class."""

import warnings
from collections.abc import Iterator, Sequence
from time import process_time

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from benchmarks.harness.class_tasks import TASKS, Task
from benchmarks.harness.cohorts import subject_labels
from benchmarks.harness.measures import auc_with_error
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.panel_flow import configure

NAME = "small-classes"
FOLDS = 3


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    # Otherwise the first fit's time would include that of importing Lightning.
    import pfm_lightning.runs.networks  # noqa: F401

    (cell,) = cells
    task = TASKS[cell.data](settings.cohorts)
    labels, table, parts, seconds = subject_labels(task.table), task.table, [], []
    for fold in range(FOLDS):
        held_out = stratified_folds(table) == fold
        with warnings.catch_warnings(action="ignore"):
            model = configure(cell.method, cell.seed, settings)
            for label in (None, "label")[fold > 0 :]:
                started = process_time()
                model.fit(table[~held_out], "id", "time", task.features, label, task.covariates)
                seconds.append(process_time() - started)
            ours = {
                name: model.predict_proba(table[held_out], name) for name in ("stacked", "bayes")
            }
        parts.append(ours | peers(task, labels.index.isin(table["id"][held_out]), cell.seed))
    found = {"subjects": len(labels), "seconds": seconds[1], "slower": seconds[1] / seconds[0]}
    for name in parts[0]:
        chances = pd.concat(part[name] for part in parts).loc[labels.index]
        each = (
            auc_with_error(1 * (labels == k).to_numpy(), chances[k].to_numpy()) for k in chances
        )
        found |= pd.DataFrame(each).mean().add_prefix(f"{name}_").to_dict()
        found[f"{name}_loss"] = log_loss(labels, chances)
    yield found


def stratified_folds(table: pd.DataFrame) -> pd.Series:
    """For each row, its subject's rank within the class, modulo three."""
    labels = subject_labels(table)
    return table["id"].map(labels.groupby(labels).cumcount() % FOLDS)


def peers(task: Task, held_out: np.ndarray, seed: int) -> dict[str, pd.DataFrame]:
    """On the normal scores of each feature's mean, first and last value, entry and covariates."""
    table, labels = task.table, subject_labels(task.table)
    values = pd.get_dummies(table[task.features], drop_first=True).astype(float)
    rows = [
        values.groupby(table["id"]).agg(["mean", "first", "last"]),
        table.groupby("id")["time"].min(),
    ]
    if task.covariates:
        rows.append(pd.get_dummies(table.groupby("id")[task.covariates].first(), drop_first=True))
    scores = []
    for column in pd.concat(rows, axis=1).to_numpy(float).T:
        known = np.sort(column[~held_out & ~np.isnan(column)])
        ranks = np.searchsorted(known, column) + np.searchsorted(known, column, "right") + 1
        scores.append(np.where(np.isnan(column), 0, ndtri(ranks / (2 * len(known) + 2))))
    design, found = np.transpose(scores), {}
    for name, model in {
        "logistic": LogisticRegression(C=0.1, max_iter=1000),
        "forest": RandomForestClassifier(300, min_samples_leaf=5, random_state=seed),
    }.items():
        chances = model.fit(design[~held_out], labels[~held_out]).predict_proba(design[held_out])
        found[name] = pd.DataFrame(chances, labels.index[held_out], model.classes_)
    return found
