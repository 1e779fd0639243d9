"""Classification in simulation."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from benchmarks.harness.cohorts import subject_labels
from benchmarks.harness.measures import auc_with_error
from benchmarks.harness.settings import Settings
from benchmarks.harness.simulated import TEST_STREAM, Design
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.classifiers import Split, rival_probabilities
from benchmarks.methods.panel_flow import VARIANTS, fit_panel_flows

NAME = "two-class"
TEST_SUBJECTS = 1000
# The paper tests on 100 subjects; the synthetic classifier, trained anew for each, sees only these.
STUDY_SUBJECTS = 100


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    method, first_seed = cells[0].method, cells[0].seed
    splits = [_training_and_test(cell, settings) for cell in cells]
    few = 2 if settings.tiny else STUDY_SUBJECTS
    if method in VARIANTS:
        models = fit_panel_flows(method, [training for training, _ in splits], first_seed, settings)
        for model, (_, test) in zip(models, splits, strict=True):
            first = test[test["id"] < few]
            synthetic = _hits(first, model.probabilities(first, "synthetic")).mean()
            bayes = _measures(test, model.probabilities(test, "bayes"), few)
            stacked = _measures(test, model.probabilities(test, "stacked"), few)
            found = {f"stacked_{name}": stacked[name] for name in ("accuracy", "auc")}
            yield bayes | found | {"study_synthetic_accuracy": float(synthetic)}
    else:
        found = rival_probabilities(method, splits, first_seed, settings)
        for probabilities, (_, test) in zip(found, splits, strict=True):
            yield _measures(test, probabilities, few)


def _training_and_test(cell: Cell, settings: Settings) -> Split:
    design = Design.named(cell.data)
    test = design.truth(classes=2).table(settings.size(TEST_SUBJECTS), TEST_STREAM + cell.seed)
    return design.training_table(cell.seed, classes=2), test


def _hits(test: pd.DataFrame, probabilities: np.ndarray) -> np.ndarray:
    return (probabilities > 0.5) == subject_labels(test).to_numpy()


def _measures(test: pd.DataFrame, probabilities: np.ndarray, few: int) -> Measures:
    hits = _hits(test, probabilities)
    return {
        "accuracy": float(hits.mean()),
        "auc": auc_with_error(subject_labels(test).to_numpy(), probabilities)["auc"],
        "study_accuracy": float(hits[:few].mean()),
    }
