"""The features in a table's rows, in either layout: numbers, ordered levels and limits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.config.data import DomainOptions
from pfm_lightning.console import as_argument
from pfm_lightning.data.axis import instants
from pfm_lightning.data.categories import in_sequence, indicator
from pfm_lightning.data.domains import level_numbers
from pfm_lightning.data.schema import Coding
from pfm_lightning.errors import InputError
from pfm_lightning.ingest.rows import Rows, is_measurement_layout
from pfm_lightning.io.categories import (
    Level,
    as_floats,
    as_level,
    check_case,
    key_of,
    labels_in_order,
    read_categories,
    read_known,
)
from pfm_lightning.io.names import counted, listing, matches
from pfm_lightning.io.numbers import is_number, numeric_share, read_limits
from pfm_lightning.io.table import Column, Table

Sides = NDArray[np.int8]

_ANSWERS = dict.fromkeys(("no", "none", "never", "absent", "negative", "neg", "off"), 0)
_ANSWERS |= dict.fromkeys(("yes", "ever", "present", "positive", "pos", "on", "abnormal"), 1)
# YAML reads these words as truth values, in a list of levels too.
_YAML_TRUTHS = {False: ("no", "off"), True: ("yes", "on")}
_MOST_CATEGORIES = 12


@dataclass(frozen=True)
class Measurements:
    """The features `names` in N `rows`: [N, p] `values`, and the column that each was read from.

    `sides` [N, p] marks the limits. With one row a measurement, `measured` is [N] the feature that
    each row holds.
    """

    rows: Rows
    names: list[str]
    values: Floats
    sides: Sides
    columns: list[Column]
    measured: Ints | None = None

    def in_sequence(self, categories: Mapping[str, Sequence[Level]]) -> "Measurements":
        """With yes/no features in place of the unordered ones, which hold their codes."""
        names: list[str] = []
        places: list[int] = []
        values = []
        for place, (name, cells) in enumerate(zip(self.names, self.values.T, strict=True)):
            levels = categories.get(name)
            answers = [indicator(name, level) for level in levels[:-1]] if levels else [name]
            names, places = names + answers, places + [place] * len(answers)
            values.append(in_sequence(cells, len(levels)) if levels else cells[:, None])
        if len(set(names)) < len(names):
            raise InputError(f"Two of {listing(names)} would have one name. Rename a feature.")
        columns, sides = [self.columns[place] for place in places], self.sides[:, places]
        return Measurements(self.rows, names, np.hstack(values), sides, columns, self.measured)

    @property
    def filled(self) -> Mask:
        """[N] the rows that hold a value."""
        return np.isfinite(self.values).sum(axis=1) > 0

    def without(self, unused: Mask, reason: str | None = None) -> "Measurements":
        """As `Rows.without`."""
        rows, measured = self.rows.without(unused, reason), self.measured
        values, sides = self.values[~unused], self.sides[~unused]
        measured = None if measured is None else measured[~unused]
        return Measurements(rows, self.names, values, sides, self.columns, measured)

    def only(self, names: Sequence[str]) -> "Measurements":
        """Some of the features, in the same rows."""
        places = [self.names.index(name) for name in names]
        values, sides = self.values[:, places], self.sides[:, places]
        columns = [self.columns[place] for place in places]
        return Measurements(self.rows, [*names], values, sides, columns, self.measured)


def _feature_of_rows(table: Table, features: Sequence[str]) -> Ints:
    """[N] with one row a measurement, the position of each row's feature, or -1."""
    names = read_categories(table.column(table.options.name_column, "the feature names"))
    found = (matches(n, features) or matches(str(n).rstrip("."), features) for n in names.levels)
    return names.by_row([next(iter(places), -1) for places in found], -1)


def without_others_values(rows: Rows, features: Sequence[str]) -> Rows:
    """Rows of other features lend a subject their covariates, unless each feature has its own."""
    table, options = rows.table, rows.table.options
    if not (
        is_measurement_layout(table) and (other := _feature_of_rows(table, features) < 0).any()
    ):
        return rows
    for name in filter(table.has, [*options.subject_columns, *options.varying_covariates]):
        keys = [rows.owners, *[instants(rows.stamps)] * (name in options.varying_covariates)]
        codes = pd.Series(as_floats(read_categories(table.column(name)).codes))
        in_all, in_ours = (cells.groupby(keys).nunique() for cells in (codes, codes.mask(other)))
        if (in_all > in_ours.clip(lower=1)).any():
            table = table.blanked(name, other)
    return replace(rows, table=table)


def read_measurements(rows: Rows, names: list[str], codings: Mapping[str, Coding]) -> Measurements:
    """The values of the features `names`, in the rows that hold them."""
    levels, options = [codings.get(name, Coding()).levels for name in names], rows.table.options
    if not is_measurement_layout(rows.table):
        columns = [rows.table.column(name, "a feature") for name in names]
        values, sides = map(np.column_stack, zip(*map(_read_cells, columns, levels), strict=True))
        return Measurements(rows, names, values, sides, columns)
    measured = _feature_of_rows(rows.table, names)
    rows = rows.without(measured < 0, f"whose '{options.name_column}' is not one of the features")
    measured = measured[measured >= 0]
    column = rows.table.column(options.value_column, "the values")
    values = np.full((len(measured), len(names)), np.nan)
    sides = np.zeros(values.shape, dtype=np.int8)
    # Features that are written alike are read together, since they share a decimal mark.
    coded = [name if matches(name, [*options.missing_by_column]) else None for name in names]
    kinds = list(zip(levels, coded, strict=True))
    for kind in dict.fromkeys(kinds):
        alike = np.flatnonzero(np.array([other == kind for other in kinds])[measured])
        cells, part = (alike, measured[alike]), rows.table.take(alike).column(column.name)
        values[cells], sides[cells] = _read_cells(replace(part, feature=kind[1]), kind[0])
    return Measurements(rows, names, values, sides, [column] * len(names), measured)


def _read_cells(column: Column, levels: Sequence[Level]) -> tuple[Floats, Sides]:
    """[N] the numbers, and on which side of each the truth lies if it is a limit."""
    if not levels:
        return read_limits(column)
    codes = read_known(column, levels, f"is not a level of '{column.name}'")
    return as_floats(codes), np.zeros(len(codes), dtype=np.int8)


def fit_codings(
    table: Table, names: list[str], declared: Mapping[str, DomainOptions]
) -> tuple[dict[str, Coding], dict[str, tuple[Level, ...]]]:
    """By name, how the features that are not plain numbers are written; and any categories."""
    unordered = {name: _categories(table, name, declared.get(name)) for name in names}
    unordered = {name: levels for name, levels in unordered.items() if levels}
    codings = {n: _coding(table, n, declared.get(n)) for n in names if n not in unordered}
    return {name: coding for name, coding in codings.items() if coding != Coding()}, unordered


def with_categories(
    codings: Mapping[str, Coding], categories: Mapping[str, tuple[Level, ...]]
) -> dict[str, Coding]:
    """Categories are read as levels are."""
    return {**codings, **{name: Coding(levels) for name, levels in categories.items()}}


def _categories(table: Table, name: str, stated: DomainOptions | None) -> tuple[Level, ...]:
    """Those that occur: as they are declared or, of more than two words, from the rarest on."""
    shared = is_measurement_layout(table)
    if (stated.categories is None) if stated else shared:
        return ()
    if shared:
        table = table.take(_feature_of_rows(table, [name]) == 0)
    column = table.column(table.options.value_column if shared else name, "a feature")
    found = read_categories(column)
    if stated is None:
        if (
            numeric_share(column) != 0
            or len({str(x).lower() for x in found.levels}) <= 2
            or _has_order(column)
        ):
            return ()
        check_case(column)
        counts = np.bincount(found.codes[found.codes >= 0], minlength=len(found.levels))
        levels = [found.levels[k] for k in np.argsort(counts, kind="stable") if counts[k]]
    else:
        levels = [_as_written(as_level(level), found.levels) for level in stated.categories or ()]
        if replace(stated, categories=None) != DomainOptions() or len({*map(key_of, levels)}) < len(
            levels
        ):
            raise InputError(
                f"data.domains must list different categories for '{name}', and no more."
            )
        codes = read_known(column, levels, f"is not a category of '{name}'")
        levels = [level for k, level in enumerate(levels) if (codes == k).any()]
    if not 2 <= len(levels) <= _MOST_CATEGORIES:
        raise InputError(
            f"The feature '{name}' takes {counted(len(levels), 'value')}, and categories must be 2 "
            f"to {_MOST_CATEGORIES}. Merge rare ones, or leave it out of data.features."
        )
    return tuple(levels)


def _has_order(column: Column) -> bool:
    named, others = labels_in_order(column)
    ordered = isinstance(column.cells.dtype, pd.CategoricalDtype) and column.cells.cat.ordered
    return bool(ordered or (len(named) > 1 and not others))


def _coding(table: Table, name: str, stated: DomainOptions | None) -> Coding:
    """Words need not be declared, if the feature has a column to itself."""
    shared = is_measurement_layout(table)
    column = table.column(table.options.value_column if shared else name, "a feature")
    if stated is not None and stated.levels is not None:
        numbers = not any(isinstance(level, str | bool) for level in stated.levels)
        if level_numbers(name, stated) == stated.levels and numbers:
            return Coding()
        found = read_categories(column).levels
        return Coding(tuple(_as_written(as_level(level), found) for level in stated.levels))
    if shared or (stated is not None and (stated.states_range or stated.monotone is None)):
        return Coding(flag=stated.censored if stated else None)
    named, others = labels_in_order(column)
    if len(named) > 1 and not others:
        return Coding(tuple(named))
    return Coding(_evident_levels(name, column) if numeric_share(column) == 0 else ())


def _as_written(level: Level, found: list[Level]) -> Level:
    words = _YAML_TRUTHS[level] if isinstance(level, bool) else ()
    return next((other for other in found if str(other).lower() in words), level)


def _evident_levels(name: str, column: Column) -> tuple[Level, ...]:
    """Those of an ordered categorical, or two words, with the one for "no" first."""
    if isinstance(column.cells.dtype, pd.CategoricalDtype) and column.cells.cat.ordered:
        return tuple(map(as_level, column.cells.cat.categories))
    levels = read_categories(column).levels
    spellings = {str(level).lower(): level for level in levels}
    if len(spellings) == 2 and spellings.keys() & {*_ANSWERS, "y"}:
        levels = list(spellings.values())
    if len(levels) == 2 and not any(is_number(str(level)) for level in levels):
        return _no_and_yes(name, levels)
    return ()


def _no_and_yes(name: str, levels: list[Level]) -> tuple[Level, ...]:
    words = [str(level).lower() for level in levels]
    # Alone, either letter may stand for anything.
    answers = {"n": 0, "y": 1} if set(words) == {"n", "y"} else _ANSWERS
    first, second = (answers.get(word, 0.5) for word in words)
    if first != second:
        return tuple(levels if first < second else levels[::-1])
    readings = (
        f"If it is '{order[1]}', give --data.domains {as_argument({name: {'levels': order}})}"
        for order in (levels, levels[::-1])
    )
    problem = f"The feature '{name}' is {' or '.join(map(str, levels))}. Which is the yes, or 1?"
    raise InputError("\n".join([problem, *readings]))
