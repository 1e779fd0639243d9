"""Classification where the classes differ only in their visit times, so that a fair AUC is 0.5."""

from collections.abc import Iterator, Sequence

import pandas as pd

from benchmarks.harness.cohorts import load_cohort, ranked, subject_labels
from benchmarks.harness.measures import classification_measures
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.panel_flow import fit_panel_flows

NAME = "schedule-only"
TEST_COPIES = 4


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    """A real cohort's times and labels, with values from a fit that never saw the labels."""
    first = cells[0]
    real = load_cohort(first.data, settings.cohorts)
    (source,) = fit_panel_flows("default", [real.drop(columns="label")], 0, settings)

    def twin(seed: int, copies: int) -> pd.DataFrame:
        visits = ranked(pd.concat(real.assign(id=real["id"] * copies + n) for n in range(copies)))
        drawn = source.counterparts(visits, seed)
        return drawn.assign(label=drawn["id"].map(subject_labels(visits)))

    trainings = [twin(2 * cell.seed, 1) for cell in cells]
    models = fit_panel_flows(first.method, trainings, first.seed, settings)
    for cell, model in zip(cells, models, strict=True):
        test = twin(2 * cell.seed + 1, TEST_COPIES)
        labels = subject_labels(test).to_numpy()
        yield {"auc": classification_measures(labels, model.probabilities(test, "bayes"))["auc"]}
