"""CSV and its relatives, split into rows of text."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from pfm_lightning.config.data import DataOptions
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.io.encodings import STATE_ENCODING, decode
from pfm_lightning.io.formulas import unwrap
from pfm_lightning.io.header import SEARCHED_ROWS, find_header
from pfm_lightning.io.names import listing, named_columns
from pfm_lightning.io.numbers import is_number

_SEPARATORS = ("\t", ";", ",", "|", " ")
_SEARCHED_TEXT = 2_000_000
_SAMPLED_ROWS = 9

# The first and last line of a row, and its cells.
_Record = tuple[int, int, list[str]]


@dataclass(frozen=True)
class Conventions:
    """What one family of files does that others do not.

    Attributes:
        comment: Matches the start of a line that is no row.
        row_names: Rows start with a name, for which the header need not have a cell.
    """

    comment: re.Pattern[str] | None = None
    row_names: bool = False


@dataclass(frozen=True)
class TextRows:
    """A header, and a single pass over the rows: each one's number, and a cell for each heading."""

    header: list[str]
    rows: Iterator[tuple[int, list[str]]]
    separator: str | None = None


def split_rows(
    content: bytes, name: str, options: DataOptions, conventions: Conventions
) -> TextRows:
    """The rows of a text file, in which no cell has been interpreted yet."""
    wanted = named_columns(options)
    text = decode(content, name, options.encoding).rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"Line {line} of {name} has a zero byte, so the file is damaged, in no known format, "
            f"or in another encoding. {STATE_ENCODING}"
        )
    # Excel's hint names the separator, and is not a row.
    hint = re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text)
    if hint:
        text = text[hint.end() :]
    if not text or text.isspace():
        raise InputError(f"{name} is empty. It needs a header and rows of data.")
    preferred = hint[1] if hint else options.separator
    separator, skipped = _find_layout(text[:_SEARCHED_TEXT], name, preferred, wanted, conventions)
    records = islice(_records(text, name, separator, conventions), skipped, None)
    header = [unwrap(cell) for cell in next(records)[2]]
    first = list(islice((record for record in records if record[2]), _SAMPLED_ROWS))
    if _lacks_first_heading(len(header), [row for *_, row in first], separator, conventions):
        header = ["", *header]
    return TextRows(header, _squared(chain(first, records), header, name, separator), separator)


def _records(text: str, name: str, separator: str, conventions: Conventions) -> Iterator[_Record]:
    """Every row. Blank lines and comments have no cells."""
    # StringIO would take four bytes a character.
    stream = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="")
    comment, ended = conventions.comment, 0

    def uncommented(lines: Iterable[str], pattern: re.Pattern[str]) -> Iterator[str]:
        # A line that continues a quoted cell is no comment.
        return (
            "\n" if i == ended and pattern.match(line) else line for i, line in enumerate(lines)
        )

    lines: Iterable[str] = stream if comment is None else uncommented(stream, comment)
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield ended + 1, reader.line_num, row
            ended = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"Cannot read {name} up to line {reader.line_num}: a cell is too long, as happens "
            "after a quotation mark that is never closed. Close or remove it."
        ) from error


def _find_layout(
    text: str, name: str, preferred: str | None, wanted: set[str], conventions: Conventions
) -> tuple[str, int]:
    """The separator, and the number of rows above the header."""
    preferred = "\t" if preferred in ("tab", "\\t") else preferred
    layouts = []
    for separator in dict.fromkeys(filter(None, (preferred, *_SEPARATORS))):
        records = _records(text, name, separator, conventions)
        # However many comments open a file, they do not use up the search.
        above = 0
        rows: list[list[str]] = []
        try:
            for *_, row in records:
                if rows or row:
                    rows.append(row)
                else:
                    above += 1
                if len(rows) == SEARCHED_ROWS:
                    break
        except InputError:
            rows.append([])
        if not rows:
            rows, above = [[]], 0
        position, hits = find_header(rows, wanted, conventions.row_names)
        width = len(rows[position])
        body = [len(row) for row in rows[position:] if row]
        regular = sum(width <= cells <= width + conventions.row_names for cells in body)
        # One column of numbers beside row names has a header of one cell.
        is_table = width > 1 or (
            conventions.row_names and any(len(row) == 2 and is_number(row[1]) for row in rows)
        )
        splits = is_table and (separator != " " or hits > 1 or regular == len(body))
        score = (hits, splits, separator == preferred, separator != " ", regular)
        layouts.append((score, separator, above + position))
    _, separator, position = max(layouts, key=lambda layout: layout[0])
    return separator, position


def _lacks_first_heading(
    width: int, rows: list[list[str]], separator: str, conventions: Conventions
) -> bool:
    """Whether rows start with a name or number that the header has no cell for, as R writes."""
    longer = [row for row in rows if len(row) == width + 1]
    if conventions.row_names:
        return 2 * len(longer) > len(rows) and any(row[-1].strip() for row in longer)
    numbers = {int(row[0]) for row in longer if row[0].isdecimal()}
    # With commas, the extra cell is more likely the second half of a decimal number.
    return separator != "," and 1 < len(numbers) == len(rows)


def _squared(
    records: Iterable[_Record], header: list[str], name: str, separator: str
) -> Iterator[tuple[int, list[str]]]:
    width = len(header)
    short: list[int] = []
    for line, last, row in records:
        if last > line and _holds_rows(row, width, separator):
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
        yield line, row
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
