"""Columns of names: subject ids, labels and the levels of a covariate."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import filterfalse
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.io.names import listing, matches, tidy
from pfm_lightning.io.numbers import empty_spellings
from pfm_lightning.io.single_precision import as_typed
from pfm_lightning.io.table import Column

Level = str | int | float | bool

UNSEEN = "did not occur in training"
WHOLE = re.compile(r"(0|-?[1-9]\d*)(?:\.0)?", re.ASCII)
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?", re.ASCII)


def as_level(cell: Any) -> Level:
    """A cell as a plain Python value; whole floats become integers."""
    if isinstance(cell, str):
        return tidy(cell)
    if isinstance(cell, bool | np.bool_):
        return bool(cell)
    if isinstance(cell, int | np.integer):
        return int(cell)
    if isinstance(cell, float | np.floating) and np.isfinite(cell):
        return int(cell) if cell == int(cell) else float(cell)
    return tidy(cell)


def key_of(cell: Any) -> str:
    """The text by which values are compared: 7, 7.0 and "7" share one, "007" has its own."""
    text = str(as_level(cell))
    return text[:-2] if text.endswith(".0") and WHOLE.fullmatch(text) else text


def find_ids(ids: Any, among: Any) -> Ints:
    """Where each of `ids` is in the distinct ids `among`, or -1."""
    ids, among = np.asarray(ids), np.asarray(among)
    if not ids.dtype == among.dtype == np.int64:
        ids, among = ([*map(key_of, side.tolist())] for side in (ids, among))
    return pd.Index(among).get_indexer(ids)


def level_array(levels: Sequence[Level]) -> NDArray[Any]:
    """Levels of one type as an array: text as objects, numbers as numbers."""
    if all(type(level) is int and abs(level) < 2**63 for level in levels):
        return np.array(levels, dtype=np.int64)
    uniform = {type(level) for level in levels} in ({bool}, {float})
    return np.array(levels, dtype=None if uniform else object)


@dataclass(frozen=True)
class Categories:
    """A column as its sorted distinct `levels` and [N] `codes` into them, -1 where empty."""

    levels: list[Level]
    codes: Ints

    def by_row(self, by_level: Iterable[Any], empty: Any, dtype: Any = None) -> NDArray[Any]:
        """[N] for each row, its level's entry of `by_level`, or else `empty`."""
        return np.array([*by_level, empty], dtype=dtype)[self.codes]

    def cells(self) -> NDArray[Any]:
        """[N] each row's level, None where empty."""
        return self.by_row(self.levels, None, object)

    def keys(self) -> NDArray[Any]:
        """[N] the `key_of` each row's level, None where empty."""
        return self.by_row(map(key_of, self.levels), None, object)


def as_floats(codes: Ints) -> Floats:
    """Positions of levels as the numbers that a panel holds, with NaN for -1."""
    return np.where(codes < 0, np.nan, codes)


def read_categories(column: Column, labelled: bool = True) -> Categories:
    """Levels keep their type, unless numbers and text are mixed: then all are text.

    If `labelled`, a code that has a value label is read as that.
    """
    labels = column.value_labels if labelled else {}
    # Numbered subjects are the usual large case, and need no look at each level.
    if column.cells.dtype == np.int64 and not (column.missing or labels):
        numbers, places = np.unique(column.cells.to_numpy(), return_inverse=True)
        return Categories(numbers.tolist(), places)
    try:
        codes, distinct = pd.factorize(column.cells)
    except TypeError:
        position = column.cells.map(pd.api.types.is_scalar).argmin()
        raise column.error(position, "is not a single value. Put one in each cell.") from None
    if pd.api.types.is_float_dtype(distinct):
        distinct = pd.Index(as_typed(distinct.to_numpy(np.float64)))
    found = [as_level(cell) for cell in distinct.tolist()]
    empty = empty_spellings(column.missing, numeric=False)
    if labels:
        found = [code if key_of(code) in empty else labels.get(code, code) for code in found]
    if matches(column.name, [*filter(None, [column.table.options.event])]):
        # No two reasons for the end of follow-up differ only in letter case.
        spellings = {key_of(level).casefold(): level for level in sorted(found, key=key_of)}
        found = [
            spellings[key_of(level).casefold()] if type(level) is str else level for level in found
        ]
    keys = [key_of(level) for level in found]
    kept = {key: level for key, level in zip(keys, found, strict=True) if key.lower() not in empty}
    numeric = sorted(sorted(filter(_NUMBER.fullmatch, kept)), key=Decimal)
    ordered = numeric + sorted(filterfalse(_NUMBER.fullmatch, kept))
    levels = [kept[key] for key in ordered]
    types = {type(level) for key, level in zip(keys, found, strict=True) if key in kept}
    if len(types) > 1 and types != {int, float}:
        levels = list(ordered)
    rank = {key: index for index, key in enumerate(ordered)}
    return Categories(levels, np.array([*(rank.get(key, -1) for key in keys), -1])[codes])


def labels_in_order(column: Column) -> tuple[list[str], int]:
    """The value labels that occur, by their codes, and how many other values there are."""
    if not (labels := column.value_labels):
        return [], 1
    codes, empty = read_categories(column, False).levels, empty_spellings(column.missing, False)
    named = [labels[code] for code in codes if code in labels]
    return [name for name in named if name.lower() not in empty], len(codes) - len(named)


def is_coded(column: Column) -> bool:
    """Whether value labels name most values, and not just a few such as the ends of a scale."""
    named, others = labels_in_order(column)
    return len(named) > 2 * others


def find_level(value: Any, levels: Sequence[Level]) -> int:
    """The position of `value` in `levels`, or -1. Letter case counts only where it must."""
    key, keys = key_of(value), [key_of(level) for level in levels]
    if key in keys:
        return keys.index(key)
    alike = [index for index, other in enumerate(keys) if other.casefold() == key.casefold()]
    alike = alike or [index for index, other in enumerate(keys) if _one_float32(key, other)]
    return alike[0] if len(alike) == 1 else -1


def _one_float32(*keys: str) -> bool:
    """Whether they are such as 0.3 and 0.30000001, which a text file or an earlier model has."""
    if not all("." in key and _NUMBER.fullmatch(key) for key in keys):
        return False
    short, long = sorted(len(key.replace(".", "").strip("-0")) for key in keys)
    return short < 8 <= long and bool(np.float32(keys[0]) == np.float32(keys[1]))


def read_known(column: Column, levels: Sequence[Level], problem: str | None = UNSEEN) -> Ints:
    """[N] positions in `levels`, -1 where a cell is empty. With no `problem`, so is any other."""
    found = read_categories(column)
    codes = found.by_row([find_level(level, levels) for level in found.levels], -1)
    if problem and (unknown := (codes < 0) & (found.codes >= 0)).any():
        raise column.error(unknown.argmax(), f"{problem}. Use one of: {listing(levels)}.")
    return codes


def check_case(column: Column) -> None:
    """Refuse `Aa` beside `aa`: two genotypes or a typing error, unless data.categorical says."""
    declared = matches(column.name, column.table.options.categorical)
    if declared or column.cells.dtype.kind not in "OU":
        return
    found, seen = read_categories(column), dict[str, str]()
    for code, level in enumerate(found.levels):
        if isinstance(level, str) and seen.setdefault(level.casefold(), level) != level:
            raise column.error(
                (found.codes == code).argmax(),
                f"differs from '{seen[level.casefold()]}' only in letter case. Spell them alike "
                "if they are the same, or else list the column in data.categorical.",
            )
