"""One way in for every table, whatever its file format."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from pfm_lightning.config.data import DataOptions
from pfm_lightning.errors import InputError
from pfm_lightning.io import formats
from pfm_lightning.io.categories import read_categories
from pfm_lightning.io.delimited import read_delimited
from pfm_lightning.io.names import tidy
from pfm_lightning.io.numbers import evident_decimals
from pfm_lightning.io.table import ORIGIN, Table

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]
Reader = Callable[[bytes, str, DataOptions], pd.DataFrame]

# By content, because exports often carry another format's extension.
_SIGNATURES: tuple[tuple[bytes, str, Reader], ...] = (
    (rb"PAR1\x15", "Parquet", formats.read_parquet),
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "Excel", formats.read_workbook),
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "Stata", formats.read_stata),
    (rb"\x00{12}\xc2\xea\x81\x60", "SAS", formats.read_sas),
    (rb"HEADER RECORD\*{7}", "SAS transport (version 5)", formats.read_sas_transport),
)


def read_table(source: Source, options: DataOptions | None = None) -> pd.DataFrame:
    """A DataFrame or a file as a table with tidy column names.

    Cells of a text file stay text where a number could change their meaning. A file's index
    holds its row numbers, for messages. Any subset of the rows is a valid source again.
    """
    options = options or DataOptions()
    _check_reading_options(options)
    if isinstance(source, pd.DataFrame):
        frame = formats.with_index_columns(source)
    elif isinstance(source, str | os.PathLike):
        frame = _read_file(os.fspath(source), options)
    else:
        raise InputError(
            f"A table must be a pandas DataFrame or a path, not {type(source).__name__}."
        )
    frame.columns = [tidy(name) for name in frame.columns]
    origin = frame.attrs.get(ORIGIN, {})
    if "decimals" not in origin:
        frame.attrs = {ORIGIN: {**origin, "decimals": evident_decimals(frame)}}
    _give_ids_one_type(frame, options)
    return frame


def read_rdataset(name: str) -> pd.DataFrame:
    """The R data set `package/item`, as `read_table` would give it."""
    frame = formats.read_rdataset(name)
    frame.attrs[ORIGIN] = {"name": name}
    return frame


def open_later_table(source: Source, options: DataOptions) -> Table:
    """A table for a fitted model, whose saved `options` yield to what the table itself shows."""
    table = Table(read_table(source, options), options)
    point_expected = table.origin.get("separator", ",") == "," and options.decimal == ","
    if len(table.origin["decimals"]) == 1 or point_expected:
        return replace(table, options=replace(options, decimal=None))
    return table


def _check_reading_options(options: DataOptions) -> None:
    separator = options.separator
    if separator not in (None, "tab", "\\t") and not re.fullmatch(r'[^"\r\n]', separator or ""):
        raise InputError(f"data.separator is {separator!r}. Give one character, or 'tab'.")
    if options.decimal not in (None, ".", ","):
        raise InputError(f"data.decimal is {options.decimal!r}. Give '.' or ','.")
    try:
        codecs.lookup(options.encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"data.encoding '{options.encoding}' is unknown. Give a name such as utf-8 or cp1252."
        ) from None
    if options.date_format is not None:
        try:
            pd.to_datetime(["0"], format=options.date_format, errors="coerce")
            valid = bool(re.search("%[Yy]", options.date_format))
        except (ValueError, re.error):
            valid = False
        if not valid:
            raise InputError(
                f"data.date_format is '{options.date_format}'. Give a strftime format with a "
                "year, such as %d/%m/%Y."
            )


def _read_file(name: str, options: DataOptions) -> pd.DataFrame:
    content = _read_bytes(name)
    for signature, kind, reader in _SIGNATURES:
        if re.match(signature, content):
            try:
                frame = reader(content, name, options)
            except (InputError, MemoryError):
                raise
            # Each library has its own errors for a damaged file, with no common base.
            except Exception as error:
                raise InputError(
                    f"Cannot read {name} as {kind} ({error}). Save it again, or as CSV."
                ) from error
            break
    else:
        frame = read_delimited(content, name, options)
    frame.attrs = {ORIGIN: {**frame.attrs.get(ORIGIN, {}), "name": name}}
    return frame


def _read_bytes(name: str) -> bytes:
    if re.match(r"[A-Za-z][\w+.-]+://", name):
        raise InputError(f"{name} is a URL, and nothing is fetched. Download it and give its path.")
    try:
        content = Path(name).expanduser().read_bytes()
    except FileNotFoundError:
        raise InputError(
            f"There is no file {name}. Check the path; a relative one starts at {Path.cwd()}."
        ) from None
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {name}: {reason}. Give a file that you can read.") from error
    try:
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot unpack {name} ({error}). Copy or compress it again.") from error


def _give_ids_one_type(frame: pd.DataFrame, options: DataOptions) -> None:
    """Ids that mix numbers and text become text now, lest a subset of rows have only numbers."""
    table = Table(frame, options)
    if options.subject is not None and table.has(options.subject):
        column = table.column(options.subject, "the subject")
        if pd.api.types.infer_dtype(column.cells).startswith("mixed"):
            position = table.position(options.subject, "the subject")
            frame.isetitem(position, read_categories(column).cells())
