"""The steps from a table's rows to sorted visits that fitting and all tasks share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.axis import as_stamps, instants
from pfm_lightning.data.panel import offsets_from
from pfm_lightning.data.schema import Coding
from pfm_lightning.errors import InputError
from pfm_lightning.ingest.cells import Sides, read_cells
from pfm_lightning.ingest.limits import check_visit_count
from pfm_lightning.io.categories import level_array, read_categories
from pfm_lightning.io.dates import read_times
from pfm_lightning.io.names import counted, listing, matches, shorten
from pfm_lightning.io.table import Column, Table

_TOTALS = ("total", "totals", "grand total", "mean", "average")


@dataclass(frozen=True)
class SetAside:
    """Rows that are not used for one reason; `rows` are their numbers or index labels."""

    reason: str
    rows: pd.Index
    shown: str

    def __str__(self) -> str:
        return f"{counted(len(self.rows), 'row')} {self.reason} ({self.shown})"


def _set_aside(table: Table, unused: Mask, reason: str) -> tuple[SetAside, ...]:
    if not unused.any():
        return ()
    return (SetAside(reason, table.frame.index[unused], table.rows(unused)),)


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
    """

    table: Table
    positions: Ints
    ids: NDArray[Any]
    owners: Ints
    stamps: NDArray[Any]
    day_first: bool | None
    set_aside: tuple[SetAside, ...]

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
            set_aside=self.set_aside + _set_aside(self.table, unused, reason),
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
            raise column.error(
                changed[0],
                f"differs from '{shorten(column.cells.iloc[earlier])}' in "
                f"{self.table.rows([earlier])}, for the same subject "
                f"'{shorten(self.ids[owner])}'. {remedy}",
            )
        return result


def read_rows(table: Table, subject: str | None, time: str, day_first: bool | None = None) -> Rows:
    """The rows that have a subject and a time. With no `subject`, each row is its own."""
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


@dataclass(frozen=True)
class Measurements:
    """The features of N rows: [N, p] `values`, and the column that each was read from.

    `sides` [N, p] marks the limits. With one row a measurement, `measured` is [N] the feature that
    each row holds.
    """

    values: Floats
    sides: Sides
    columns: list[Column]
    measured: Ints | None = None

    def take(self, rows: Mask, features: Sequence[int]) -> "Measurements":
        """Some rows of some features."""
        values, sides = self.values[:, features][rows], self.sides[:, features][rows]
        measured = None if self.measured is None else self.measured[rows]
        return Measurements(values, sides, [self.columns[a] for a in features], measured)


def is_measurement_layout(table: Table) -> bool:
    """Whether the table has one row a measurement."""
    return table.has(table.options.name_column) and table.has(table.options.value_column)


def read_measurements(
    rows: Rows, features: Sequence[str], codings: Mapping[str, Coding]
) -> tuple[Rows, Measurements]:
    """The values of `features` in either layout, and the rows that hold them."""
    own = [codings.get(name, Coding()) for name in features]
    if not is_measurement_layout(rows.table):
        columns = [rows.table.column(name, "a feature") for name in features]
        values, sides = map(np.column_stack, zip(*map(read_cells, columns, own), strict=True))
        return rows, Measurements(values, sides, columns)
    options = rows.table.options
    names = read_categories(rows.table.column(str(options.name_column), "the feature names"))
    known = [next(iter(matches(level, features)), -1) for level in names.levels]
    measured = np.array([*known, -1])[names.codes]
    rows = rows.without(measured < 0, f"whose '{options.name_column}' is not one of the features")
    measured = measured[measured >= 0]
    column = rows.table.column(str(options.value_column), "the values")
    values = np.full((len(measured), len(features)), np.nan)
    sides = np.zeros(values.shape, dtype=np.int8)
    # Features that are written alike are read together, since they share a decimal mark.
    coded = list(options.missing_by_column)
    kinds = [
        (c, name if matches(name, coded) else None) for c, name in zip(own, features, strict=True)
    ]
    for coding, name in dict.fromkeys(kinds):
        alike = np.flatnonzero(np.array([kind == (coding, name) for kind in kinds])[measured])
        cells, part = (alike, measured[alike]), rows.table.take(alike).column(column.name, "values")
        values[cells], sides[cells] = read_cells(replace(part, feature=name), coding)
    return rows, Measurements(values, sides, [column] * len(features), measured)


@dataclass(frozen=True)
class Visits:
    """Visits in canonical order: [n + 1] `offsets`, [V] a row of each, and [V, p] each cell's."""

    offsets: Ints
    rows: Ints
    sources: Ints


def _sorted_times(rows: Rows) -> tuple[Ints, Ints]:
    """The order by subject and time, and in that order a number for each distinct pair."""
    times = instants(rows.stamps)
    order = np.lexsort((times, rows.owners))
    times, owners = times[order], rows.owners[order]
    new = np.ones(len(order), dtype=bool)
    new[1:] = (times[1:] != times[:-1]) | (owners[1:] != owners[:-1])
    return order, np.cumsum(new) - 1


def arrange(rows: Rows, values: Floats, measured: Ints | None = None) -> Visits:
    """Sort rows by subject, time and values. Measurements of one time become one visit."""
    order, moments = _sorted_times(rows)
    values, sources = values[order], order[:, None].repeat(values.shape[1], axis=1)
    if measured is not None:
        first, gathered = _gather(moments, measured[order], values)
        values, sources = np.take_along_axis(values, gathered, axis=0), order[gathered]
        order, moments = order[first], moments[first]
    tied = np.flatnonzero(np.bincount(moments)[moments] > 1)
    resorted = tied[np.lexsort((*values[tied].T[::-1], moments[tied]))]
    order[tied], sources[tied] = order[resorted], sources[resorted]
    counts = np.bincount(rows.owners[order], minlength=len(rows.ids))
    if len(counts):
        subject = shorten(rows.ids[counts.argmax()])
        check_visit_count(int(counts.max()), f"Subject '{subject}' of {rows.table.name}")
    return Visits(offsets_from(counts), order, sources)


def panel_cells(rows: Rows, cells: Measurements, sources: Ints) -> dict[str, Any]:
    """The fields of a `Panel` that have one entry a cell, taken from the rows `sources` [V, p]."""
    values, sides = (np.take_along_axis(part, sources, 0) for part in (cells.values, cells.sides))
    labels = rows.table.frame.index.to_numpy()[sources]
    return {"values": values, "censoring": sides if sides.any() else None, "rows": labels}


def _gather(moments: Ints, measured: Ints, values: Floats) -> tuple[Ints, Ints]:
    """One row of each visit, and each cell's. A repeated measurement opens a further visit."""
    # Nothing tells which replicates belong together, so pair them in a way that ignores row order.
    order = np.lexsort((np.fmax.reduce(values, axis=1, initial=-np.inf), measured, moments))
    replicate = np.empty(len(order), dtype=np.int64)
    replicate[order] = pd.Series(order).groupby([moments[order], measured[order]]).cumcount()
    keys = moments * (replicate.max(initial=0) + 1) + replicate
    _, first, visit = np.unique(keys, return_index=True, return_inverse=True)
    gathered = first[:, None].repeat(values.shape[1], axis=1)
    row, feature = np.nonzero(~np.isnan(values))
    gathered[visit[row], feature] = row
    return first, gathered


def arrange_times(rows: Rows) -> Visits:
    """The visits of a table whose values do not matter."""
    measured = None
    if is_measurement_layout(rows.table):
        name_column = str(rows.table.options.name_column)
        measured = read_categories(rows.table.column(name_column, "the feature names")).codes
    return arrange(rows, np.empty((len(rows.owners), 0)), measured)
