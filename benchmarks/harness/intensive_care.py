"""The PhysioNet 2012 forecasting task: from 36 hours, the measured values of three more visits."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from benchmarks.harness.cohorts import feature_names, ranked, read_file

LAST_KNOWN_HOUR, VISITS_AHEAD = 36, 3
_OUTLYING = 5


class Task(NamedTuple):
    """Tables in the features' own units, and the `spreads` by which errors are divided."""

    training: pd.DataFrame
    known: pd.DataFrame
    hidden: pd.DataFrame
    spreads: pd.Series


def load_task(folder: Path, training_subjects: int | None, test_subjects: int | None) -> Task:
    """The first so many subjects of each part, or all."""
    table = read_file(folder / "physionet2012.csv.gz").drop(columns="MechVent")
    table = ranked(table.rename(columns={"subject": "id", "hour": "time"}))
    names = feature_names(table)
    spreads = table[names].std()
    table[names] = table[names].where(
        (table[names] - table[names].mean()).abs() < _OUTLYING * spreads
    )
    table = table.dropna(subset=names, how="all")
    tested = table.id % 20 < 3
    test = _first(table[tested], test_subjects)
    return Task(_first(table[~tested], training_subjects), *split_in_time(test), spreads)


def split_in_time(
    table: pd.DataFrame, hour: int = LAST_KNOWN_HOUR
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The known visits and the next ones, of the subjects who have both."""
    known = table[table.time <= hour]
    hidden = table[(table.time > hour) & table.id.isin(known.id)]
    return known[known.id.isin(hidden.id)], hidden.groupby("id").head(VISITS_AHEAD)


def _first(table: pd.DataFrame, subjects: int | None) -> pd.DataFrame:
    return table[table.id.isin(table.id.unique()[:subjects])]
