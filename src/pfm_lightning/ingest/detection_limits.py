"""Limits that another column marks: a declared flag, or that of SDTM, ADaM, OMOP or NONMEM."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.console import as_argument
from pfm_lightning.data.schema import Coding
from pfm_lightning.errors import InputError
from pfm_lightning.ingest.measurements import Measurements, Sides
from pfm_lightning.ingest.standards import BLQ, DV, columns_like, numbers_in
from pfm_lightning.io.categories import as_floats, key_of, read_categories
from pfm_lightning.io.choice import failures, where_flag
from pfm_lightning.io.names import fold, listing, stated_for
from pfm_lightning.io.numbers import is_number, read_limits
from pfm_lightning.io.table import Column, Table

_SIDES = {"below": -1, "measured": 0, "above": 1}
_SIGNS = {"<": -1, "<=": -1, "≤": -1, ">": 1, ">=": 1, "≥": 1, "=": 0, "0": 0}
_SIGNS |= dict.fromkeys(("false", "no", "n"), 0)
# What its values mean, by the name of a column of flags.
_CODES = {
    "cens": {"1": -1, "-1": 1, "true": -1},
    BLQ: dict.fromkeys(("1", "true", "yes", "y"), -1),
    "operator concept id": {"4171756": -1, "4171754": -1, "4172704": 1, "4171755": 1, "4172703": 0},
    ".*": {"-1": -1, "1": 1},
}
# By the column of numbers, those that have the same result as text.
_TEXTS = {
    r"(\w\w)stresn": (r"\1stresc", r"\1orres"),
    r"aval": (r"avalc",),
    r"value as number": (r"value source value",),
}
_WORDED = rf"\s*(?:([<≤]|(?:{BLQ}|below)\b)|([>≥]|(?:al[oq]q?|above)\b))"


def with_limits(cells: Measurements, codings: Mapping[str, Coding], training: bool) -> Measurements:
    """`cells` with those limits. Only a `training` table has enough rows to doubt a flag."""
    rows, table, values, sides = (
        cells.rows,
        cells.rows.table,
        cells.values.copy(),
        cells.sides.copy(),
    )
    alone = len({column.name for column in cells.columns}) == 1
    for place, (name, column) in enumerate(zip(cells.names, cells.columns, strict=True)):
        coding, source = codings.get(name, Coding()), fold(column.name)
        flag, texts = _flag(table, coding, source, alone), _texts(table, source)
        if coding.levels or not (flag or texts):
            continue
        held = np.ones(len(table), bool) if cells.measured is None else cells.measured == place
        part, numbers, marked = table.take(held), values[held, place], sides[held, place]
        for text in texts:
            numbers, marked = _from_text(part.column(text, "a result"), name, numbers, marked)
        if flag:
            marks = part.column(flag, "the flag of limits")
            numbers, marked = _from_flag(marks, name, numbers, marked, training)
            if training and rows.whole is not None:
                _check_kept(rows.whole.column(flag, "the flag of limits"))
        values[held, place], sides[held, place] = numbers, marked
    return replace(cells, values=values, sides=sides)


def _flag(table: Table, coding: Coding, source: str, alone: bool) -> str | None:
    """Outside NONMEM's tables, a CENS that is fixed for a subject is about follow-up."""
    if coding.flag is not None:
        return coding.flag if table.has(coding.flag) else None
    if source == "value as number":
        return next((column.name for column in columns_like(table, "operator concept id")), None)
    flags = columns_like(table, "cens") + columns_like(table, BLQ)
    if flags and not re.fullmatch(DV, source):
        nonmem = columns_like(table, "evid|mdv|amt|lloq", settled=True)
        flags = [column for column in flags if alone and (nonmem or fold(column.name) != "cens")]
    return flags[0].name if flags else None


def check_flags_are_read(cells: Measurements, codings: Mapping[str, Coding]) -> None:
    """Refuse a CENS or BLQ that marks single rows, if nothing says of which feature."""
    table, sources = cells.rows.table, {fold(column.name) for column in cells.columns}
    read = [_flag(table, Coding(), source, len(sources) == 1) for source in sources]
    if any(read) or any(coding.flag for coding in codings.values()):
        return
    for column in columns_like(table, f"cens|{BLQ}"):
        found = read_categories(column)
        if pd.Series(as_floats(found.codes)).groupby(cells.rows.owners).nunique().max() > 1:
            declared = as_argument({"FEATURE": {"censored": column.name}})
            raise InputError(
                f"In {table.name}, '{column.name}' may mark detection limits. If it does, say of "
                f"which feature, with --data.domains {declared}\nIf not, give "
                f"{where_flag(table.options, {column.name: [*found.levels, None]})}"
            )


def _texts(table: Table, source: str) -> list[str]:
    for pattern, forms in _TEXTS.items():
        if found := re.fullmatch(pattern, source):
            return [
                column.name for form in forms for column in columns_like(table, found.expand(form))
            ]
    return []


def _from_text(column: Column, name: str, values: Floats, sides: Sides) -> tuple[Floats, Sides]:
    """A result such as <5 is the limit, whatever number was put in its place."""
    found = read_categories(column)
    texts = pd.Series([*map(str, found.levels), ""], dtype=object)
    signs = texts.str.extract(f"^{_WORDED}", flags=re.IGNORECASE).notna().to_numpy()
    marked = (signs @ np.array([-1, 1]))[found.codes] * (sides == 0)
    numeric = np.array([is_number(text.lstrip("<>≤≥= ")) for text in texts])[found.codes]
    limits = read_limits(replace(column, cells=column.cells.where(numeric & (marked != 0))))[0]
    if fold(column.name).endswith("orres"):
        limits = np.where(_converted(column.table), values, limits)
    limits = np.where(np.isnan(limits) & (marked < 0), _lloq(column.table, name), limits)
    if (unknown := (marked != 0) & np.isnan(limits)).any():
        word = column.cells.iloc[unknown.argmax()]
        omit = f"To leave such cells empty, list {as_argument(word)} in data.missing."
        raise _no_limit(column, name, unknown, omit)
    return np.where(marked, limits, values), np.where(marked, marked, sides)


def _converted(table: Table) -> Mask:
    """[N] where SDTM's original result has another unit than its standard one."""
    units = [
        column.cells.astype(str).map(fold) for column in columns_like(table, r"\w\w(?:or|st)resu")
    ]
    return (units[0] != units[1]).to_numpy() if len(units) == 2 else np.zeros(len(table), bool)


def _lloq(table: Table, name: str) -> Floats:
    """[N] the lower limit of quantification, NaN where neither an option nor a column has it."""
    stated = stated_for(name, table.options.lloq)
    # A logarithm's limit is not on the scale of that column.
    logged = re.fullmatch("ln?dv", fold(name))
    if stated is None and not logged and (columns := columns_like(table, r"(?:\w\w)?l?loq")):
        return numbers_in(columns[0])
    return np.full(len(table), np.nan if stated is None else stated)


def _no_limit(column: Column, name: str, rows: Mask, otherwise: str) -> InputError:
    return column.error(
        rows.argmax(),
        f"marks '{name}' as beyond a detection limit, but the row does not say what that limit "
        "is. Write it into the row or a column LLOQ, or fit with "
        f"--data.lloq {as_argument({name: 'LIMIT'})}\n{otherwise}",
    )


def _read_flags(column: Column) -> Sides:
    options, found = column.table.options, read_categories(column, labelled=False)
    usual = next(
        meanings for name, meanings in _CODES.items() if re.fullmatch(name, fold(column.name))
    )
    stated = {
        key_of(code).lower(): _SIDES[word] for code, word in (options.limit_codes or {}).items()
    }
    codes = _SIGNS | usual | stated
    keys = [key_of(level).lower().replace("−", "-") for level in found.levels]
    if unknown := [key for key in keys if key not in codes]:
        proposal = as_argument(dict.fromkeys((key for key in keys if key not in _SIGNS), "below"))
        raise InputError(
            f"In {column.table.name}, the flag of limits '{column.name}' has {listing(unknown)}. "
            f"Call each code below, above or measured, as in --data.limit_codes {proposal}"
        )
    return found.by_row(map(codes.get, keys), 0, np.int8)


def _from_flag(
    column: Column, name: str, values: Floats, sides: Sides, training: bool
) -> tuple[Floats, Sides]:
    """The flagged value is the limit. Beside BLQ, or if it is 0, it may only stand in for that."""
    table, marked = column.table, _read_flags(column) * (sides == 0)
    measured = values[(marked == 0) & (sides == 0) & ~np.isnan(values)]
    if any(re.fullmatch(pattern, fold(column.name)) for pattern in _CODES.keys() - {".*"}):
        blq = bool(re.fullmatch(BLQ, fold(column.name)))
        unsure = np.isnan(values) | ((values == 0) & (marked < 0) & (measured >= 0).all())
        lloq = _lloq(table, name)
        replaced = (marked < 0) & (unsure | blq) & ~np.isnan(lloq)
        if blq and training and len(measured):
            # Half the limit is the usual stand-in.
            unsure |= (values > 0) & (values <= measured.min() / 2)
        if (unknown := (marked != 0) & unsure & ~replaced).any():
            choice = where_flag(table.options, {column.name: _unflagged(column)})
            raise _no_limit(column, name, unknown, f"To leave those rows out, give {choice}")
        values = np.where(replaced, lloq, values)
    marked = marked * ~np.isnan(values)
    if training and len(measured) and not table.options.limit_codes:
        _check_direction(column, values, marked, measured)
    return values, np.where(marked, marked, sides)


def _unflagged(column: Column) -> list[object]:
    found = read_categories(column, labelled=False)
    return list(dict.fromkeys(found.cells()[_read_flags(column) == 0]))


def _check_direction(column: Column, values: Floats, marked: Sides, measured: Floats) -> None:
    for said, other, end in (("above", "below", "lowest"), ("below", "above", "highest")):
        side = _SIDES[said]
        limits = side * values[marked == side]
        if len(limits) and np.median(limits) < np.quantile(side * measured, 0.1):
            code = key_of(column.cells.iloc[(marked == side).argmax()])
            raise column.error(
                (marked == side).argmax(),
                f"means {said} a limit, yet such rows have the {end} values. If they are {other} "
                f"it, give --data.limit_codes {as_argument({code: other})}\n"
                f"If they are {said} it, give --data.limit_codes {as_argument({code: said})}",
            )


def _check_kept(flag: Column) -> None:
    """NONMEM's MDV is also 1 below the limit, and leaving those rows out biases the mean."""
    failed = {fold(name): rows for name, rows in failures(flag.table).items()}
    if "mdv" not in failed or fold(flag.name) in failed:
        return
    lost = failed.pop("mdv") & ~np.any([*failed.values()], axis=0)
    if _read_flags(column := flag.table.take(lost).column(flag.name, "a flag")).any():
        choice = where_flag(flag.table.options, {flag.name: _unflagged(flag)})
        raise column.error(
            _read_flags(column).astype(bool).argmax(),
            "marks a value beyond a detection limit, in a row that data.where sets aside by MDV. "
            "To use such rows as censored, take MDV out of data.where; doses are left out anyway. "
            f"To leave them out, give {choice}",
        )
