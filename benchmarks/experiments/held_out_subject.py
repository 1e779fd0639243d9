"""Leave-one-out classification of a real cohort, with equal priors as in the paper."""

from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.harness.cohorts import load_cohort, split, subject_labels
from benchmarks.harness.measures import classification_measures
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.classifiers import rival_probabilities
from benchmarks.methods.panel_flow import VARIANTS, column_roles, configure

NAME = "held-out-subject"
PRIOR = 0.5


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    table = load_cohort(cell.data, settings.cohorts)
    labels = subject_labels(table).to_numpy()
    if cell.method in VARIANTS:
        result = configure(cell.method, cell.seed, settings).crossval(
            table,
            **column_roles(table),
            folds="loo",
            methods=("bayes", "synthetic"),
            priors={0: 1 - PRIOR, 1: PRIOR},
        )
        predictions = result.predictions.sort_values("id")
        bayes = classification_measures(labels, predictions["bayes:1"].to_numpy())
        synthetic = classification_measures(labels, predictions["synthetic:1"].to_numpy())
        yield bayes | {f"synthetic_{name}": value for name, value in synthetic.items()}
    else:
        splits = split(table, table["id"])
        found = rival_probabilities(cell.method, splits, cell.seed, settings, prior=PRIOR)
        yield classification_measures(labels, np.concatenate(found))
