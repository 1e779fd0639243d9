"""A feature's column as numbers: plain ones, ordered levels, and limits."""

import json
import warnings

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats
from pfm_lightning.config.data import DomainOptions
from pfm_lightning.data.domains import level_numbers
from pfm_lightning.data.schema import Coding
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.io.categories import (
    Level,
    as_floats,
    as_level,
    key_of,
    labels_in_order,
    read_categories,
    read_known,
)
from pfm_lightning.io.names import listing
from pfm_lightning.io.numbers import is_number, numeric_share, read_limits
from pfm_lightning.io.table import Column

Sides = NDArray[np.int8]

_ABSENT = ("no", "n", "none", "absent", "negative", "neg", "never", "normal", "off")
# YAML reads these words as truth values, in a list of levels too.
_YAML_TRUTHS = {False: ("no", "off"), True: ("yes", "on")}
_FLAGS = {"-1": -1, "<": -1, "1": 1, ">": 1}
_UNFLAGGED = ("0", "=", "False")
_MOST_NAMED_LEVELS = 12


def coding_of(name: str, stated: DomainOptions | None, column: Column, detect: bool) -> Coding:
    """How a training feature is written. With `detect`, a column of words may be undeclared."""
    if stated is not None and stated.levels is not None:
        numbers = not any(isinstance(level, str | bool) for level in stated.levels)
        if level_numbers(name, stated) == stated.levels and numbers:
            return Coding()
        found = read_categories(column).levels
        return Coding(tuple(_as_written(as_level(level), found) for level in stated.levels))
    named, others = labels_in_order(column)
    if stated is None and detect and len(named) > 1 and not others:
        return Coding(tuple(named))
    if stated is None and detect and numeric_share(column) == 0:
        return Coding(_evident_levels(name, column))
    return Coding(flag=stated.censored if stated else None)


def _as_written(level: Level, found: list[Level]) -> Level:
    words = _YAML_TRUTHS[level] if isinstance(level, bool) else ()
    return next((other for other in found if str(other).lower() in words), level)


def _evident_levels(name: str, column: Column) -> tuple[Level, ...]:
    """Those of an ordered categorical, or two words, with the one for "no" first."""
    if isinstance(column.cells.dtype, pd.CategoricalDtype) and column.cells.cat.ordered:
        return tuple(map(as_level, column.cells.cat.categories))
    levels = read_categories(column).levels
    if len(levels) == 2 and not any(is_number(str(level)) for level in levels):
        return tuple(sorted(levels, key=lambda level: str(level).lower() not in _ABSENT))
    if not 2 < len(levels) <= _MOST_NAMED_LEVELS:
        return ()
    declared = json.dumps({name: {"levels": levels}}, ensure_ascii=False)
    raise InputError(
        f"The feature '{name}' holds the categories {listing(levels)}. If they have an order, set "
        f"data.domains to {declared}, with the lowest first. Unordered categories cannot be a "
        "feature: make a yes/no column of each one that matters or, if a subject's never changes, "
        "make it a covariate."
    )


def read_cells(column: Column, coding: Coding) -> tuple[Floats, Sides]:
    """[N] the numbers, and on which side of each the truth lies if it is a limit."""
    if coding.levels:
        codes = read_known(column, coding.levels, f"is not a level of '{column.name}'")
        return as_floats(codes), np.zeros(len(codes), dtype=np.int8)
    values, sides = read_limits(column)
    if not column.table.has(coding.flag):
        return values, sides
    flags = column.table.column(str(coding.flag), "the flag of limits")
    return values, np.where(sides, sides, _read_flags(flags, values) * ~np.isnan(values))


def _read_flags(column: Column, values: Floats) -> Sides:
    found = read_categories(column, labelled=False)
    keys = [key_of(level).replace("−", "-") for level in found.levels]
    sides = np.array([*(_FLAGS.get(key, 0) for key in keys), 0], dtype=np.int8)[found.codes]
    doubts = []
    if unknown := [key for key in keys if key not in (*_FLAGS, *_UNFLAGGED)]:
        doubts.append(f"Rows with {listing(unknown)} in it count as measured.")
    measured, above = (values[(sides == side) & ~np.isnan(values)] for side in (0, 1))
    if len(measured) and len(above) and np.median(above) < np.quantile(measured, 0.1):
        doubts.append("Yet the rows that it marks as above a limit have the lowest values.")
    if doubts:
        rule = f"In '{column.name}', -1 or < means below a limit, and 1 or > above one."
        warnings.warn(" ".join([rule, *doubts]), PanelWarning, stacklevel=2)
    return sides
