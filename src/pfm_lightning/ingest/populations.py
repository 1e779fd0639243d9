"""Covariates given as an argument: of those who are drawn, or whom a mean is taken over."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.covariates import carried_forward
from pfm_lightning.data.groups import Group
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.covariates import read_covariate, read_labels, read_static
from pfm_lightning.ingest.rows import subject_rows
from pfm_lightning.ingest.weights import read_weights
from pfm_lightning.io.categories import read_categories
from pfm_lightning.io.names import counted, listing, matches, shorten
from pfm_lightning.io.table import given_column

_UNREAD_IN_OVER = (
    "In over, the model does not read {}. It takes the static covariates and the label, and "
    "weights only from the column that the model was fitted with as data.weight."
)


def stated_covariates(stated: Mapping[str, Any], count: int, schema: Schema) -> dict[str, Floats]:
    """By name, one value or `count` of them for static or time-varying covariates."""
    given, known = {}, (*schema.covariates, *schema.varying)
    for name, value in stated.items():
        found = matches(name, [covariate.name for covariate in known])
        if len(found) != 1:
            raise no_such_covariate(f"'{shorten(name)}' is not", schema)
        covariate = known[found[0]]
        cells = one_or_each(value, name, count).tolist()
        options = replace(schema.options, decimal=None)
        given[covariate.name] = read_covariate(
            given_column(cells, covariate.name, "the covariates", options), covariate
        )
    return given


def one_or_each(value: Any, name: str, count: int) -> NDArray[Any]:
    cells = list(value) if pd.api.types.is_list_like(value) else [value]
    if len(cells) not in (1, count):
        raise InputError(
            f"The covariate '{name}' has {counted(len(cells), 'value')} for "
            f"{counted(count, 'subject')}. Give one for all, or one for each."
        )
    return np.array(cells, dtype=object)


def no_such_covariate(what: str, schema: Schema) -> InputError:
    names = [covariate.name for covariate in (*schema.covariates, *schema.varying)]
    remedy = f"Its covariates are: {listing(names)}." if names else "It was fitted without any."
    return InputError(f"{what} a covariate of the model. {remedy}")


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


def read_subjects(source: Any, schema: Schema) -> tuple[list[Floats], Ints, Floats]:
    """Each static covariate's values, NaN where not given; the classes, or -1; and the weights.

    The table has one row a subject, or one row a visit and the subject's id.
    """
    table = checks.open_chosen(source, schema)
    names = [covariate.name for covariate in schema.covariates]
    names += [schema.label] if schema.label else []
    names += [schema.weighting.column] if schema.weighting else []
    if not len(table) or (names and not any(map(table.has, names))):
        raise InputError(
            f"There is nothing to average over in {table.name}. Give rows with some of: "
            f"{listing(names)}."
        )
    # A table of visits comes with these, which nobody would take to count.
    expected = [schema.subject, schema.time, *schema.written, *names, *schema.reading.where]
    checks.warn_of_unread_columns(table, expected, _UNREAD_IN_OVER)
    subject = schema.subject if table.has(schema.subject) else None
    if subject and (lacking := read_categories(column := table.column(subject)).codes < 0).any():
        raise column.error(lacking.argmax(), "is no subject. Fill it in, or remove the row.")
    values = read_static(rows := subject_rows(table, subject), schema)
    checks.warn_of_unseen_covariates(schema.covariates, values)
    weights = np.ones(len(rows.ids))
    if schema.weighting and table.has(schema.weighting.column):
        weights = read_weights(rows, schema.weighting.column)
    if not weights.any():
        raise InputError(f"Every weight in {table.name} is 0, so there is nobody to average.")
    return values, read_labels(rows, schema), weights


def whole_plan(schedule: Panel, schema: Schema, fixed: Mapping[str, Floats]) -> Floats | None:
    """[N, v] for synthetic subjects: what is `fixed` for each, else the schedule's own plan.

    The rest is NaN, and left to the `courses`.
    """
    if not schema.varying:
        return None
    plan = np.full((len(schedule.times), len(schema.varying)), np.nan)
    if schedule.varying is not None:
        plan = carried_forward(schedule.varying, schedule.owners, schedule.times)
    for covariate, start, column in zip(schema.varying, schema.starts, plan.T, strict=True):
        stated = np.broadcast_to(fixed.get(covariate.name, np.nan), len(schedule))[schedule.owners]
        checks.warn_of_unseen_covariates((covariate,), [stated])
        np.copyto(column, stated, where=~np.isnan(stated))
        if np.isnan(column).any() and not schema.courses:
            column[np.isnan(column)] = start
            warnings.warn(
                f"Where no value of '{covariate.name}' is given, it is held at "
                f"{covariate.decode(np.array([start]))[0]}, its usual value at a first visit. Give "
                "it in covariates, or as a column of a table of times.",
                PanelWarning,
                stacklevel=5,
            )
    return plan
