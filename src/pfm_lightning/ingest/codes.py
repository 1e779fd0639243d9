"""Signs that data.missing empties real values, or leaves a code standing."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats
from pfm_lightning.errors import InputError, warn_each
from pfm_lightning.ingest.rows import Rows, is_measurement_layout
from pfm_lightning.io.names import listing, matches
from pfm_lightning.io.single_precision import as_typed
from pfm_lightning.io.table import Table

# A code is among a feature's values if it lies within this share of their range from them.
_NEAR = 0.25


def check_codes(rows: Rows, features: Sequence[str]) -> None:
    """Refuse codes for an absent column, or far out among ids and times. Warn of doubtful ones."""
    table, options = rows.table, rows.table.options
    for name in options.missing_by_column:
        if not matches(name, [*table.headers, *features]):
            raise InputError(
                f"data.missing names '{name}', which is no column of {table.name}. "
                f"Its columns are: {listing(table.headers, 40)}."
            )
    if options.missing and not options.missing_by_column:
        warn_each(_doubts(table, [] if is_measurement_layout(table) else features), stacklevel=2)


def _numbers(cells: pd.Series) -> Floats:
    if cells.dtype.kind in "mM":
        return np.full(len(cells), np.nan)
    return as_typed(np.asarray(pd.to_numeric(cells.astype(object), errors="coerce"), np.float64))


def _doubts(table: Table, features: Sequence[str]) -> Iterator[str]:
    options, codes = table.options, _numbers(pd.Series(list(table.options.missing)))
    spared = [name for name in (options.subject, options.time, options.event_time) if name]
    for name in (*spared, *features, *options.covariates, *options.varying_covariates):
        values = _numbers(table.column(name, "a column").cells)
        others = values[np.isfinite(values) & ~np.isin(values, codes)]
        for code in np.intersect1d(codes, values) if len(others) else ():
            reach = (1 if name in spared else _NEAR) * np.ptp(others)
            near = max(others.min() - code, code - others.max()) <= reach
            found = f"'{name}' is {code:g} in {table.rows(values == code)}"
            if name in spared and not near:
                raise InputError(
                    f"{found}, far from its other values. Give data.missing by column: with "
                    f"{{{name}: [{code:g}]}} if it is a code there too, and without if it is real."
                )
            if name not in spared and near:
                yield (
                    f"{found}, which data.missing empties, yet that is close to its other values. "
                    "If it is real, give data.missing by column, as {name: [codes]}."
                )
