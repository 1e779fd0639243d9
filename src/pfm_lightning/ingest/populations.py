"""Whom a mean is taken over, and when."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.axis import as_numbers
from pfm_lightning.data.groups import Group
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.plans import read_plan, read_static
from pfm_lightning.ingest.rows import Rows
from pfm_lightning.ingest.schedules import is_table, stated_covariates
from pfm_lightning.ingest.task_tables import read_labels, read_timed_rows
from pfm_lightning.ingest.time_lists import read_time_list
from pfm_lightning.io.categories import level_array, read_categories
from pfm_lightning.io.files import open_later_table
from pfm_lightning.io.names import listing, matches, shorten

_UNREAD_IN_OVER = (
    "In over, the model does not read {}. Every subject counts once, with its static covariates. "
    "To weight subjects, repeat their rows and leave out the ids."
)


def read_times_and_plan(times: Any, schema: Schema) -> tuple[NDArray[Any], Floats | None]:
    """Sorted stamps, and [T, v] the time-varying covariates if a table of times has them."""
    if not is_table(times):
        return read_time_list(times, schema), None
    rows = read_timed_rows(open_later_table(times, schema.options), schema, None)
    checks.check_rows(rows)
    checks.warn_of_unread_columns(rows.table, [schema.time, *(c.name for c in schema.varying)])
    plan, order = read_plan(rows.table, schema), np.argsort(as_numbers(rows.stamps), kind="stable")
    return read_time_list(rows.stamps, schema), None if plan is None else plan[order]


def read_fixed(covariates: Any, schema: Schema) -> dict[str, Floats]:
    """One value for each of the covariates that are named."""
    if covariates is not None and not isinstance(covariates, Mapping):
        raise InputError("Give covariates as {name: value}. A table of subjects goes into over.")
    fixed = stated_covariates(covariates or {}, 1, schema)
    if empty := [name for name, value in fixed.items() if np.isnan(value).any()]:
        raise InputError(f"The covariate '{empty[0]}' is given no value. Give one, or omit it.")
    return fixed


def groups_of(schema: Schema, name: str, values: Sequence[Any]) -> list[Group]:
    """One for each of `values` of a covariate or of the label."""
    if schema.label is not None and matches(name, [schema.label]):
        return [Group({}, schema.class_index(value)) for value in values]
    names = [covariate.name for covariate in (*schema.covariates, *schema.varying)]
    if not matches(name, names):
        names += [schema.label] if schema.label else []
        remedy = f"Choose from: {listing(names)}." if names else "Fit with it in covariates."
        raise InputError(f"'{shorten(name)}' is neither a covariate nor the label. {remedy}")
    return [Group(read_fixed({name: value}, schema)) for value in values]


def read_subjects(source: Any, schema: Schema) -> tuple[list[Floats], Ints]:
    """Each static covariate's values, NaN where not given, and the classes, -1 where not given.

    The table has one row a subject, or one row a visit and the subject's id.
    """
    table = checks.open_chosen(source, schema)
    names = [covariate.name for covariate in schema.covariates]
    names += [schema.label] if schema.label else []
    if not len(table) or (names and not any(map(table.has, names))):
        raise InputError(
            f"There is nothing to average over in {table.name}. Give rows with some of: "
            f"{listing(names)}."
        )
    # A table of visits comes with these, which nobody would take to count.
    expected = [schema.subject, schema.time, *schema.columns, *names, *schema.reading.where]
    checks.warn_of_unread_columns(table, expected, _UNREAD_IN_OVER)
    ids = owners = np.arange(len(table))
    if table.has(schema.subject):
        column = table.column(schema.subject, "the subject")
        found = read_categories(column)
        if (found.codes < 0).any():
            raise column.error(
                found.codes.argmin(), "is no subject. Fill it in, or remove the row."
            )
        ids, owners = level_array(found.levels), found.codes
    rows = Rows(table, np.arange(len(table)), ids, owners, owners, None, ())
    values = [read_static(rows, covariate) for covariate in schema.covariates]
    checks.warn_of_unseen_covariates(schema.covariates, values)
    return values, read_labels(rows, schema)
