"""Signs, in the columns of CDISC, NONMEM and OMOP tables, of rows that are no plain measurements.

A column that has a role, or is named in data.where, has had the user's thought and is left alone.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.errors import InputError
from pfm_lightning.ingest.measurements import Measurements
from pfm_lightning.io.categories import Level, as_level, read_categories
from pfm_lightning.io.choice import where_flag
from pfm_lightning.io.names import counted, fold, listing, matches, named_columns
from pfm_lightning.io.numbers import plain_numbers
from pfm_lightning.io.table import Column, Table

DV, BLQ = "l?n?dv", "blq|bql|blo[qd]|blloq"
_DERIVATIONS = re.compile(r".*(?:ocf|polat|imput).*|average|m(?:ax|in)imum|lov|endpoint|[bw]c")
# By the column of values: those that name its parameter, and those that give its unit.
_COMPANIONS = {
    r"aval|chg|pchg": (r"paramcd", r"avalu"),
    r"(\w\w)stres[nc]": (r"\1testcd", r"\1stresu"),
    r"(\w\w)orres": (r"\1testcd", r"\1orresu"),
    r"value as number": (
        r"(?:measurement|observation) concept id",
        r"unit (?:concept id|source value)",
    ),
    DV: (r"dvid|cmt|ytype", r"dvu"),
    r"valuenum": (r"itemid", r"valueuom"),
}
# Under a name of no standard, two units must also differ by this factor in their median values.
_OTHER_SCALE = 1.5


class _Finding(NamedTuple):
    """`keep` has the values of the column's plain rows, if data.where can tell those apart."""

    column: Column
    problem: str
    keep: Sequence[Level | None]
    instead: str = ""


def check_rows_are_plain(cells: Measurements, training: bool) -> None:
    """Refuse such rows. Only for a `training` table can an option set them aside."""
    if not (found := list(_findings(table := cells.rows.table, cells, cells.names))):
        return
    lines = [" ".join(f"In {table.name}, '{one.column.name}' {one.problem}." for one in found)]
    if not training:
        raise InputError(f"{lines[0]} Remove or convert those rows.")
    choice = {finding.column.name: finding.keep for finding in found if finding.keep}
    lines += [f"Choose the rows with {where_flag(table.options, choice)}"] * bool(choice)
    for column, _, keep, instead in found:
        lead = f"Instead of choosing by '{column.name}', you" if keep else "You"
        lines += [f"{lead} can {instead}."] * bool(instead)
    raise InputError("\n".join([*lines, "To use such rows as they are, list them in data.where."]))


def without_placeholders(cells: Measurements) -> Measurements:
    """Any EVID but 0 is no measurement. Nor is the DV beside an MDV, unless it is a limit."""
    dv = np.array([bool(re.fullmatch(DV, fold(column.name))) for column in cells.columns])
    empty = np.zeros(cells.values.shape, dtype=bool)
    for column in columns_like(cells.rows.table, "evid|mdv"):
        marked = np.nan_to_num(numbers_in(column))[:, None] != 0
        if fold(column.name) == "mdv":
            marked = marked & (dv | ~dv.any()) & (cells.sides == 0)
        # A column that would leave nothing to measure means something else.
        if dv.any() or not marked.all():
            empty |= marked
    return replace(cells, values=np.where(empty, np.nan, cells.values), sides=cells.sides * ~empty)


def _findings(table: Table, cells: Measurements, names: Sequence[str]) -> Iterator[_Finding]:
    yield from _derived(table, cells.filled)
    yield from _doses(table, cells)
    sources = {column.name for column in cells.columns}
    for source in sorted(sources):
        places = [a for a, column in enumerate(cells.columns) if column.name == source]
        features = {names[a]: cells.values[:, a] for a in places}
        parameters, units = "", ""
        for pattern, companions in _COMPANIONS.items():
            if found := re.fullmatch(pattern, fold(source)):
                parameters, units = map(found.expand, companions)
        if cells.measured is None:
            yield from _parameters(
                columns_like(table, parameters), source, features[names[places[0]]]
            )
        plain = cells.measured is not None or fold(source) in ("value", "result")
        usual = rf"(?:{re.escape(fold(source))} ?){'?' * plain}(?:units?|uom)"
        yield from _units(table, units, usual, features)


def columns_like(table: Table, pattern: str, settled: bool = False) -> list[Column]:
    """Those whose name has this form. Only if `settled` may they be columns that options name."""
    options = table.options
    taken = named_columns(options) - set(map(fold, options.features or ()))
    return [
        Column(table, name, table.frame.iloc[:, position])
        for position, name in enumerate(table.headers)
        if name and re.fullmatch(pattern, fold(name)) and (settled or fold(name) not in taken)
    ]


def _marked(column: Column, rows: Mask) -> str:
    levels = read_categories(column.table.take(rows).column(column.name)).levels
    return f"is {listing(levels, 5)} in {counted(rows.sum(), 'row')} ({column.table.rows(rows)})"


def _derived(table: Table, used: Mask) -> Iterator[_Finding]:
    for column in columns_like(table, r"dtype|\w\wdrvfl"):
        found, flag = read_categories(column), fold(column.name) != "dtype"
        words = [fold(level) for level in found.levels]
        of_adam = not flag and bool(columns_like(table, "usubjid|paramcd|aval", settled=True))
        of_adam &= bool((found.codes < 0).any())
        derived = [word == "y" if flag else bool(_DERIVATIONS.fullmatch(word)) for word in words]
        derived = derived if flag else [of_adam or any(derived)] * len(words)
        if (rows := found.by_row(derived, False) & used).any():
            others = [
                level
                for level, is_derived in zip(found.levels, derived, strict=True)
                if not is_derived
            ]
            problem = "so those values were derived or carried forward, not measured"
            yield _Finding(column, f"{_marked(column, rows)}, {problem}", [*others, None])


def numbers_in(column: Column) -> Floats:
    """NaN throughout, unless all cells are numbers or empty."""
    found = read_categories(column, labelled=False)
    numbers = plain_numbers([str(level).replace(",", ".") for level in found.levels], ".")
    return np.full(len(found.codes), np.nan) if numbers is None else found.by_row(numbers, np.nan)


def _doses(table: Table, cells: Measurements) -> Iterator[_Finding]:
    """Without EVID and MDV, only AMT beside a value of 0 shows a row that is a dose."""
    # Without named features, the amount itself is among them.
    values = cells.values[:, [fold(column.name) != "amt" for column in cells.columns]]
    marked = columns_like(table, "mdv|evid", settled=True)
    for column in [] if marked else columns_like(table, "amt"):
        numbers, zeros = numbers_in(column), values == 0
        rows = (numbers > 0) & ~np.isnan(values).all(axis=1)
        if rows.any() and (zeros[rows].all(0) & ~zeros[~rows].all(0)).any():
            keep = [0] * int(0 in numbers) + [None] * int(np.isnan(numbers).any())
            problem = "which marks a dose, whose value is only a placeholder"
            yield _Finding(column, f"{_marked(column, rows)}, {problem}", keep)


def _parameters(columns: list[Column], source: str, values: Floats) -> Iterator[_Finding]:
    """Doses go into a compartment of their own, so rows with a value of 0 do not count."""
    for column in columns:
        found = read_categories(column)
        codes = np.unique(found.codes[(np.nan_to_num(values) != 0) & (found.codes >= 0)])
        if len(levels := [found.levels[code] for code in codes]) > 1:
            yield _Finding(
                column,
                f"is {listing(levels, 5)}, so '{source}' mixes several measurements",
                levels[:1],
                f"model each: give --data.name_column {column.name} --data.value_column {source}, "
                "and their names as data.features",
            )
            return


def _units(
    table: Table, standard: str, usual: str, features: dict[str, Floats]
) -> Iterator[_Finding]:
    """OMOP's concept goes before the source's spelling, unless some row has none."""
    columns = sorted(
        columns_like(table, standard, settled=True), key=lambda column: fold(column.name)
    )
    if len(columns) > 1:
        concepts = numbers_in(columns[0])[~np.isnan([*features.values()]).all(axis=0)]
        chosen = any(matches(column.name, [*table.options.where]) for column in columns)
        columns = columns[:1] if (concepts > 0).all() and not chosen else columns[1:]
    for column in columns or columns_like(table, usual):
        if not columns_like(table, re.escape(fold(column.name))):
            continue
        cells, mixed, usual_units = pd.Series(read_categories(column).cells()), [], {}
        units = cells.map(lambda unit: fold(unit).replace(" ", ""), na_action="ignore")
        for name, values in features.items():
            by_unit = pd.Series(values).groupby(units).agg(["count", "median"]).query("count > 0")
            sizes = by_unit["median"].abs()
            if len(by_unit):
                usual_units[name] = by_unit["count"].idxmax(), set(by_unit.index)
            if len(by_unit) > 1 and (columns or sizes.max() > _OTHER_SCALE * sizes.min()):
                counts = cells[~np.isnan(values)].value_counts().items()
                mixed.append(f"'{name}' in {listing([f'{u} ({n:,})' for u, n in counts], 5)}")
        if mixed:
            kept = {unit for unit, _ in usual_units.values()}
            apart = all(len(kept & every) == 1 for _, every in usual_units.values())
            keep: list[Level | None] = [as_level(unit) for unit in cells[units.isin(kept)].unique()]
            keep += [None] * int(units.isna().any())
            problem = f"gives more than one unit: {'; '.join(mixed)}"
            yield _Finding(column, problem, keep * apart, "convert each feature to one unit")
