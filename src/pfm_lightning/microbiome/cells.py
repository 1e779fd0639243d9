"""Microbiome files as rows of text.

Ids join three files, so they must stay as written: 007 is not 7, and 1.10 is not 1.1.
"""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

import pandas as pd

from pfm_lightning.errors import InputError
from pfm_lightning.io.encodings import decode
from pfm_lightning.io.files import read_table

Row = tuple[int, list[str]]

TYPED_SUFFIXES = {".parquet", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".dta", ".sas7bdat"}
DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.decompress,
    ".bz2": bz2.decompress,
    ".xz": lzma.decompress,
}
# Any other line that starts with # is a comment, or a directive such as #q2:types.
COMMENTED_HEADER = re.compile(r'"?#(sample|otu|feature|asv)[ _-]?id\b', re.IGNORECASE)
ARTIFACT_PAYLOAD = re.compile(r"[^/]+/data/[^/]+\.(biom|tsv)")


def read_content(path: Path) -> bytes:
    """The bytes of a file, unpacked if it is compressed or a QIIME 2 artifact."""
    suffix = path.suffix.lower()
    try:
        if suffix == ".qza":
            return _artifact_payload(path)
        return DECOMPRESSORS.get(suffix, bytes)(path.read_bytes())
    except InputError:
        raise
    except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read {path}: {reason}. Check the path, and that the file is complete."
        ) from error


def read_rows(path: Path, content: bytes) -> tuple[list[str], Iterator[Row]]:
    """The header, and each further row with its number in the file."""
    typed = path.suffix.lower() in TYPED_SUFFIXES
    rows = _typed_rows(path) if typed else _text_rows(path, content)
    rows = (row for row in rows if any(row[1]))
    _, header = next(rows, (0, []))
    rows = (row for row in rows if not row[1][0].startswith("#"))
    first = next(rows, None)
    if first is None:
        raise InputError(f"{path} has no rows of data. Give a table with a header and rows.")
    # R writes no heading above row names.
    if len(first[1]) == len(header) + 1 and first[1][-1]:
        header = ["", *header]
    return [name.strip() for name in header], _squared(path, len(header), chain([first], rows))


def read_cells(path: Path) -> pd.DataFrame:
    """A table of text, indexed by row number in the file."""
    header, rows = read_rows(path, read_content(path))
    cells = {number: [cell.strip() for cell in row] for number, row in rows}
    return pd.DataFrame(list(cells.values()), index=list(cells), columns=header, dtype=object)


def require_unique(ids: pd.Series, path: Path) -> None:
    """Reject a column of ids, indexed by row number, that repeats one."""
    repeats = ids[ids.duplicated()]
    if len(repeats):
        rows = ids.index[ids == repeats.iloc[0]]
        raise InputError(
            f"{path}, rows {rows[0]} and {rows[1]}: the id {repeats.iloc[0]!r} appears twice. "
            "Give each row an id of its own."
        )


def _artifact_payload(path: Path) -> bytes:
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if ARTIFACT_PAYLOAD.fullmatch(name)]
        if len(members) != 1:
            raise InputError(
                f"{path} holds neither a feature table nor a taxonomy. "
                "Give a FeatureTable[Frequency] or FeatureData[Taxonomy] artifact."
            )
        return archive.read(members[0])


def _typed_rows(path: Path) -> Iterator[Row]:
    table = read_table(path)
    if path.suffix.lower() == ".parquet":
        # Ids are often saved as the index, which read_table puts last or, if unnamed, drops.
        index = pd.read_parquet(path, columns=[]).index
        if index.nlevels == 1 and (index.name or not pd.api.types.is_numeric_dtype(index)):
            table = table.drop(columns=index.names, errors="ignore").set_axis(index).reset_index()
    yield 1, [str(name) for name in table.columns]
    for number, row in enumerate(table.convert_dtypes().itertuples(index=False), start=2):
        yield number, ["" if pd.isna(cell) else str(cell) for cell in row]


def _text_rows(path: Path, content: bytes) -> Iterator[Row]:
    lines = io.StringIO(decode(content, str(path), None, set()), newline=None)
    header = next((row for row in enumerate(lines) if _is_header(row[1])), None)
    if header is None:
        return
    skipped, line = header
    separator = "\t" if "\t" in line else max(",;", key=line.count)
    reader = csv.reader(chain([line], lines), delimiter=separator, strict=True)
    try:
        for cells in reader:
            yield skipped + reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"{path}, row {skipped + reader.line_num}: {error}. "
            "Look for a stray quotation mark in or above that row."
        ) from error


def _is_header(line: str) -> bool:
    return bool(COMMENTED_HEADER.match(line) or (line.strip() and not line.startswith("#")))


def _squared(path: Path, width: int, rows: Iterable[Row]) -> Iterator[Row]:
    for number, cells in rows:
        if any(cells[width:]):
            raise InputError(
                f"{path}, row {number}: {len(cells)} cells, but the header has {width}. "
                "Remove the extra cells, or quote text that contains the separator."
            )
        yield number, cells[:width] + [""] * (width - len(cells))
