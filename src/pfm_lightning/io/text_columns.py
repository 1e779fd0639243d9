"""A text file's columns, stored compactly as far as that cannot change their meaning."""

from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.config.data import DataOptions
from pfm_lightning.io.categories import WHOLE
from pfm_lightning.io.delimited import Conventions, split_rows
from pfm_lightning.io.formulas import unwrap
from pfm_lightning.io.names import fold
from pfm_lightning.io.numbers import EMPTY, evident_decimals, needed_decimals, plain_numbers
from pfm_lightning.io.table import ORIGIN

_SAMPLED_CELLS = 200
_BLOCK_CELLS = 20_000


def read_delimited(content: bytes, name: str, options: DataOptions) -> pd.DataFrame:
    """Cells as text, or as numbers where that loses nothing, indexed by line number."""
    text = split_rows(content, name, options, Conventions())
    columns = [TextColumn(_may_hold_amounts(heading, options)) for heading in text.header]
    lines: list[int] = []
    cells: list[str] = []

    def store() -> None:
        for position, column in enumerate(columns):
            column.extend(cells[position :: len(columns)])
        cells.clear()

    for line, row in text.rows:
        lines.append(line)
        cells += row
        if len(cells) > _BLOCK_CELLS:
            store()
    store()
    frame = pd.DataFrame({position: column.finish() for position, column in enumerate(columns)})
    frame.columns, frame.index = text.header, np.array(lines, dtype=np.int64)
    decimals = set(evident_decimals(frame)).union(*(column.decimal for column in columns))
    frame.attrs[ORIGIN] = {"separator": text.separator, "decimals": "".join(sorted(decimals))}
    return frame


def _may_hold_amounts(column: str, options: DataOptions) -> bool:
    """False for every column in which 1.10 could be a name or a date, and so differ from 1.1."""
    named = [options.subject, options.label, options.name_column, *options.covariates]
    named += [*options.varying_covariates, options.event, *options.where]
    named += [options.subject_within, options.replicate]
    if options.date_format is not None:
        named += [options.time, options.event_time]
    return options.subject is not None and fold(column) not in map(fold, filter(None, named))


class TextColumn:
    """Collects cells block by block.

    If `amounts` are possible and the first block proves a decimal mark, blocks of plain numbers
    become floats at once: as text they take ten times the memory.
    """

    def __init__(self, amounts: bool) -> None:
        self.decimal = ""
        self._amounts = amounts
        self._blocks: list[Any] = []
        self._seen: dict[str, str] = {}

    def extend(self, cells: list[str]) -> None:
        if self._amounts and not self._blocks:
            sample = cells[:_SAMPLED_CELLS]
            marks = needed_decimals(sample)
            if len(marks) == 1 and plain_numbers(sample, marks) is not None:
                self.decimal = "" if all(map(_is_integer, sample)) else marks
        numbers = plain_numbers(cells, self.decimal) if self.decimal else None
        # Equal texts share one object.
        self._blocks.append(
            list(map(self._seen.setdefault, cells, cells)) if numbers is None else numbers
        )

    def finish(self) -> pd.Series:
        """Floats, integers or text; decided for the whole file, so that ids have one type."""
        if self.decimal and not self._seen:
            return pd.Series(np.concatenate(self._blocks))
        cells = list(chain.from_iterable(self._blocks))
        if not self.decimal and all(map(_is_integer, self._seen)):
            integers = {text: _as_integer(text.strip()) for text in self._seen}
            dtype = "Int64" if None in integers.values() else "int64"
            return pd.Series(list(map(integers.get, cells)), dtype=dtype)
        wrapped = {text: unwrap(text) for text in self._seen if text.startswith(("'", '="'))}
        return pd.Series(list(map(wrapped.get, cells, cells)) if wrapped else cells, dtype=object)


def _is_integer(text: str) -> bool:
    text = text.strip()
    return (len(text) < 19 and bool(WHOLE.fullmatch(text))) or text.lower() in EMPTY


def _as_integer(text: str) -> int | None:
    return None if text.lower() in EMPTY else int(text.removesuffix(".0"))
