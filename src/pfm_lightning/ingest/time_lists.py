"""Times given as an argument: a list for every subject, or a table."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats
from pfm_lightning.data.axis import are_dates, as_numbers, as_stamps, instants
from pfm_lightning.data.covariates import whole_if_possible
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.ingest.checks import check_rows, check_time_kind, warn_of_unread_columns
from pfm_lightning.ingest.covariates import read_plan
from pfm_lightning.ingest.limits import check_visit_count
from pfm_lightning.ingest.panels import read_timed_rows
from pfm_lightning.ingest.rows import Rows
from pfm_lightning.io.dates import read_times
from pfm_lightning.io.files import open_later_table
from pfm_lightning.io.formats import is_frame
from pfm_lightning.io.names import shorten
from pfm_lightning.io.table import given_column

_NAME = "the list of times"
# A colon starts the second date of a range only if a whole date follows it.
_SECOND_DATE = re.compile(r":(?=\s*(?:\d{4}[-/.]\d|\d\d?[-/.]\d\d?[-/.]\d))")


def read_time_list(times: Any, schema: Schema) -> NDArray[Any]:
    """The sorted stamps of a list of times, or of a single one."""
    stamps = read_stamps(times, schema)
    return stamps[np.argsort(instants(stamps), kind="stable")]


def read_stamps(times: Any, schema: Schema) -> NDArray[Any]:
    """The same in the order given."""
    if not isinstance(times, pd.Index | pd.Series | list | range | dict):
        if hasattr(times, "__array__"):
            times = np.atleast_1d(np.asarray(times))
        else:
            times = list(times) if pd.api.types.is_list_like(times) else [times]
    check_visit_count(len(times), _NAME.capitalize())
    if isinstance(times, dict) or not len(times) or not all(map(pd.api.types.is_scalar, times)):
        raise InputError("Give times as a flat list of at least one number or date, or as a table.")
    options = replace(schema.options, decimal=".", missing=[])
    if not schema.axis.calendar:
        options = replace(options, date_format=None)
    column = given_column(times, schema.time, _NAME, options)
    parsed, _ = read_times(column, schema.axis.day_first)
    if parsed.isna().any():
        raise column.error(parsed.isna().argmax(), "is not a time. Remove it.")
    stamps = as_stamps(parsed)
    if schema.axis.relative and are_dates(stamps):
        raise column.error(
            0,
            "is a date, but time counts from each subject's first visit. Give the time since "
            "then (in days for dates), or a table of subjects and dates.",
        )
    check_time_kind(column, stamps, schema.axis)
    return stamps


def parse_times(text: str, schema: Schema) -> list[Any]:
    """The times of `start:stop:count`, or of a list with commas and optional brackets."""
    text = text.strip()
    ends, _, count = text.rpartition(":")
    parts = ends.split(":") if ends.count(":") == 1 else _SECOND_DATE.split(ends)
    is_range = len(parts) == 2 and "," not in text and not re.search(r"[T ]\d\d?$", parts[0])
    if not is_range:
        if ":" in text and not schema.axis.calendar:
            raise InputError(
                f"Cannot read the times '{shorten(text)}'. Give start:stop:count, such as "
                "0:365:20, or a list, such as 0,30,90."
            )
        items = [item.strip(" '\"") for item in text.strip("[]()").split(",")]
        return _as_list(read_stamps([item for item in items if item], schema))
    if not re.fullmatch(r"\s*[1-9]\d{0,17}", count):
        raise InputError(
            f"In the times '{shorten(text)}', the last part is how many there are. "
            "Give a whole number of at least 1."
        )
    check_visit_count(int(count), _NAME.capitalize())
    start, stop = read_stamps(parts, schema)
    if schema.axis.calendar:
        grid = pd.date_range(start, stop, periods=int(count))
        # Between two plain dates come plain dates, as long as they stay apart.
        days = grid.normalize()
        return list(days if days.is_unique and (days == grid)[[0, -1]].all() else grid)
    return _as_list(np.linspace(start, stop, int(count)))


def _as_list(stamps: NDArray[Any]) -> list[Any]:
    return list(pd.Series(stamps)) if are_dates(stamps) else whole_if_possible(stamps).tolist()


def is_table(times: Any) -> bool:
    """Whether `times` is a table or its path, and not a list of times."""
    if isinstance(times, str):
        # One date or number as text starts with a digit and has no file extension.
        is_time = times.lstrip("+-")[:1].isdigit() and not Path(times).suffix[1:2].isalpha()
        return not is_time or os.access(times, os.F_OK)
    return isinstance(times, os.PathLike) or is_frame(times)


def read_table_of_times(source: Any, schema: Schema, subject: str | None) -> Rows:
    """Its usable rows, of which there must be one."""
    check_rows(rows := read_timed_rows(open_later_table(source, schema.options), schema, subject))
    return rows


def read_times_and_plan(times: Any, schema: Schema) -> tuple[NDArray[Any], Floats | None]:
    """Sorted stamps, and [T, v] the time-varying covariates if a table of times has them."""
    if not is_table(times):
        return read_time_list(times, schema), None
    rows = read_table_of_times(times, schema, None)
    warn_of_unread_columns(rows.table, [schema.time, *(c.name for c in schema.varying)])
    plan, order = read_plan(rows, schema), np.argsort(as_numbers(rows.stamps), kind="stable")
    return read_time_list(rows.stamps, schema), None if plan is None else plan[order]
