"""The sample table: its columns, their types, and the rows that the user asks for."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.config.data import DataOptions
from pfm_lightning.config.microbiome import MicrobiomeOptions
from pfm_lightning.errors import InputError
from pfm_lightning.io.dates import read_times
from pfm_lightning.io.names import fold, listing
from pfm_lightning.io.numbers import empty_spellings, is_number, read_numbers
from pfm_lightning.io.table import ORIGIN, Column, Table
from pfm_lightning.microbiome.counts import CountTable
from pfm_lightning.microbiome.qiime import read_cells, require_unique

# The terms that sequence archives prescribe for missing metadata.
ARCHIVE_TERMS = r"missing(:.*)?|not (applicable|collected|provided)|restricted access"
TRUTH_WORDS = {True: ["true", "yes", "on"], False: ["false", "no", "off"]}


def read_samples(path: Path, options: MicrobiomeOptions) -> pd.DataFrame:
    """The table as text. Every column that the options name must be in it, once."""
    named = [("subject", options.subject), ("time", options.time)]
    named += [("label", options.label)] if options.label is not None else []
    named += [("carry", name) for name in options.carry]
    named += [("where", name) for name in options.where]
    cells = read_cells(path, [name for _, name in named if name is not None])
    written = Table(cells.copy(deep=False), DataOptions())
    for option, name in named:
        if name is None:
            columns = listing(written.headers, 60)
            raise InputError(
                f"No {option} column is named in {path}. Set {option} to one of: {columns}."
            )
        cells[name] = written.column(name, f"option {option}").cells
    if len({fold(name) for name in (options.subject, options.time, options.label)}) < 3:
        raise InputError("Options subject, time and label must name different columns.")
    return cells


def match_samples(
    cells: pd.DataFrame, table: CountTable, path: Path, counts_path: Path
) -> tuple[pd.Series, CountTable]:
    """The column of sample ids, and the counts turned so that samples are rows."""

    def overlap(ids: pd.Series, side: pd.Index) -> float:
        shared = side.isin(ids).sum()
        return shared / (len(side) + len(ids) - shared)

    columns = [column for _, column in cells.items()]
    overlaps = np.array([[overlap(c, table.rows), overlap(c, table.columns)] for c in columns])
    position = 0 if overlaps[0].any() else int(overlaps.max(axis=1).argmax())
    ids, (with_rows, with_columns) = columns[position], overlaps[position]
    if with_rows == with_columns == 0:
        ours, down, across = (listing(list(x), 3) for x in (ids, table.rows, table.columns))
        raise InputError(
            f"No sample of {path} ({ours}) is among the rows ({down}) or "
            f"columns ({across}) of {counts_path}. Spell the ids alike in both."
        )
    if with_rows == with_columns:
        raise InputError(
            f"The ids in {path} match both the rows and the columns of {counts_path}. "
            "Give samples and features different ids."
        )
    require_unique(ids, path)
    return ids, table if with_rows > with_columns else table.transposed()


def holds_value(column: pd.Series, wanted: Any) -> pd.Series:
    """Where a column of text equals `wanted`, or one of a list of values."""
    found = pd.Series(False, index=column.index)
    # YAML has already turned words such as 18 and yes into numbers and truth values.
    for value in wanted if isinstance(wanted, list | tuple) else [wanted]:
        if value is None:
            found |= is_missing(column)
        elif isinstance(value, bool):
            found |= column.str.lower().isin(TRUTH_WORDS[value])
        elif isinstance(value, int | float):
            has_commas = column.attrs[ORIGIN]["decimals"] == ","
            pointed = column.str.replace(",", ".") if has_commas else column
            found |= pd.to_numeric(pointed, errors="coerce") == value
        else:
            found |= column == str(value)
    return found


def is_missing(column: pd.Series, numeric: bool = False) -> pd.Series:
    """Where a column of text is empty; more words mean so among numbers or dates."""
    lower = column.str.lower()
    empty = lower.isin(empty_spellings((), numeric))
    return empty | lower.str.fullmatch(ARCHIVE_TERMS).astype(bool)


def parse_times(column: pd.Series) -> pd.Series:
    """Numbers or dates, from cells that are not missing. Dates with a time zone become UTC."""
    cells = _as_column(column)
    times = read_times(cells, None)[0].set_axis(column.index)
    if times.isna().any():
        raise cells.error(times.isna().argmax(), "is not a time. Correct it, or leave it empty.")
    if pd.api.types.is_numeric_dtype(times):
        return _as_written(times, column)
    return times if times.dt.tz is None else times.dt.tz_convert(None)


def parse_names(column: pd.Series) -> pd.Series:
    """Ids or classes: numbers only if they would be written back exactly as they were."""
    text = _as_text(column)
    numbers = pd.to_numeric(text, errors="coerce")
    return numbers if (numbers.astype(str) == column).all() else text


def parse_amounts(column: pd.Series) -> pd.Series:
    """Numbers if every cell is one, and text otherwise."""
    filled = column[~is_missing(column)]
    # A leading zero marks a code, and a comma may mark a list.
    if not all(map(is_number, filled.unique())) or filled.str.match(r"0\d|.*,").any():
        return _as_text(column)
    numbers = pd.Series(read_numbers(_as_column(filled)), filled.index)
    return _as_written(numbers, filled).reindex(column.index)


def _as_column(column: pd.Series) -> Column:
    return Column(Table(column.to_frame(), DataOptions()), str(column.name), column)


def _as_written(numbers: pd.Series, column: pd.Series) -> pd.Series:
    """Integers if all were written so, and then with every digit."""
    if len(column) and column.str.fullmatch(r"[+-]?[0-9]+").all():
        return pd.to_numeric(column)
    return numbers.astype(np.float64)


def _as_text(column: pd.Series) -> pd.Series:
    return column.mask(is_missing(column)).infer_objects()
