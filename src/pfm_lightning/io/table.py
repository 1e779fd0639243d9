"""Columns found by name, and messages that name file, row and column."""

import difflib
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.config.data import DataOptions
from pfm_lightning.errors import InputError
from pfm_lightning.io.names import listing, matches, shorten

# The key in `DataFrame.attrs` of what is known of a file: its `name`, `separator` and evident
# `decimals`; whether its numbers are expected to be `mostly_whole`; by column, its value `labels`
# and the file that it was `joined` from, with its `chosen` values; `notes` for the account; and
# whether it is an `argument`.
ORIGIN = "pfm_origin"
_CODE = re.compile(r"[+-]?\d+(?:[.,]\d*)?")


@dataclass(frozen=True)
class Table:
    """A result of `read_table`, with the options by which its cells are read."""

    frame: pd.DataFrame
    options: DataOptions

    def __len__(self) -> int:
        return len(self.frame)

    @cached_property
    def origin(self) -> dict[str, Any]:
        return self.frame.attrs.get(ORIGIN, {})

    @property
    def name(self) -> str:
        return self.origin.get("name", "the table")

    @cached_property
    def headers(self) -> list[str]:
        return list(self.frame.columns)

    def has(self, name: str | None) -> bool:
        return name is not None and bool(matches(name, self.headers))

    def position(self, name: str | None, role: str) -> int:
        """Where the column is. `role` says what it is needed as."""
        found = matches(name, self.headers)
        if not found:
            close = difflib.get_close_matches(str(name), self.headers, n=1)
            hint = f" Did you mean '{close[0]}'?" if close else ""
            raise InputError(
                f"There is no column '{name}' ({role}) in {self.name}.{hint} "
                f"Its columns are: {listing(self.headers, 40)}."
            )
        if len(found) > 1:
            raise InputError(
                f"Columns {listing([i + 1 for i in found])} of {self.name} are all named "
                f"'{name}'. Rename or remove all but one."
            )
        return found[0]

    def column(self, name: str | None, role: str = "a column") -> "Column":
        return Column(self, str(name), self.frame.iloc[:, self.position(name, role)])

    def take(self, rows: NDArray[Any]) -> "Table":
        """The rows at the given positions, or where a mask holds."""
        return replace(self, frame=self.frame.iloc[rows])

    def with_cells(self, name: str, cells: Any) -> "Table":
        """With an array of other cells in one column."""
        frame = self.frame.copy(deep=False)
        frame.isetitem(self.position(name, "a column"), cells)
        return replace(self, frame=frame)

    def blanked(self, name: str, rows: NDArray[np.bool_]) -> "Table":
        """With these `rows` of one column empty."""
        return self.with_cells(name, self.column(name).cells.mask(rows).array)

    def rows(self, positions: Any) -> str:
        """`row 3` or `rows 3, 8`: numbers in a file, index labels in a DataFrame."""
        labels = self.frame.index[positions]
        return f"row{'s' * (len(labels) > 1)} {listing(labels, 10)}"


@dataclass(frozen=True)
class Column:
    """The cells of one column, under the name that the user knows it by.

    With one row a measurement, `feature` may say whose values these are.
    """

    table: Table
    name: str
    cells: pd.Series
    feature: str | None = None

    @property
    def value_labels(self) -> dict[Any, str]:
        """What a Stata or SPSS file calls the codes in these cells."""
        return self.table.origin.get("labels", {}).get(self.cells.name, {})

    @property
    def missing(self) -> list[str]:
        """The user's spellings of an empty cell. A number for all columns spares ids and times."""
        options = self.table.options
        if by_column := options.missing_by_column:
            names = list(filter(None, (self.name, self.feature)))
            return [code for key in by_column if matches(key, names) for code in by_column[key]]
        spared = list(filter(None, (options.subject, options.time, options.event_time)))
        codes = map(str, options.missing)
        return [c for c in codes if not (matches(self.name, spared) and _CODE.fullmatch(c.strip()))]

    def describe(self, position: Any, problem: str) -> str:
        """A message about one cell. `problem` continues a sentence that starts with its value."""
        row = self.table.rows([int(position)])
        value, name = self.cells.iloc[int(position)], self.table.name
        if joined := self.table.origin.get("joined", {}).get(self.cells.name):
            subject = self.table.column(self.table.options.subject, "the subject")
            name, row = joined, f"subject {shorten(subject.cells.iloc[int(position)])}"
        shown = "an empty cell" if pd.isna(value) is True or str(value) == "" else None
        return f"In {name}, {row}, column '{self.name}': {shown or repr(shorten(value))} {problem}"

    def error(self, position: Any, problem: str) -> InputError:
        return InputError(self.describe(position, problem))


def given_column(values: Any, name: str, origin: str, options: DataOptions) -> Column:
    """Values passed as an argument, as a column whose rows count from 1."""
    frame = pd.DataFrame({name: pd.Series(values).reset_index(drop=True)})
    frame.index += 1
    frame.attrs[ORIGIN] = {"name": origin, "argument": True}
    return Column(Table(frame, options), name, frame[name])


def annotated(frame: pd.DataFrame, like: pd.DataFrame, note: str, **more: Any) -> pd.DataFrame:
    """`frame`, with the origin of the one it was made from, and a `note` on how."""
    origin = like.attrs.get(ORIGIN, {})
    frame.attrs = {ORIGIN: {**origin, "notes": (*origin.get("notes", ()), note), **more}}
    return frame
