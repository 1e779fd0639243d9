"""Times given as an argument, the same for every subject."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.data.axis import are_dates, as_stamps, instants
from pfm_lightning.data.covariates import whole_if_possible
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.ingest.checks import check_time_kind
from pfm_lightning.ingest.limits import check_visit_count
from pfm_lightning.io.dates import read_times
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
