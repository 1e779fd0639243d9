"""CSV and its relatives, read as text so that no cell is reinterpreted before its role is known."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.config.data import DataOptions
from pfm_lightning.data.categories import WHOLE
from pfm_lightning.data.encodings import decode
from pfm_lightning.data.formulas import unguard
from pfm_lightning.data.header import SEARCHED_ROWS, find_header
from pfm_lightning.data.names import listing, named_columns
from pfm_lightning.data.numbers import EMPTY
from pfm_lightning.data.table import ORIGIN
from pfm_lightning.errors import InputError, PanelWarning

_SEPARATORS = ("\t", ";", ",", "|", " ")
_SEARCHED_TEXT = 2_000_000


def read_delimited(content: bytes, name: str, options: DataOptions) -> pd.DataFrame:
    """Cells as text, or as integers where that loses nothing, indexed by line number."""
    wanted = named_columns(options)
    text = decode(content, name, options.encoding, wanted).rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"Line {line} of {name} has a zero byte, so the file is damaged or not a table in a "
            "known format. Save it again as CSV."
        )
    if not text.strip():
        raise InputError(f"{name} is empty. It needs a header and one row for each visit.")
    # Excel's hint names the separator, and is not a row.
    hint = re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text)
    if hint:
        text = text[hint.end() :]
    separator, skipped = _find_layout(text, hint[1] if hint else options.separator, wanted)
    reader = _reader(text, separator)
    try:
        header = next(islice(reader, skipped, None))
        if _has_row_names(text, separator, skipped):
            header = ["", *header]
        header, cells, lines = _read_body(reader, header, name, separator)
    except (csv.Error, StopIteration) as error:
        raise InputError(
            f"Cannot read {name} up to line {reader.line_num}: a cell is too long, as happens "
            "after a quotation mark that is never closed. Close or remove it."
        ) from error
    if "'" in text or '="' in text:
        header, cells = [unguard(cell) for cell in header], [_unwrap(cell) for cell in cells]
    grid = np.array(cells, dtype=object).reshape(len(lines), len(header))
    frame = pd.DataFrame({i: _integers_or_text(column) for i, column in enumerate(grid.T)})
    frame.columns, frame.index = header, lines
    frame.attrs[ORIGIN] = {"separator": separator}
    return frame


def _reader(text: str, separator: str) -> Any:
    lines: Iterator[str] = io.StringIO(text, newline="")
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_layout(text: str, preferred: str | None, wanted: set[str]) -> tuple[str, int]:
    """The separator, and the number of rows above the header."""
    preferred = "\t" if preferred in ("tab", "\\t") else preferred
    layouts = []
    for separator in dict.fromkeys(filter(None, (preferred, *_SEPARATORS))):
        rows: list[list[str]] = []
        try:
            rows.extend(islice(_reader(text[:_SEARCHED_TEXT], separator), SEARCHED_ROWS))
        except csv.Error:
            rows.append([])
        position, hits = find_header(rows, wanted)
        width = len(rows[position])
        body = [len(row) for row in rows[position:] if row]
        regular = body.count(width) / max(1, len(body))
        splits = width > 1 and (separator != " " or hits > 1 or regular == 1)
        score = (hits, splits, separator == preferred, separator != " ", regular * len(body))
        layouts.append((score, separator, position))
    _, separator, position = max(layouts, key=lambda layout: layout[0])
    return separator, position


def _has_row_names(text: str, separator: str, skipped: int) -> bool:
    """Whether each row starts with a row number that the header has no cell for, as R writes."""
    header, *rows = islice(_reader(text[:_SEARCHED_TEXT], separator), skipped, skipped + 10)
    numbers = [int(row[0]) for row in rows if len(row) == len(header) + 1 and row[0].isdecimal()]
    # With commas, the extra cell is more likely the second half of a decimal number.
    return separator != "," and 1 < len(set(numbers)) == len(rows)


def _read_body(
    reader: Any, header: list[str], name: str, separator: str
) -> tuple[list[str], list[str], list[int]]:
    """The header, all cells row after row, and each row's line number."""
    width = len(header)
    cells: list[str] = []
    lines: list[int] = []
    short: list[int] = []
    long: list[tuple[int, list[str]]] = []
    previous = reader.line_num
    for row in reader:
        line, previous = previous + 1, reader.line_num
        if previous > line and _holds_rows(row, width, separator):
            raise InputError(
                f"In {name}, a quotation mark on line {line} is not closed on that line, so the "
                "rows below became part of one cell. Close or remove it."
            )
        if not (row and row[0].strip()) and not "".join(row).strip():
            continue
        if len(row) != width:
            if "".join(row[width:]).strip():
                long.append((line, row))
            elif 1 < len(row) < width and "".join(header[len(row) :]).strip():
                short.append(line)
            row = row[:width] + [""] * (width - len(row))
        cells += row
        lines.append(line)
    if long:
        line, row = long[0]
        raise InputError(
            f"Line {line} of {name} has {len(row)} cells, but the header has {width}. Put cells "
            f"that contain {separator!r} in quotation marks, give every column a name, or set "
            "data.separator."
        )
    if short:
        warnings.warn(
            f"In {name}, some lines have fewer cells than the header ({listing(short, 10)}). "
            "Their last columns were read as empty; check that no cell is missing further left.",
            PanelWarning,
            stacklevel=2,
        )
    return header, cells, lines


def _holds_rows(row: list[str], width: int, separator: str) -> bool:
    """Whether a cell of several lines is in truth rows swallowed by a stray quotation mark."""
    return any(
        ("\n" in cell or "\r" in cell) and (len(row) < width or cell.count(separator) >= width - 1)
        for cell in row
    )


def _unwrap(cell: str) -> str:
    """Text without the wrapping that keeps a spreadsheet from reinterpreting it."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else unguard(cell)


def _integers_or_text(cells: Any) -> pd.Series:
    """Decided for the whole file, so that ids have one type in every subset of its rows."""

    def is_integer(text: str) -> bool:
        return text.lower() in EMPTY or (len(text) < 19 and bool(WHOLE.fullmatch(text)))

    if all(is_integer(cell.strip()) for cell in cells[:100]):
        codes, distinct = pd.factorize(cells)
        texts = [text.strip() for text in distinct]
        if all(map(is_integer, texts)):
            integers = [None if t.lower() in EMPTY else int(t.removesuffix(".0")) for t in texts]
            dtype = "Int64" if None in integers else "int64"
            return pd.Series(pd.array(integers, dtype=dtype).take(codes), dtype=dtype)
    return pd.Series(cells, dtype=object)
