"""The sample table: its columns, their types, and the rows that the user asks for."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.config.microbiome import MicrobiomeOptions
from pfm_lightning.errors import InputError
from pfm_lightning.io.names import listing
from pfm_lightning.microbiome.cells import require_unique
from pfm_lightning.microbiome.counts import CountTable

# With the terms that sequence archives prescribe for missing metadata.
MISSING = (
    r"(?i)|na|n/a|nan|null|missing(:.*)?|not (applicable|collected|provided)|restricted access"
)
TRUTH_WORDS = {True: ["true", "yes", "on"], False: ["false", "no", "off"]}


def check_columns(cells: pd.DataFrame, options: MicrobiomeOptions, path: Path) -> None:
    """Every column that the options name must be in the table, once."""
    named = [("subject", options.subject), ("time", options.time)]
    named += [("label", options.label)] if options.label is not None else []
    named += [("carry", name) for name in options.carry]
    named += [("where", name) for name in options.where]
    headings = list(cells.columns)
    for option, name in named:
        if name not in headings:
            problem = f"No {option} column is named" if name is None else f"No column {name!r}"
            raise InputError(
                f"{problem} in {path}. Set {option} to one of: {listing(list(headings), 60)}."
            )
        if headings.count(name) > 1:
            raise InputError(f"{path} has more than one column {name!r}. Rename the others.")
    if len({options.subject, options.time, options.label}) < 3:
        raise InputError("Options subject, time and label must name different columns.")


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
            found |= pd.to_numeric(column, errors="coerce") == value
        else:
            found |= column == str(value)
    return found


def is_missing(column: pd.Series) -> pd.Series:
    return column.str.fullmatch(MISSING).astype(bool)


def parse_times(column: pd.Series, path: Path) -> pd.Series:
    """Numbers or ISO dates, whichever reads more of the column."""
    numbers = pd.to_numeric(column, errors="coerce").replace([np.inf, -np.inf], np.nan)
    if numbers.notna().all():
        return numbers
    dates = pd.to_datetime(column, errors="coerce", format="ISO8601", utc=True).dt.tz_localize(None)
    times = dates if dates.count() > numbers.count() else numbers
    if times.isna().any():
        row = times.isna().idxmax()
        raise InputError(
            f"{path}, row {row}, column {column.name!r}: {column[row]!r} is not a time like the "
            "others. Write all times as numbers, or all as dates like 2024-01-31."
        )
    return times


def parse_names(column: pd.Series) -> pd.Series:
    """Ids or classes: numbers only if they would be written back exactly as they were."""
    parsed = parse_amounts(column)
    return parsed if (parsed.astype(str) == column).all() else _as_text(column)


def parse_amounts(column: pd.Series) -> pd.Series:
    """Numbers if every cell is one, and text otherwise. A leading zero marks a code."""
    text = _as_text(column)
    numbers = pd.to_numeric(text, errors="coerce")
    is_numeric = numbers.count() == text.count() and not column.str.match(r"0\d").any()
    return numbers if is_numeric else text


def _as_text(column: pd.Series) -> pd.Series:
    return column.mask(is_missing(column)).infer_objects()
