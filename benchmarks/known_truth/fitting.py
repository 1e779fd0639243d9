"""The methods that are compared on a known truth, and the seeds that they are compared on."""

from pathlib import Path

import pandas as pd

from benchmarks.harness.settings import Settings
from benchmarks.known_truth.criteria import Model
from benchmarks.methods.panel_flow import fit_panel_flows
from benchmarks.methods.spline_mixed import SplineMixedModel

METHODS = ("mixed-model", "default")
FULL_SIZE = Settings(cohorts=Path())
FIRST_DEVELOPMENT_SEED = 10_000
# Where the seeds from 0 have served to find faults, a table starts here.
FIRST_FRESH_SEED = 1000
# The further analyses have drawn random trials with seeds up to here.
FIRST_FRESH_TRIAL = 8000


def fit(method: str, table: pd.DataFrame, seed: int, settings: Settings = FULL_SIZE) -> Model:
    """The mixed model, or any variant of `PanelFlow`."""
    if method == "mixed-model":
        return SplineMixedModel(table)
    (model,) = fit_panel_flows(method, [table], seed, settings)
    return model


def study_seeds(replications: int, tiny: bool, first: int = 0) -> range:
    """Trial runs keep off the reported seeds, so that nothing is developed on them."""
    first = FIRST_DEVELOPMENT_SEED if tiny else first
    return range(first, first + replications)
