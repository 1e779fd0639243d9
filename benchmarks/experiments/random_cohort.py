"""Fit a method to a random cohort, and judge it against the truth."""

from collections.abc import Iterator, Sequence

from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.known_truth.cohort import Cohort
from benchmarks.known_truth.criteria import assess
from benchmarks.known_truth.designs import draw_cohort
from benchmarks.known_truth.fitting import FULL_SIZE, fit
from benchmarks.methods.panel_flow import Fitted

NAME = "random-cohort"


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    yield judge(draw_cohort(cell.seed, cell.data), cell.method, settings)


def judge(cohort: Cohort, method: str, settings: Settings = FULL_SIZE) -> Measures:
    model = fit(method, cohort.table, cohort.seed, settings)
    return assess(cohort, model) | ({"verdict": model.verdict} if isinstance(model, Fitted) else {})
