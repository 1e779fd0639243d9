"""Intervals in cohort studies, surveys and trials of less simple designs."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.known_truth.studies import STUDIES
from benchmarks.methods.panel_flow import configure
from pfm_lightning import PanelWarning

NAME = "study-design"


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    study, found = STUDIES[cell.data](np.random.default_rng(cell.seed)), {}
    # Neither the flow nor the validation model has any part in these estimates.
    brief = {"flow": {"max_steps": 0}, "data": {"validation_fraction": 0} | study.data}
    with warnings.catch_warnings(action="ignore", category=PanelWarning):
        model = configure(cell.method, cell.seed, settings, **brief)
        model.fit(study.table, "id", "time", ["y"], **study.roles)
        for name, (ask, truth) in study.questions.items():
            row = ask(model).iloc[0]
            found[f"{name}: covers"] = float(row.lower <= truth <= row.upper)
            found[f"{name}: error"] = float(row.estimate - truth)
            found[f"{name}: standard error"] = float(row.standard_error)
    yield found
