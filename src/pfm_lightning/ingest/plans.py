"""The covariates in later tables, and the gaps in time-varying ones."""

import warnings
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.console import as_argument
from pfm_lightning.data.axis import as_numbers
from pfm_lightning.data.covariates import Covariate, NumericCovariate
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.plans import carried_forward
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.rows import Rows
from pfm_lightning.io.categories import as_floats, find_level, read_categories, read_known
from pfm_lightning.io.names import counted, matches
from pfm_lightning.io.numbers import read_numbers
from pfm_lightning.io.table import Column, Table

OMITTED = "without a time-varying covariate"


def read_covariate(column: Column, covariate: Covariate, lenient: bool = False) -> Floats:
    """[N] the numbers, or the positions of the levels; NaN where a cell is empty.

    If `lenient`, so is a level that training did not have.
    """
    if isinstance(covariate, NumericCovariate):
        return read_numbers(column)
    if lenient:
        found = read_categories(column)
        known = [find_level(level, covariate.levels) for level in found.levels]
        codes = np.array([*known, -1])[found.codes]
    else:
        codes = read_known(column, covariate.levels)
    return as_floats(codes)


def read_static(rows: Rows, covariate: Covariate, lenient: bool = False) -> Floats:
    """[n] each subject's one value of a covariate; NaN where none is given."""
    if not rows.table.has(covariate.name):
        return np.full(len(rows.ids), np.nan)
    column = rows.table.column(covariate.name, "a covariate")
    return rows.per_subject(column, read_covariate(column, covariate, lenient), checks.ONE_VALUE)


def read_plan(table: Table, schema: Schema, lenient: bool = False) -> Floats | None:
    """[N, v] as written: NaN where a cell is empty, or its whole column is absent."""
    if not schema.varying:
        return None
    columns = [
        read_covariate(table.column(c.name, "a time-varying covariate"), c, lenient)
        if table.has(c.name)
        else np.full(len(table), np.nan)
        for c in schema.varying
    ]
    checks.warn_of_unseen_covariates(schema.varying, columns)
    return np.column_stack(columns)


def _is_filled(column: Column) -> Mask:
    if not matches(column.name, column.table.options.categorical):
        with suppress(InputError):
            return ~np.isnan(read_numbers(column))
    return read_categories(column).codes >= 0


def omitted_visits(described: Rows, rows: Rows, measured: Mask) -> Mask:
    """Which `measured` ones of `rows` data.varying_gaps omits. Any other gap has to be carried."""
    options, kept = described.table.options, rows.within(described)[0]
    omitted, stated = np.zeros(len(kept), dtype=bool), options.varying_gaps or {}
    times = as_numbers(described.stamps)
    for name in options.varying_covariates:
        column = described.table.column(name, "a time-varying covariate")
        visits = pd.Series(_is_filled(column)).groupby([described.owners, times])
        gaps = ~visits.transform("any").to_numpy(dtype=bool)[kept] & measured
        reading = next((own for key, own in stated.items() if matches(key, [name])), None)
        if gaps.any() and reading is None:
            raise column.error(
                kept[gaps.argmax()],
                f"leaves a visit without this time-varying covariate ({counted(gaps.sum(), 'row')}"
                " in all). Fill it in or, if an empty cell means unchanged, fit with "
                f"--data.varying_gaps {as_argument(stated | {name: 'carry'})}\nIf the value is "
                "unknown, set those visits aside with "
                f"--data.varying_gaps {as_argument(stated | {name: 'omit'})}",
            )
        omitted |= gaps & (reading == "omit")
    return omitted


def read_history(rows: Rows, kept: Ints, schema: Schema, lenient: bool) -> Floats | None:
    """[K, v] the values that hold at the `kept` rows of a table of visits."""
    columns = [rows.table.column(c.name, "a time-varying covariate") for c in schema.varying]
    if (plan := read_plan(rows.table, schema, lenient)) is None:
        return None
    plan = carried_forward(plan, rows.owners, as_numbers(rows.stamps))[kept]
    for covariate, column, empty in zip(schema.varying, columns, np.isnan(plan).T, strict=True):
        if empty.any() and not (covariate.gaps or lenient):
            raise column.error(
                kept[empty.argmax()], "comes before the subject's first value of it. Fill it in."
            )
    return plan


def whole_plan(schedule: Panel, schema: Schema, fixed: Mapping[str, Floats]) -> Floats | None:
    """[N, v] for synthetic subjects: what is `fixed` for each, else the schedule's own plan."""
    if not schema.varying:
        return None
    plan = np.full((len(schedule.times), len(schema.varying)), np.nan)
    if schedule.varying is not None:
        plan = carried_forward(schedule.varying, schedule.owners, schedule.times)
    for covariate, start, column in zip(schema.varying, schema.starts, plan.T, strict=True):
        stated = np.broadcast_to(fixed.get(covariate.name, np.nan), len(schedule))[schedule.owners]
        checks.warn_of_unseen_covariates((covariate,), [stated])
        np.copyto(column, stated, where=~np.isnan(stated))
        if np.isnan(column).any():
            column[np.isnan(column)] = start
            warnings.warn(
                f"Where no value of '{covariate.name}' is given, it is held at "
                f"{covariate.decode(np.array([start]))[0]}, its usual value at a first visit. Give "
                "it in covariates, or as a column of a table of times.",
                PanelWarning,
                stacklevel=5,
            )
    return plan
