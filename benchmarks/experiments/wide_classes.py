"""In-hospital death from 48 hours of intensive care, on the first published split."""

import warnings
from collections.abc import Iterator, Sequence

from benchmarks.harness.cohorts import read_file
from benchmarks.harness.measures import auc_with_error
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.panel_flow import configure
from pfm_lightning import PanelWarning

NAME = "intensive-care-death"
_LABEL = "In-hospital_death"


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    table = read_file(settings.cohorts / "physionet2012.csv.gz").drop(columns="MechVent")
    outcomes = read_file(settings.cohorts / "physionet2012_outcomes.csv").set_index("subject")
    table = table.dropna(subset=table.columns.drop(["subject", "hour"]), how="all")
    if settings.tiny:
        table = table[table["subject"].isin(outcomes.index[:200])]
    parts, died = (table["subject"].map(outcomes[name]) for name in (cell.data, _LABEL))
    training, test = table.assign(died=died)[parts == "train"], table[parts == "test"]
    # Classes rest on the law alone.
    model = configure(cell.method, cell.seed, settings, forecast={"max_steps": 0})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PanelWarning)
        chances = model.fit(training, "subject", "hour", label="died").predict_proba(test)[1]
    yield auc_with_error(outcomes[_LABEL][chances.index].to_numpy(), chances.to_numpy())
