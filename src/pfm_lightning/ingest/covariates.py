"""The covariates of a training table: which kind each is, and its values."""

import numpy as np

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.axis import as_numbers
from pfm_lightning.data.covariates import CategoricalCovariate, Covariate, NumericCovariate
from pfm_lightning.data.plans import carried_forward, usual_start
from pfm_lightning.errors import InputError
from pfm_lightning.ingest import limits
from pfm_lightning.ingest.checks import ONE_VALUE
from pfm_lightning.ingest.rows import Rows
from pfm_lightning.io.categories import Level, as_floats, is_coded, read_categories, warn_of_case
from pfm_lightning.io.names import by_name, matches
from pfm_lightning.io.numbers import numeric_share, read_numbers
from pfm_lightning.io.table import Column


def fit_static(rows: Rows, subjects: Ints) -> tuple[tuple[Covariate, ...], list[Floats]]:
    """Those that are fixed for a subject, and each one's values for the `subjects` of `rows`."""
    fitted = []
    for name in by_name(rows.table.options.covariates):
        column = rows.table.column(name, "a covariate")
        levels, cells = _read(column)
        fitted.append(_fit(column, levels, rows.per_subject(column, cells, ONE_VALUE)[subjects]))
    return tuple(covariate for covariate, _ in fitted), [values for _, values in fitted]


def fit_varying(
    rows: Rows, visits: Ints, firsts: Ints
) -> tuple[tuple[Covariate, ...], tuple[float, ...], Floats | None]:
    """Those that change, their usual starts, and their values [N, v] at the rows `visits`.

    `firsts` are the positions of the subjects' first visits.
    """
    covariates, starts, columns = [], [], []
    for name in by_name(rows.table.options.varying_covariates):
        column = rows.table.column(name, "a time-varying covariate")
        levels, cells = _read(column)
        cells = carried_forward(cells[:, None], rows.owners, as_numbers(rows.stamps))[visits, 0]
        covariate, values = _fit(column, levels, cells)
        early = values if np.isnan(values[firsts]).all() else values[firsts]
        covariates.append(covariate)
        starts.append(usual_start(covariate, early))
        columns.append(values)
    return tuple(covariates), tuple(starts), np.column_stack(columns) if columns else None


def check_width(covariates: tuple[Covariate, ...]) -> None:
    """Refuse more columns than the model can take."""
    if (width := sum(c.width for c in covariates)) > limits.MAX_COVARIATE_COLUMNS:
        widest = max(covariates, key=lambda c: c.width)
        raise InputError(
            f"The covariates need {width:,} columns, {widest.width:,} of them for "
            f"'{widest.name}'; the limit is {limits.MAX_COVARIATE_COLUMNS}. "
            "Merge rare levels, or use fewer covariates."
        )


def _read(column: Column) -> tuple[list[Level] | None, Floats]:
    """The levels, if it has any, and [N] the numbers or the positions of those levels."""
    if matches(column.name, column.table.options.categorical) or _is_categorical(column):
        found = read_categories(column)
        warn_of_case(column, found)
        return found.levels, as_floats(found.codes)
    try:
        return None, read_numbers(column)
    except InputError as error:
        raise InputError(
            f"{error} If '{column.name}' holds categories, list it in data.categorical."
        ) from None


def _fit(column: Column, levels: list[Level] | None, cells: Floats) -> tuple[Covariate, Floats]:
    name = str(column.name)
    if np.isnan(cells).all():
        raise InputError(
            f"The covariate '{name}' is empty in every row of {column.table.name}. "
            "Fill it in, or leave it out of data.covariates."
        )
    if levels is None:
        return NumericCovariate.fit(name, cells), cells
    present = np.unique(cells[~np.isnan(cells)])
    positions = np.where(np.isnan(cells), np.nan, np.searchsorted(present, cells))
    return CategoricalCovariate.fit(name, cells, levels), positions


def _is_categorical(column: Column) -> bool:
    if column.cells.dtype.kind in "mM":
        raise InputError(
            f"The covariate '{column.name}' holds dates or durations. Turn them into a number, "
            "such as an age, or list it in data.categorical."
        )
    if column.cells.dtype.name in ("category", "bool", "boolean") or is_coded(column):
        return True
    truths = column.cells.dropna().head(100).astype(str).str.lower().isin(["true", "false"])
    return bool(truths.any()) or not numeric_share(column) >= 0.5
