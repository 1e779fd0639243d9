"""Numbers as people write them: decimal commas, grouped digits, and words for "missing"."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats
from pfm_lightning.config.data import DataOptions
from pfm_lightning.console import as_argument
from pfm_lightning.io.names import tidy
from pfm_lightning.io.single_precision import as_stored, as_typed
from pfm_lightning.io.table import Column

# A workbook's reader gives these as empty cells, so they are that in its CSV too.
_FORMULA_ERRORS = {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
EMPTY = frozenset({"", ".", "na", "n/a", "n.a.", "#na", "<na>", "nan", "null", "\\n"})
EMPTY |= _FORMULA_ERRORS
_NIL, _DASHES = frozenset({"none", "nil"}), frozenset({"-", "--", "–", "—"})
# These can be real categories, but are never a date, nor written as a number.
_NO_NUMBER = _NIL | _DASHES | {"missing", "nat", "?", ".."}
_TRUTH = {"true": 1.0, "false": 0.0}
_LARGEST = 1e150  # Squares of larger values overflow.
_SAMPLED_CELLS = 20_000
# Not Unicode's own normalisation, which would turn 10² into 102.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_WRITTEN_WITH = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_LIMIT = re.compile(r"([<>≤≥])=? *(.+)")
_GROUPED_BY_POINT = re.compile(r"\.\d{3}\b")
_AS_NAN = {spell(text): "nan" for text in EMPTY for spell in (str.lower, str.upper)}


def empty_spellings(missing: Iterable[str], numeric: bool) -> frozenset[str]:
    """Lower-case spellings of an empty cell, in a column of numbers or dates if `numeric`."""
    declared = {tidy(spelling).lower() for spelling in missing}
    return EMPTY | declared | (_NO_NUMBER if numeric else frozenset())


def _plain(text: str) -> str:
    if text.isascii():
        return text.strip()
    return re.sub(
        "[\u2009\u202f]", " ", re.sub("[−–](?=.)", "-", tidy(text).translate(_FULL_WIDTH))
    )


def _marks(text: str) -> list[str]:
    """The decimal marks under which `text` is a number."""
    return [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(text)]


def is_number(text: str) -> bool:
    return bool(_marks(_plain(text)))


def needed_decimals(texts: Iterable[str]) -> str:
    """The decimal marks that some of `texts` can only be read with."""
    return "".join(sorted({m[0] for text in texts if len(m := _marks(_plain(text))) == 1}))


def evident_decimals(frame: pd.DataFrame) -> str:
    """The decimal marks needed by a sample of a table's text cells."""
    sample = frame.iloc[:: max(1, frame.size // _SAMPLED_CELLS)]
    sample = sample.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"])
    return needed_decimals({c for c in sample.to_numpy(dtype=object).flat if isinstance(c, str)})


def numeric_share(column: Column) -> float:
    """The share of filled cells meant as numbers, "<0.1" included; NaN if none is filled."""
    cells = column.cells.dropna()
    if pd.api.types.is_numeric_dtype(cells) or cells.empty:
        return 1.0 if len(cells) else np.nan
    empty = empty_spellings([*column.missing, *(column.table.options.zeros or ())], numeric=True)
    share = _numeric_share(cells.iloc[:: 1 + len(cells) // _SAMPLED_CELLS], empty)
    return _numeric_share(cells, empty) if np.isnan(share) else share


def _numeric_share(cells: pd.Series, empty: frozenset[str]) -> float:
    codes, distinct = pd.factorize(np.array(list(map(str, cells.tolist())), dtype=object))
    counts = np.bincount(codes)
    # The most frequent cells settle it, and keep the cost bounded.
    frequent = np.argsort(-counts, kind="stable")[:1000]
    numeric = filled = 0
    for text, count in zip(distinct[frequent], counts[frequent], strict=True):
        text = tidy(text).lower()
        if text not in empty:
            filled += count
            numeric += count * (text in _TRUTH or is_number(text.strip("<>≤≥=~%$€£* ")))
    return numeric / filled if filled else np.nan


def read_numbers(column: Column) -> Floats:
    """[N] finite numbers, NaN where a cell is empty."""
    cells = column.cells
    if pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_complex_dtype(cells):
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    else:
        values = _from_cells(column)
    for spelling in column.missing:
        with suppress(ValueError):
            code = float(spelling)
            values[(as_stored(values, [code]) == code) | (as_typed(values) == code)] = np.nan
    beyond = np.abs(values) > _LARGEST
    if beyond.any():
        raise column.error(
            beyond.argmax(),
            "is infinite or too large to model. Correct it, or leave the cell empty.",
        )
    return as_typed(values) + 0.0  # Turns -0.0 into 0.0.


def read_limits(column: Column) -> tuple[Floats, NDArray[np.int8]]:
    """`read_numbers`, and [N] -1 where a cell is such as "<50", 1 for ">50", and else 0."""
    sides = np.zeros(len(column.cells), dtype=np.int8)
    if pd.api.types.is_numeric_dtype(column.cells):
        return read_numbers(column), sides
    cells = column.cells.to_numpy(dtype=object, copy=True)
    empty = empty_spellings(column.missing, numeric=True)
    for place, cell in enumerate(cells):
        if isinstance(cell, str) and not cell[:1].isdigit():
            limit = _LIMIT.fullmatch(text := _plain(cell))
            if limit and text.lower() not in empty and is_number(limit[2]):
                cells[place], sides[place] = limit[2], -1 if limit[1] in "<≤" else 1
    values = read_numbers(replace(column, cells=pd.Series(cells)) if sides.any() else column)
    return values, sides * ~np.isnan(values)


def _from_cells(column: Column) -> Floats:
    cells = column.cells.to_numpy(dtype=object)
    values = np.full(len(cells), np.nan)
    if pd.api.types.infer_dtype(cells, skipna=False) == "string":
        written = np.arange(len(cells))
    else:
        # A spreadsheet's true numbers have no decimal mark to doubt.
        stored = np.array([isinstance(c, int | float | np.floating) for c in cells], dtype=bool)
        values[stored] = cells[stored].astype(np.float64)
        written = np.flatnonzero(~stored & pd.notna(cells))
        cells = np.array([str(cell) for cell in cells[written]], dtype=object)
    quick = _read_plain(cells.tolist(), column)
    values[written] = _read_carefully(cells, written, column) if quick is None else quick
    return values


def _expected_decimal(column: Column) -> str | None:
    evident = column.table.origin.get("decimals", "")
    return column.table.options.decimal or (evident if len(evident) == 1 else None)


def _point_is_doubtful(column: Column) -> bool:
    """Whether 1.234 may mean 1234: among counts, or with the semicolons of places that write so."""
    if expected := _expected_decimal(column):
        return expected == ","
    origin = column.table.origin
    suspect = origin.get("separator") == ";" or origin.get("mostly_whole", False)
    return suspect or "," in origin.get("decimals", "")


def plain_numbers(texts: Sequence[str], decimal: str) -> Floats | None:
    """The fast path, for nothing but ungrouped numbers and common empty cells; else None."""
    texts = list(map(_AS_NAN.get, texts, texts))
    joined = "".join(texts)
    # Python would read 1_2 as 12.
    if "_" in joined or (decimal == "," and "." in joined):
        return None
    if decimal == ",":
        texts = [text.replace(",", ".") for text in texts]
    try:
        return np.fromiter(map(float, texts), np.float64, len(texts))
    except ValueError:
        return None


def _read_plain(texts: Sequence[str], column: Column) -> Floats | None:
    if _point_is_doubtful(column) and any(map(_GROUPED_BY_POINT.search, texts)):
        return None
    return plain_numbers(texts, _expected_decimal(column) or ".")


def _read_carefully(cells: Any, positions: Any, column: Column) -> Floats:
    codes, distinct = pd.factorize(cells)
    texts = [_plain(text) for text in distinct]
    empty = empty_spellings(column.missing, numeric=True)
    declared = empty_spellings(column.missing, numeric=False)
    zeros = {tidy(word).lower() for word in column.table.options.zeros or ()} - declared
    values = np.full(len(texts), np.nan)

    def refuse(index: int, problem: str) -> Exception:
        return column.error(positions[(codes == index).argmax()], problem)

    numbers: dict[int, list[str]] = {}
    for index, text in enumerate(texts):
        lower = text.lower()
        if lower in zeros:
            values[index] = 0
        elif lower in _NIL - declared:
            raise refuse(index, _zero_or_missing(column, text))
        # SAS and Stata write their special missing values as .a to .z.
        elif lower in empty or re.fullmatch(r"\.[a-z_]", lower):
            continue
        elif lower in _TRUTH:
            values[index] = _TRUTH[lower]
        elif lower.lstrip("+-") in ("inf", "infinity", "∞"):
            values[index] = np.inf
        elif marks := _marks(text):
            numbers[index] = marks
        else:
            raise refuse(index, _why_no_number(text))

    needs = {marks[0]: index for index, marks in numbers.items() if len(marks) == 1}
    if len(needs) > 1:
        raise refuse(
            needs[","],
            f"has a decimal comma, but '{texts[needs['.']]}' in the same column has a decimal "
            "point. Write all its numbers in one way.",
        )
    mark = next(iter(needs), _expected_decimal(column))
    if mark is None:
        doubtful = ",." if _point_is_doubtful(column) else ","
        for index in numbers:
            if any(sign in texts[index] for sign in doubtful):
                raise refuse(
                    index,
                    "may have three decimals or a thousands separator. Set data.decimal to "
                    "'.' or ',', or save the numbers with a decimal point and no separator.",
                )
    plain = str.maketrans(",", ".", ". '’") if mark == "," else str.maketrans("", "", ", '’")
    values[list(numbers)] = [float(texts[index].translate(plain)) for index in numbers]
    for index, text in enumerate(texts):
        if text in _DASHES - declared - zeros and _lacks_its_zero(values):
            raise refuse(index, _zero_or_missing(column, text))
    return values[codes]


def _lacks_its_zero(values: Floats) -> bool:
    """Whether they are such as 1, 2, 3 or 10, 20, 40, beside which 0 is often a dash."""
    known = values[np.isfinite(values)]
    return len(known) > 1 and known.min() > 0 and not (known % known.min()).any()


def missing_flag(options: DataOptions, codes: Mapping[str, Sequence[Any]]) -> str:
    """data.missing as it would be typed, with further `codes` by column."""
    further = [code for column in codes.values() for code in column]
    stated: dict[str, Sequence[Any]] = {**options.missing_by_column}
    if options.missing and not stated:
        # A number in a list spares the times, and empties every other column's.
        if not any(is_number(str(code)) for code in further):
            return f"--data.missing {as_argument([*options.missing, *further])}"
        listed = [*(options.features or ()), *options.subject_columns, *options.varying_covariates]
        stated = {name: [*options.missing] for name in listed if name != options.event_time}
    named = {name: [*stated.get(name, ()), *codes.get(name, ())] for name in [*stated, *codes]}
    return f"--data.missing {as_argument(named)}"


def _zero_or_missing(column: Column, text: str) -> str:
    options = column.table.options
    return (
        "may mean 0, or that nothing was measured. Write it as a number or an empty cell or, if it "
        f"is 0, fit with --data.zeros {as_argument([*(options.zeros or ()), text])}\nIf it is "
        f"missing, fit with {missing_flag(options, {column.name: [text]})}"
    )


def _why_no_number(text: str) -> str:
    if text[0] in "<>≤≥":
        return (
            "is a limit, which only a feature can have, and only as a number such as <0.5. Correct "
            "it, or list it in data.missing to leave such cells empty."
        )
    return (
        "is not a number. Correct it, list it in data.missing if nothing was measured, or in "
        "data.zeros if it means 0. A column of categories is a covariate or a label."
    )
