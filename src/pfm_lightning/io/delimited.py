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
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.io.encodings import decode
from pfm_lightning.io.formulas import unguard
from pfm_lightning.io.header import SEARCHED_ROWS, find_header
from pfm_lightning.io.names import fold, listing, named_columns
from pfm_lightning.io.numbers import evident_decimals
from pfm_lightning.io.table import ORIGIN
from pfm_lightning.io.text_columns import TextColumn

_SEPARATORS = ("\t", ";", ",", "|", " ")
_SEARCHED_TEXT = 2_000_000
_BLOCK_CELLS = 20_000


def read_delimited(content: bytes, name: str, options: DataOptions) -> pd.DataFrame:
    """Cells as text, or as numbers where that loses nothing, indexed by line number."""
    wanted = named_columns(options)
    text = decode(content, name, options.encoding, wanted).rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"Line {line} of {name} has a zero byte, so the file is damaged or not a table in a "
            "known format. Save it again as CSV."
        )
    if not text or text.isspace():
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
        header = [unguard(cell) for cell in header]
        columns = [TextColumn(_may_hold_amounts(cell, options)) for cell in header]
        lines: list[int] = []
        for cells in _read_body(reader, header, lines, name, separator):
            for position, column in enumerate(columns):
                column.extend(cells[position :: len(columns)])
    except (csv.Error, StopIteration) as error:
        raise InputError(
            f"Cannot read {name} up to line {reader.line_num}: a cell is too long, as happens "
            "after a quotation mark that is never closed. Close or remove it."
        ) from error
    frame = pd.DataFrame({position: column.finish() for position, column in enumerate(columns)})
    frame.columns, frame.index = header, np.array(lines, dtype=np.int64)
    decimals = set(evident_decimals(frame)).union(*(column.decimal for column in columns))
    frame.attrs[ORIGIN] = {"separator": separator, "decimals": "".join(sorted(decimals))}
    return frame


def _may_hold_amounts(column: str, options: DataOptions) -> bool:
    """False for every column in which 1.10 could be a name or a date, and so differ from 1.1."""
    named = [options.subject, options.label, options.name_column, *options.covariates]
    if options.date_format is not None:
        named.append(options.time)
    return options.subject is not None and fold(column) not in map(fold, filter(None, named))


def _reader(text: str, separator: str) -> Any:
    # StringIO would take four bytes a character.
    stream = io.BytesIO(text.encode(errors="replace"))
    lines: Iterator[str] = io.TextIOWrapper(stream, encoding="utf-8", newline="")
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
    reader: Any, header: list[str], lines: list[int], name: str, separator: str
) -> Iterator[list[str]]:
    """Blocks of cells, row after row. Each row's line number is added to `lines`."""
    width = len(header)
    cells: list[str] = []
    short: list[int] = []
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
                raise InputError(
                    f"Line {line} of {name} has {len(row)} cells, but the header has {width}. Put "
                    f"cells that contain {separator!r} in quotation marks, give every column a "
                    "name, or set data.separator."
                )
            if 1 < len(row) < width and "".join(header[len(row) :]).strip():
                short.append(line)
            row = row[:width] + [""] * (width - len(row))
        cells += row
        lines.append(line)
        if len(cells) > _BLOCK_CELLS:
            yield cells
            cells = []
    yield cells
    if short:
        warnings.warn(
            f"In {name}, some lines have fewer cells than the header ({listing(short, 10)}). "
            "Their last columns were read as empty; check that no cell is missing further left.",
            PanelWarning,
            stacklevel=2,
        )


def _holds_rows(row: list[str], width: int, separator: str) -> bool:
    """Whether a cell of several lines is in truth rows swallowed by a stray quotation mark."""
    return any(
        ("\n" in cell or "\r" in cell) and (len(row) < width or cell.count(separator) >= width - 1)
        for cell in row
    )
