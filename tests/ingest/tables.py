"""A small cohort, and ways to compare what is read from it."""

from dataclasses import fields

import numpy as np
import pandas as pd

from pfm_lightning.config.data import DataOptions
from pfm_lightning.ingest.reading import read_training

IDS = ["007", "7", "15", "16", "A12", "Zoë"]


def cohort():
    """Six subjects of three visits each, in canonical order."""
    rng = np.random.default_rng(0)
    subject, visit = np.divmod(np.arange(18), 3)
    return pd.DataFrame(
        {
            "id": np.array(IDS, dtype=object)[subject],
            "day": 30 * visit + 7 * subject,
            "arm": np.where(subject % 2, "placebo", "café"),
            "outcome": np.where(subject < 3, "died", "alive"),
            "age": 40.5 + subject,
            "chol": np.where((subject + visit) % 4, rng.integers(900, 2500, 18), np.nan),
            "bili": rng.gamma(2, size=18).round(2),
            "change": (1500 * rng.normal(size=18)).round(1),
        }
    )


def dated(table):
    return table.assign(day=pd.Timestamp("2023-01-05") + pd.to_timedelta(table["day"], unit="D"))


def options(**changes):
    return DataOptions(
        **{"subject": "id", "time": "day", "features": ["chol", "bili", "change"]} | changes
    )


def full_options(**changes):
    return options(**{"label": "outcome", "covariates": ["arm", "age"]} | changes)


def read(source, **changes):
    return read_training(source, full_options(**changes))


def with_cell(table, row, column, value):
    table = table.astype({column: object})
    table.loc[row, column] = value
    return table


def assert_same(panel, expected, ignore=()):
    for field in fields(panel):
        # Row labels say where a cell stood, which another layout changes.
        if field.name not in (*ignore, "rows"):
            np.testing.assert_array_equal(
                getattr(panel, field.name), getattr(expected, field.name), err_msg=field.name
            )
