"""The features in a table's rows, in either layout, and their arrangement as visits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.axis import instants
from pfm_lightning.data.panel import offsets_from
from pfm_lightning.data.schema import Coding
from pfm_lightning.ingest.cells import Sides, read_cells
from pfm_lightning.ingest.limits import check_visit_count
from pfm_lightning.ingest.repeats import visits_of
from pfm_lightning.ingest.rows import Rows, is_measurement_layout
from pfm_lightning.io.categories import as_floats, read_categories
from pfm_lightning.io.names import matches, shorten
from pfm_lightning.io.table import Column, Table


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

    @property
    def filled(self) -> Mask:
        """[N] the rows that hold a value."""
        return np.isfinite(self.values).sum(axis=1) > 0

    def take(self, rows: Mask, features: Sequence[int]) -> "Measurements":
        """Some rows of some features."""
        values, sides = self.values[:, features][rows], self.sides[:, features][rows]
        measured = None if self.measured is None else self.measured[rows]
        return Measurements(values, sides, [self.columns[a] for a in features], measured)


def feature_of_rows(table: Table, features: Sequence[str]) -> Ints:
    """[N] with one row a measurement, the position of each row's feature, or -1."""
    names = read_categories(table.column(str(table.options.name_column), "the feature names"))
    found = (
        matches(own, features) or matches(str(own).rstrip("."), features) for own in names.levels
    )
    known = [next(iter(places), -1) for places in found]
    return np.array([*known, -1])[names.codes]


def without_others_values(rows: Rows, features: Sequence[str]) -> Rows:
    """Rows of other features lend a subject their covariates, unless each feature has its own."""
    table, options = rows.table, rows.table.options
    if (
        not is_measurement_layout(table)
        or not (other := feature_of_rows(table, features) < 0).any()
    ):
        return rows
    for name in filter(table.has, [*options.subject_columns, *options.varying_covariates]):
        keys = [rows.owners, *[instants(rows.stamps)] * (name in options.varying_covariates)]
        codes = pd.Series(as_floats(read_categories(table.column(name, "a covariate")).codes))
        every, own = (cells.groupby(keys).nunique() for cells in (codes, codes.mask(other)))
        if (every > own.clip(lower=1)).any():
            table = table.blanked(name, other)
    return replace(rows, table=table)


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
    measured = feature_of_rows(rows.table, features)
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
    visits = None if measured is None else visits_of(rows, measured, values)
    values, sources = values[order], order[:, None].repeat(values.shape[1], axis=1)
    if visits is not None:
        first, gathered = _gather(visits[order], values)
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


def _gather(visits: Ints, values: Floats) -> tuple[Ints, Ints]:
    """One row of each visit, and each cell's."""
    _, first, visit = np.unique(visits, return_index=True, return_inverse=True)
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
