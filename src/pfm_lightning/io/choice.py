"""The rows that data.where keeps."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pfm_lightning.arrays import Mask
from pfm_lightning.config.data import DataOptions
from pfm_lightning.console import as_argument
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.io.categories import Level, find_level, key_of, read_categories
from pfm_lightning.io.names import listing, matches
from pfm_lightning.io.numbers import EMPTY, plain_numbers
from pfm_lightning.io.table import Column, Table


def is_among(levels: Sequence[Level], values: Sequence[Level]) -> Mask:
    """Which of a column's `levels` the user's `values` name. 1, 1.0 and "01" are one number."""

    def number(value: Level) -> float:
        found = plain_numbers([key_of(value).replace(",", ".")], ".")
        # Long ids would share a float.
        return np.nan if found is None or abs(found[0]) >= 2**53 else found[0]

    named, numbers = np.zeros(len(levels), dtype=bool), None
    for value in values:
        if (place := find_level(value, levels)) >= 0:
            named[place] = True
        else:
            numbers = np.array([*map(number, levels)]) if numbers is None else numbers
            named |= numbers == number(value)
    return named


def holds(column: Column, values: Sequence[str]) -> Mask:
    """[N] where a cell is one of `values`, by its code or its label. "" is an empty cell."""
    found = np.zeros(len(column.cells), dtype=bool)
    empty = not EMPTY.isdisjoint(value.lower() for value in values)
    for labelled in {False, bool(column.value_labels)}:
        distinct = read_categories(column, labelled)
        found |= np.append(is_among(distinct.levels, values), empty)[distinct.codes]
    return found


def failures(table: Table) -> dict[str, Mask]:
    """[N] the rows that each column of data.where rules out, if the table has that column."""
    return {
        name: ~holds(table.column(name, "data.where"), values)
        for name, values in table.options.choices.items()
        if table.has(name)
    }


def chosen(table: Table) -> Mask:
    """[N] the rows that none does."""
    return ~np.any([np.zeros(len(table), dtype=bool), *failures(table).values()], axis=0)


def check_choice(table: Table) -> None:
    """Refuse a choice that keeps no row, and warn of a value that is in neither table."""
    for name, values in table.options.choices.items():
        column, elsewhere = table.column(name, "data.where"), table.origin.get("chosen", {})
        absent = [value for value in values if not holds(column, [value]).any()]
        found = read_categories(column)
        levels = [*found.levels, *["empty"] * int(-1 in found.codes)]
        has = f"'{name}' has the values {listing(levels)}"
        if len(absent) == len(values):
            raise InputError(
                f"data.where keeps no row of {table.name}, whose {has}. Give some of those; null "
                "is an empty cell."
            )
        if absent := [value for value in absent if value and value not in elsewhere.get(name, ())]:
            message = f"data.where names {listing(absent)}, which no row has. {has}."
            warnings.warn(message, PanelWarning, stacklevel=3)


def where_flag(options: DataOptions, further: Mapping[str, Sequence[Any]]) -> str:
    """data.where as it would be typed, with `further` columns in it."""
    kept = {name: values for name, values in options.where.items() if not matches(name, [*further])}
    added = {
        name: values[0] if len(values) == 1 else list(values) for name, values in further.items()
    }
    return f"--data.where {as_argument(kept | added)}"
