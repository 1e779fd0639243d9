"""The rows of a table that are used, with their subjects and times."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.axis import as_stamps
from pfm_lightning.errors import InputError
from pfm_lightning.io.categories import Categories, as_floats, level_array, read_categories
from pfm_lightning.io.choice import failures
from pfm_lightning.io.dates import read_times
from pfm_lightning.io.names import counted, listing, shorten
from pfm_lightning.io.table import Column, Table

_TOTALS = ("total", "totals", "grand total", "mean", "average")
_BY_PARAMETER = (
    " These rows are of two features. If each has a value of its own, as of a baseline, name one "
    "in data.features, or give each feature's value a column."
)


@dataclass(frozen=True)
class SetAside:
    """Rows that are not used for one reason; `rows` are their numbers or index labels."""

    reason: str
    rows: pd.Index
    shown: str
    subjects: int = 0

    def __str__(self) -> str:
        gone = f", and with them {counted(self.subjects, 'whole subject')}" * bool(self.subjects)
        return f"{counted(len(self.rows), 'row')} {self.reason} ({self.shown}){gone}"


def _set_aside(table: Table, unused: Mask, reason: str, subjects: int = 0) -> tuple[SetAside, ...]:
    if not unused.any():
        return ()
    return (SetAside(reason, table.frame.index[unused], table.rows(unused), subjects),)


@dataclass(frozen=True)
class Rows:
    """The N usable rows of a table, in its own order.

    Attributes:
        table: These rows.
        positions: [N] where they were in the whole table.
        ids: [n] sorted subject ids.
        owners: [N] positions in `ids`.
        stamps: [N] the times as given.
        day_first: Whether written dates have the day first, if known.
        set_aside: The other rows.
        whole: The table before data.where, if that has ruled out any.
    """

    table: Table
    positions: Ints
    ids: NDArray[Any]
    owners: Ints
    stamps: NDArray[Any]
    day_first: bool | None
    set_aside: tuple[SetAside, ...]
    whole: Table | None = None

    def without(self, unused: Mask, reason: str | None = None) -> "Rows":
        """The other rows. A subject with none left goes too. With a `reason`, it is recorded."""
        if not unused.any():
            return self
        present, owners = np.unique(self.owners[~unused], return_inverse=True)
        gone = (
            _set_aside(self.table, unused, reason, len(self.ids) - len(present)) if reason else ()
        )
        return replace(
            self,
            table=self.table.take(~unused),
            positions=self.positions[~unused],
            ids=self.ids[present],
            owners=owners,
            stamps=self.stamps[~unused],
            set_aside=self.set_aside + gone,
        )

    def within(self, earlier: "Rows") -> Ints:
        """Where these rows are in the `earlier` ones that they were taken from."""
        return np.searchsorted(earlier.positions, self.positions)

    def of_subjects_in(self, part: "Rows") -> "Rows":
        """All rows of the subjects who have one in a `part` of these."""
        return self.without(~np.isin(self.owners, self.owners[part.within(self)]))

    def first_filled(self, column: Column, values: Floats, remedy: str) -> Ints:
        """[n] each subject's first row with one of the `values`, or -1. Its others must agree."""
        filled, first = np.flatnonzero(~np.isnan(values)), np.full(len(self.ids), -1)
        owners, places = np.unique(self.owners[filled], return_index=True)
        first[owners] = filled[places]
        if not len(changed := filled[values[filled] != values[first[self.owners[filled]]]]):
            return first
        owner, options = self.owners[changed[0]], self.table.options
        if is_measurement_layout(self.table):
            names = self.table.column(options.name_column).cells
            remedy += _BY_PARAMETER * (names.iloc[first[owner]] != names.iloc[changed[0]])
        if not options.subject_within:
            remedy += " If ids start again at each site, name that in data.subject_within."
        raise column.error(
            changed[0],
            f"differs from '{shorten(column.cells.iloc[first[owner]])}' in "
            f"{self.table.rows([first[owner]])}, for the same subject "
            f"'{shorten(self.ids[owner])}'. {remedy}",
        )

    def per_subject(self, column: Column, values: Floats, remedy: str) -> Floats:
        """[n] the one value that each subject's filled cells have; NaN if none is filled."""
        return np.append(values, np.nan)[self.first_filled(column, values, remedy)]

    def categories(self, column: Column, remedy: str) -> Categories:
        """A column that has one level a subject, with [n] codes."""
        found = read_categories(column)
        first = self.first_filled(column, as_floats(found.codes), remedy)
        return Categories(found.levels, np.append(found.codes, -1)[first])


def chosen_rows(table: Table) -> tuple[Ints, tuple[SetAside, ...]]:
    """The positions of the rows that data.where keeps, and the others by their first failure."""
    kept = np.ones(len(table), dtype=bool)
    set_aside: list[SetAside] = []
    for name, failed in failures(table).items():
        wanted = " or ".join(shorten(value) or "empty" for value in table.options.choices[name])
        set_aside += _set_aside(table, failed & kept, f"whose '{name}' is not {wanted}")
        kept &= ~failed
    return np.flatnonzero(kept), tuple(set_aside)


def read_rows(table: Table, subject: str | None, time: str, day_first: bool | None = None) -> Rows:
    """The chosen rows that have a subject and a time. With no `subject`, each row is its own."""
    kept, unchosen = chosen_rows(table)
    if not unchosen:
        return timed_rows(table, subject, time, day_first)
    rows = timed_rows(table.take(kept), subject, time, day_first)
    ids, set_aside = kept[rows.ids] if subject is None else rows.ids, unchosen + rows.set_aside
    return replace(rows, positions=kept[rows.positions], ids=ids, set_aside=set_aside, whole=table)


def subject_rows(table: Table, subject: str | None, time: str | None = None) -> Rows:
    """The rows that have a subject, whatever data.where says. Their times are not read."""
    ids = owners = positions = np.arange(len(table))
    totals = repeated = np.zeros(len(table), dtype=bool)
    if subject is not None:
        found = read_categories(table.column(subject, "the subject"))
        ids, owners = level_array(found.levels), found.codes
        if ids.dtype == object:
            named = np.flatnonzero(pd.Index(ids).astype(str).str.lower().isin(_TOTALS))
            totals = np.isin(owners, [i for i in named if (owners == i).sum() == 1])
    if time or subject:
        # Files joined end to end repeat their header.
        cells = table.column(time or subject, "the time").cells
        if cells.dtype.kind in "OU":
            repeated = cells.astype(object).isin([cells.name]).to_numpy(dtype=bool)
        if (owners < 0).any():
            _refuse_merged_ids(
                table, owners, (cells.notna() & (cells.astype(object) != "")).to_numpy()
            )
    set_aside = _set_aside(table, repeated, "repeating the header")
    set_aside += _set_aside(table, totals, "summing up the others")
    set_aside += _set_aside(table, (owners < 0) & ~repeated, f"with no '{subject}'")
    rows = Rows(table, positions, ids, owners, positions, None, set_aside)
    return rows.without((owners < 0) | repeated | totals)


def timed_rows(table: Table, subject: str | None, time: str, day_first: bool | None) -> Rows:
    """Those of the `subject_rows` that have a time."""
    rows = subject_rows(table, subject, time)
    times, day_first = read_times(rows.table.column(time, "the time"), day_first)
    if (untimed := times.isna().to_numpy()).any():
        table, given = _inherit(rows, untimed)
        only = f", read only for {listing(given)}" * bool(given)
        set_aside = rows.set_aside + _set_aside(table, untimed, f"with no '{time}'{only}")
        rows = replace(rows, table=table, set_aside=set_aside).without(untimed)
    return replace(rows, stamps=as_stamps(times[~untimed]), day_first=day_first)


def _refuse_merged_ids(table: Table, owners: Ints, timed: Mask) -> None:
    named, unnamed = owners[timed & (owners >= 0)], timed & (owners < 0)
    if len(named) > 1 and 2 * unnamed.sum() > len(named) == len(np.unique(named)):
        raise InputError(
            f"In {table.name}, each id stands in one row only, and {table.rows(unnamed)} have "
            "none, as when a sheet's id cells are merged. Fill each id down to all its visits."
        )


def _inherit(rows: Rows, untimed: Mask) -> tuple[Table, list[str]]:
    """Hand what a subject has only in rows without a time, as at enrolment, on to its visits."""
    table, owners, given = rows.table, rows.owners, []
    for name in filter(table.has, table.options.subject_columns):
        codes = read_categories(column := table.column(name)).codes
        lacking = ~np.isin(owners, owners[(codes >= 0) & ~untimed])
        donors = rows.first_filled(column, as_floats(np.where(lacking, codes, -1)), "Keep one.")
        if (donors >= 0).any():
            sources = np.where(donors[owners] < 0, np.arange(len(owners)), donors[owners])
            table = table.with_cells(name, column.cells.array.take(sources))
            given.append(name)
    return table, given


def is_measurement_layout(table: Table) -> bool:
    """Whether the table has one row a measurement."""
    return table.has(table.options.name_column) and table.has(table.options.value_column)
