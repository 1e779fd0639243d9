"""One way in for every table, whatever its file format."""

import codecs
import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pfm_lightning.config.data import DataOptions
from pfm_lightning.errors import InputError
from pfm_lightning.io import formats
from pfm_lightning.io.categories import read_categories
from pfm_lightning.io.content import read_bytes
from pfm_lightning.io.delimited import read_delimited
from pfm_lightning.io.names import tidy
from pfm_lightning.io.numbers import evident_decimals, is_number
from pfm_lightning.io.statistical import read_statistical
from pfm_lightning.io.subject_table import joined
from pfm_lightning.io.table import ORIGIN, Table
from pfm_lightning.io.wide import lengthened

# A pair is the visits, and a table with one row a subject.
Source: TypeAlias = pd.DataFrame | str | os.PathLike[str] | tuple[Any, Any]
Reader = Callable[[bytes, str, DataOptions], pd.DataFrame]
NO_SITE = "leaves open whose row this is. Fill it in."

# By content, because exports often carry another format's extension.
_SIGNATURES: tuple[tuple[bytes, str, Reader], ...] = (
    (rb"PAR1\x15", "Parquet", formats.read_parquet),
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "Excel", formats.read_workbook),
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "Stata", partial(read_statistical, "dta")),
    (rb"\x00{12}\xc2\xea\x81\x60", "SAS", partial(read_statistical, "sas7bdat")),
    (rb"HEADER RECORD\*{7}", "SAS transport", partial(read_statistical, "xport")),
    (rb"\$FL[23]@", "SPSS", partial(read_statistical, "sav")),
)


def read_table(source: Source, options: DataOptions | None = None) -> pd.DataFrame:
    """A DataFrame or a file as a table with tidy column names.

    Cells of a text file stay text where a number could change their meaning. A file's index
    holds its row numbers, for messages. Any subset of the rows is a valid source again.
    """
    options = options or DataOptions()
    _check_reading_options(options)
    if isinstance(source, tuple) and len(source) == 2:
        alone = replace(options, time=None, features=None, wide=None, varying_covariates=[])
        subjects = _read_one(source[1], alone, "the subject table")
        return joined(Table(read_table(source[0], options), options), Table(subjects, options))
    return lengthened(Table(_read_one(source, options), options))


def _read_one(source: Any, options: DataOptions, name: str | None = None) -> pd.DataFrame:
    if formats.is_frame(source):
        frame = formats.as_pandas(source)
        if name is not None:
            frame.attrs = {ORIGIN: {"name": name}}
    elif isinstance(source, str | os.PathLike):
        frame = _read_file(os.fspath(source), options)
    else:
        raise InputError(
            "A table must be a path, or a table of pandas, polars or Arrow, "
            f"not {type(source).__name__}."
        )
    frame.columns = [tidy(name) for name in frame.columns]
    origin = frame.attrs.get(ORIGIN, {})
    if "decimals" not in origin:
        frame.attrs = {ORIGIN: {**origin, "decimals": evident_decimals(frame)}}
    return _settle_ids(frame, options)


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
    numbered = [name for name in options.visit_times or {} if is_number(str(name))]
    if numbered and not options.wide:
        raise InputError(
            f"data.visit_times has the number {numbered[0]} as a name, which could not be told "
            "from a time. Put the times themselves in the table."
        )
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


def read_typed(content: bytes, name: str, options: DataOptions) -> pd.DataFrame | None:
    """The table in a format that stores its cells' types; None if `content` is in no such one."""
    for signature, kind, reader in _SIGNATURES:
        if re.match(signature, content):
            try:
                return reader(content, name, options)
            except (InputError, MemoryError):
                raise
            # Each library has its own errors for a damaged file, with no common base.
            except Exception as error:
                raise InputError(
                    f"Cannot read {name} as {kind} ({error}). Save it again, or as CSV."
                ) from error
    return None


def _read_file(name: str, options: DataOptions) -> pd.DataFrame:
    content = read_bytes(name)
    frame = read_typed(content, name, options)
    if frame is None:
        frame = read_delimited(content, name, options)
    frame.attrs = {ORIGIN: {**frame.attrs.get(ORIGIN, {}), "name": name}}
    return frame


def _settle_ids(frame: pd.DataFrame, options: DataOptions) -> pd.DataFrame:
    """Under data.subject_within, subject 7 of site A is A/7. One that is so already stays."""
    table = Table(frame, options)
    if not table.has(options.subject):
        return frame
    column = table.column(options.subject, "the subject")
    # Ids that mix numbers and text become text now, lest a subset of rows have only numbers.
    mixed = pd.api.types.infer_dtype(column.cells).startswith("mixed")
    if not (mixed or table.has(options.subject_within)):
        return frame
    found = read_categories(column)
    ids = found.cells()
    if table.has(options.subject_within):
        sites = read_categories(within := table.column(options.subject_within, "the site"))
        named = (found.codes >= 0) & (sites.codes >= 0)
        # An id that never has a site, as in a footnote, cannot be taken for another.
        if (lacking := (sites.codes < 0) & np.isin(found.codes, found.codes[named])).any():
            raise within.error(lacking.argmax(), NO_SITE)
        pairs = zip(sites.keys()[named], found.keys()[named], strict=True)
        ids[named] = [f"{site}/{key.removeprefix(f'{site}/')}" for site, key in pairs]
    return table.with_cells(column.name, ids).frame
