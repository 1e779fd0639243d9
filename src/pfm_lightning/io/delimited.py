"""CSV and its relatives: where the header is, and whether the rows fit it. pandas reads those."""

import csv
import io
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, takewhile
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Ints, Mask
from pfm_lightning.config.data import DataOptions
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.io.categories import WHOLE
from pfm_lightning.io.content import STATE_ENCODING, decode
from pfm_lightning.io.formulas import unwrap
from pfm_lightning.io.names import fold, listing, named_columns
from pfm_lightning.io.numbers import (
    EMPTY,
    evident_decimals,
    is_number,
    needed_decimals,
    plain_numbers,
)
from pfm_lightning.io.table import ORIGIN

# How far down a file the header is looked for.
SEARCHED_ROWS = 200
_SEARCHED_TEXT = 2_000_000
_SEPARATORS = ("\t", ";", ",", "|", " ")
_EMPTY_CELLS = sorted({spell(text) for text in EMPTY for spell in (str.lower, str.upper)})
# Earlier releases of pandas may get a number's last digit wrong unless they are asked not to.
_EXACT = {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0.")) else {}


def read_delimited(content: bytes, name: str, options: DataOptions) -> pd.DataFrame:
    """Cells as text, or as numbers where that loses nothing, indexed by row number."""
    frame = split_text(decode(content, name, options.encoding), name, options)
    for position in np.flatnonzero(frame.dtypes == np.dtype(object)):
        frame.isetitem(position, _integers_or_text(frame.iloc[:, position]))
    origin = frame.attrs[ORIGIN]
    origin["decimals"] = "".join(sorted({*origin["decimals"], *evident_decimals(frame)}))
    return frame


def split_text(text: str, name: str, options: DataOptions, row_names: bool = False) -> pd.DataFrame:
    """The rows below the header. Only a column that is plainly of fractions holds numbers.

    With `row_names`, rows start with a name, for which the header need not have a cell.
    """
    text = text.rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"Line {line} of {name} has a zero byte, so the file is damaged, in no known format, "
            f"or in another encoding. {STATE_ENCODING}"
        )
    # Excel's hint names the separator, and is not a row.
    hint = re.match(r'"?sep=(.)"?[^\S\n]*(?=\n)', text)
    text = text[hint.end() :] if hint else text
    if not text or text.isspace():
        raise InputError(f"{name} is empty: it has no header and no rows of data.")
    preferred = hint[1] if hint else options.separator
    separator, above = _find_layout(text[:_SEARCHED_TEXT], preferred, options, row_names)
    content = _unpadded(text, separator).encode(errors="replace")
    try:
        records = _records(content, separator)
        header = [unwrap(cell) for cell in next(islice(records, above, None))]
        start = records.line_num
        content = b"".join(content.split(b"\n", start)[start:])
        sample = list(islice(filter(any, _records(content, separator)), SEARCHED_ROWS))
        if _lacks_first_heading(len(header), sample, separator, row_names):
            header = ["", *header]
        widths = _count_cells(content, separator, len(header), name, start)
        frame = _parse(content, separator, header, sample, widths, options)
    except (csv.Error, pd.errors.ParserError) as error:
        raise InputError(
            f"Cannot read {name} ({error}), as happens after a quotation mark that is never "
            "closed. Close or remove it."
        ) from error
    frame.index += start + 1
    return _squared(frame, header, widths, name)


def _unpadded(text: str, separator: str) -> str:
    return re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text) if separator == " " else text


def _records(content: bytes, separator: str) -> Any:
    # StringIO would take four bytes a character.
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def find_header(
    rows: Sequence[Sequence[str]], wanted: set[str], row_names: bool = False
) -> tuple[int, int]:
    """The header's position in `rows`, and how many of the `wanted` folded names it has.

    With `row_names`, the first column is expected to have no heading.
    """
    cells = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    if not any(cells):
        return 0, 0
    hits = [len(wanted.intersection(map(fold, row[:1000]))) if wanted else 0 for row in cells]
    if max(hits) > 0:
        best = max(range(len(rows)), key=lambda i: (hits[i], len(cells[i]) > 1, -i))
        if hits[best] > 1 or len(cells[best]) > 1:
            return best, hits[best]
    widths = [len(row) for row in cells]
    fullest = widths.index(max(widths))
    # A header may leave a column unnamed, and is then not the fullest row.
    above = [i for i in range(fullest) if 2 * widths[i] + row_names > widths[fullest] > 1]
    if above and row_names:
        return above[0], hits[above[0]]
    if above and any(is_number(cell) or re.match(r"\d+[-/.]\d", cell) for cell in cells[fullest]):
        return above[0], hits[above[0]]
    return fullest, hits[fullest]


def _find_layout(
    text: str, preferred: str | None, options: DataOptions, row_names: bool
) -> tuple[str, int]:
    """The separator, and the number of rows above the header."""
    preferred = "\t" if preferred in ("tab", "\\t") else preferred
    # However many empty lines open a file, they do not use up the search.
    layouts, filled = [], text.lstrip("\n")
    for separator in dict.fromkeys(filter(None, (preferred, *_SEPARATORS))):
        content = _unpadded(filled, separator).encode(errors="replace")
        rows: list[list[str]] = []
        with suppress(csv.Error):
            rows += islice(_records(content, separator), SEARCHED_ROWS)
        position, hits = find_header(rows := rows or [[]], named_columns(options), row_names)
        width, body = len(rows[position]), [len(row) for row in rows[position:] if row]
        regular = sum(width <= cells <= width + row_names for cells in body)
        # One column of numbers beside row names has a header of one cell.
        is_table = width > 1 or (row_names and any(len(r) == 2 and is_number(r[1]) for r in rows))
        splits = is_table and (separator != " " or hits > 1 or regular == len(body))
        score = (hits, splits, separator == preferred, separator != " ", regular)
        layouts.append((score, separator, len(text) - len(filled) + position))
    return max(layouts, key=lambda layout: layout[0])[1:]


def _lacks_first_heading(
    width: int, rows: list[list[str]], separator: str, row_names: bool
) -> bool:
    """Whether rows start with a name or number that the header has no cell for, as R writes."""
    longer = [row for row in rows[:9] if len(row) == width + 1]
    if row_names:
        return 2 * len(longer) > len(rows[:9]) and any(row[-1].strip() for row in longer)
    numbers = {int(row[0]) for row in longer if row[0].isdecimal()}
    # With commas, the extra cell is more likely the second half of a decimal number.
    return separator != "," and 1 < len(numbers) == len(rows[:9])


def _count_cells(content: bytes, separator: str, width: int, name: str, start: int) -> Ints:
    """Of each row, which pandas does not tell. Refuses a cell that has swallowed rows."""
    widths = np.fromiter(map(len, records := _records(content, separator)), np.int64)
    if records.line_num > len(widths):
        for number, row in enumerate(_records(content, separator), start + 1):
            broken = [cell for cell in row if "\n" in cell]
            if any(len(row) < width or cell.count(separator) >= width - 1 for cell in broken):
                raise InputError(
                    f"In {name}, a quotation mark on line {number} is not closed on that line, so "
                    "the rows below became part of one cell. Close or remove it."
                )
    return widths


def _parse(
    content: bytes,
    separator: str,
    header: list[str],
    sample: list[list[str]],
    widths: Ints,
    options: DataOptions,
) -> pd.DataFrame:
    """Columns whose `sample` proves a decimal mark become floats, in a tenth of the memory."""
    marks = {
        position: _proven_decimal([row[position] for row in sample if position < len(row)])
        for position in _may_hold_amounts(header, options)
    }
    decimal = "," if "," in marks.values() and separator != "," else "."
    amounts = [position for position, mark in marks.items() if mark == decimal]
    positions = range(widths.max(initial=len(header)))
    # A column that has text further down keeps both kinds of cell, of which pandas would warn.
    with warnings.catch_warnings(action="ignore"):
        frame = pd.read_csv(
            io.BytesIO(content),
            sep=separator,
            decimal=decimal,
            header=None,
            names=positions,
            dtype=dict.fromkeys({*positions} - {*amounts}, object) if amounts else object,
            na_values=dict.fromkeys(amounts, _EMPTY_CELLS),
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            **_EXACT,
        )
    # As one block, since a table of counts may have tens of thousands of columns.
    frame = frame if amounts else pd.DataFrame(frame.to_numpy(), dtype=object)
    frame.attrs[ORIGIN] = {"separator": separator, "decimals": "".join(marks.values())}
    return frame


def _may_hold_amounts(header: list[str], options: DataOptions) -> list[int]:
    """No column in which 1.10 could be a name or a date, and so differ from 1.1."""
    named = [options.subject, options.label, options.name_column, *options.covariates]
    named += [*options.varying_covariates, options.event, *options.where]
    named += [options.subject_within, options.replicate]
    if options.date_format is not None:
        named += [options.time, options.event_time]
    folded = set(map(fold, filter(None, named)))
    return [i for i, name in enumerate(header) if options.subject and fold(name) not in folded]


def _proven_decimal(cells: list[str]) -> str:
    mark = needed_decimals(cells)
    plain = len(mark) == 1 and plain_numbers(cells, mark) is not None
    return mark if plain and not all(map(_is_integer, cells)) else ""


def _squared(frame: pd.DataFrame, header: list[str], widths: Ints, name: str) -> pd.DataFrame:
    """Without blank rows, and with a column for each heading."""
    width, separator = len(header), frame.attrs[ORIGIN]["separator"]
    if (beyond := _filled(frame.iloc[:, width:])).any():
        raise InputError(
            f"Line {frame.index[beyond][0]} of {name} has {widths[beyond][0]} cells, but the "
            f"header has {width}. Put cells that contain {separator!r} in quotation marks, give "
            "every column a name, or set data.separator."
        )
    filled, named = _filled(frame), [i for i, heading in enumerate(header) if heading.strip()]
    if (short := filled & (widths > 1) & (widths <= max(named, default=0))).any():
        warnings.warn(
            f"In {name}, some lines have fewer cells than the header "
            f"({listing(frame.index[short], 10)}). Their last columns were read as empty; check "
            "that no cell is missing further left.",
            PanelWarning,
            stacklevel=2,
        )
    return frame.iloc[filled, :width].set_axis(header, axis=1)


def _filled(frame: pd.DataFrame) -> Mask:
    """[N] the rows that hold anything."""
    filled = np.zeros(len(frame), dtype=bool)
    for _, cells in takewhile(lambda _: not filled.all(), frame.items()):
        codes, distinct = pd.factorize(cells[~filled])
        filled[~filled] = np.array([*(bool(str(cell).strip()) for cell in distinct), False])[codes]
    return filled


def _is_integer(text: Any) -> bool:
    text = str(text).strip()
    return (len(text) < 19 and bool(WHOLE.fullmatch(text))) or text.lower() in EMPTY


def _integers_or_text(cells: pd.Series) -> pd.Series:
    """Decided for the whole column, so that ids have one type."""
    codes, distinct = pd.factorize(cells.to_numpy(), use_na_sentinel=False)
    if all(map(_is_integer, distinct)):
        texts = [str(text).strip().lower().removesuffix(".0") for text in distinct]
        numbers = [None if text in EMPTY else int(text) for text in texts]
        typed = pd.Series(numbers, dtype="Int64" if None in numbers else "int64")
    else:
        typed = pd.Series([unwrap(c) if isinstance(c, str) else c for c in distinct], dtype=object)
    return typed.take(codes).set_axis(cells.index)
