"""The rows of a table that are used, with their subjects and times."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.axis import as_stamps
from pfm_lightning.errors import InputError
from pfm_lightning.io.categories import level_array, read_categories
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

    def without(self, unused: Mask, reason: str) -> "Rows":
        """The other rows. A subject with none left goes too."""
        if not unused.any():
            return self
        present, owners = np.unique(self.owners[~unused], return_inverse=True)
        return replace(
            self,
            table=self.table.take(~unused),
            positions=self.positions[~unused],
            ids=self.ids[present],
            owners=owners,
            stamps=self.stamps[~unused],
            set_aside=self.set_aside
            + _set_aside(self.table, unused, reason, len(self.ids) - len(present)),
        )

    def within(self, earlier: "Rows") -> tuple[Ints, Ints]:
        """Where these rows, and their subjects, are in the `earlier` ones they were taken from."""
        kept = np.searchsorted(earlier.positions, self.positions)
        return kept, np.unique(earlier.owners[kept])

    def per_subject(self, column: Column, values: Floats, remedy: str) -> Floats:
        """[n] the one value that each subject's filled cells have; NaN if none is filled."""
        filled = np.flatnonzero(~np.isnan(values))
        owners, first = np.unique(self.owners[filled], return_index=True)
        result = np.full(len(self.ids), np.nan)
        result[owners] = values[filled[first]]
        changed = filled[values[filled] != result[self.owners[filled]]]
        if len(changed):
            owner = self.owners[changed[0]]
            earlier = filled[first[np.searchsorted(owners, owner)]]
            if is_measurement_layout(self.table):
                names = self.table.column(str(self.table.options.name_column), "names").cells
                if names.iloc[earlier] != names.iloc[changed[0]]:
                    remedy += _BY_PARAMETER
            if not self.table.options.subject_within:
                remedy += " If ids start again at each site, name that in data.subject_within."
            raise column.error(
                changed[0],
                f"differs from '{shorten(column.cells.iloc[earlier])}' in "
                f"{self.table.rows([earlier])}, for the same subject "
                f"'{shorten(self.ids[owner])}'. {remedy}",
            )
        return result


def chosen_rows(table: Table) -> tuple[Ints, tuple[SetAside, ...]]:
    """The positions of the rows that data.where keeps, and the others by their first failure."""
    kept = np.ones(len(table), dtype=bool)
    set_aside: list[SetAside] = []
    for name, failed in failures(table).items():
        wanted = " or ".join(shorten(own) or "empty" for own in table.options.choices[name])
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


def timed_rows(table: Table, subject: str | None, time: str, day_first: bool | None) -> Rows:
    """`read_rows`, whatever data.where says."""
    positions = np.arange(len(table))
    ids, owners = positions, positions
    totals = np.zeros(len(table), dtype=bool)
    if subject is not None:
        found = read_categories(table.column(subject, "the subject"))
        ids, owners = level_array(found.levels), found.codes
        named = [i for i, level in enumerate(found.levels) if str(level).lower() in _TOTALS]
        totals = np.isin(owners, [i for i in named if (owners == i).sum() == 1])
    cells = table.column(time, "the time").cells
    # Files joined end to end repeat their header.
    repeated = np.zeros(len(table), dtype=bool)
    if cells.dtype.kind in "OU":
        repeated = cells.astype(object).isin([cells.name]).to_numpy(dtype=bool)
    if subject is not None:
        _refuse_merged_ids(table, owners, (cells.notna() & (cells.astype(object) != "")).to_numpy())
    set_aside = _set_aside(table, repeated, "repeating the header")
    set_aside += _set_aside(table, totals, "summing up the others")
    set_aside += _set_aside(table, (owners < 0) & ~repeated, f"with no '{subject}'")
    positions = positions[(owners >= 0) & ~repeated & ~totals]
    if set_aside:
        table = table.take(positions)
    times, day_first = read_times(table.column(time, "the time"), day_first)
    untimed = times.isna().to_numpy()
    if untimed.any():
        table, given = _inherit(table, owners[positions], untimed)
        only = f", read only for {listing(given)}" * bool(given)
        set_aside += _set_aside(table, untimed, f"with no '{time}'{only}")
        table, positions = table.take(~untimed), positions[~untimed]
    present, owners = np.unique(owners[positions], return_inverse=True)
    stamps = as_stamps(times[~untimed])
    return Rows(table, positions, ids[present], owners, stamps, day_first, set_aside)


def _refuse_merged_ids(table: Table, owners: Ints, timed: Mask) -> None:
    named, unnamed = owners[timed & (owners >= 0)], timed & (owners < 0)
    if len(named) > 1 and 2 * unnamed.sum() > len(named) == len(np.unique(named)):
        raise InputError(
            f"In {table.name}, each id stands in one row only, and {table.rows(unnamed)} have "
            "none, as when a sheet's id cells are merged. Fill each id down to all its visits."
        )


def _inherit(table: Table, owners: Ints, untimed: Mask) -> tuple[Table, list[str]]:
    """Hand what a subject has only in rows without a time, as at enrolment, on to its visits."""
    frame, given = table.frame.copy(deep=False), []
    for name in filter(table.has, table.options.subject_columns):
        column = table.column(name, "a subject's column")
        codes = read_categories(column).codes
        lacking = ~np.isin(owners, owners[(codes >= 0) & ~untimed])
        if not len(donors := np.flatnonzero((codes >= 0) & untimed & lacking)):
            continue
        source = np.full(owners.max() + 1, -1)
        source[owners[donors[::-1]]] = donors[::-1]
        if len(other := donors[codes[donors] != codes[source[owners[donors]]]]):
            earlier = table.rows(source[owners[other[:1]]])
            raise column.error(other[0], f"differs from {earlier} of the same subject. Keep one.")
        chosen = np.where(source[owners] < 0, np.arange(len(owners)), source[owners])
        frame.isetitem(table.position(name, "a subject's column"), column.cells.array.take(chosen))
        given.append(name)
    return replace(table, frame=frame), given


def is_measurement_layout(table: Table) -> bool:
    """Whether the table has one row a measurement."""
    return table.has(table.options.name_column) and table.has(table.options.value_column)
