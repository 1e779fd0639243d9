"""Rows of text as a sparse matrix of counts, without a step for each of very many columns."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pfm_lightning.config.data import DataOptions
from pfm_lightning.io.delimited import TextRows
from pfm_lightning.io.names import shorten
from pfm_lightning.io.numbers import evident_decimals, is_number, read_numbers
from pfm_lightning.io.table import ORIGIN, Column, Table


@dataclass(frozen=True)
class _Spellings(Column):
    """The distinct texts of a table. `place` says where one of them first occurs."""

    place: Callable[[int], str] = field(kw_only=True)

    def describe(self, position: Any, problem: str) -> str:
        text = self.cells.iloc[int(position)]
        if not is_number(text):
            problem = "is not a count. Keep only ids and counts in this table, with 0 for no reads."
        return f"{self.place(int(position))}: {shorten(text)!r} {problem}"


def parse_counts(text: TextRows, path: Path) -> sparse.csr_array:
    """[rows, columns] the number in every cell. Each distinct text is read only once."""
    code_of: dict[str, int] = defaultdict(count().__next__)
    numbers, positions, filled = [], [], []
    for number, cells in text.rows:
        row = np.fromiter(map(code_of.__getitem__, cells), np.int64, len(cells))
        numbers.append(number)
        is_zero = (row == code_of.get("0", -1)) | (row == code_of.get("0.0", -1))
        positions.append(np.flatnonzero(~is_zero))
        filled.append(row[positions[-1]])
    starts = np.cumsum([0, *map(len, positions)])
    codes, columns = np.concatenate(filled), np.concatenate(positions)

    def place(code: int) -> str:
        cell = (codes == code).argmax()
        number = numbers[np.searchsorted(starts, cell, side="right") - 1]
        return f"{path}, row {number}, column {text.header[columns[cell]]!r}"

    frame = pd.DataFrame({"count": list(code_of)}, dtype=object)
    # A format with no separator stores true numbers, which have no thousands to group.
    is_written = text.separator is not None
    frame.attrs[ORIGIN] = {"mostly_whole": is_written, "decimals": evident_decimals(frame)}
    spellings = _Spellings(Table(frame, DataOptions()), "count", frame["count"], place=place)
    amounts = read_numbers(spellings)
    # An empty cell may be no reads or a lost count, and truth values belong in the sample table.
    faulty = np.isnan(amounts) | frame["count"].str.strip().str.isalpha().to_numpy(dtype=bool)
    if faulty.any():
        raise spellings.error(faulty.argmax(), "is not a count.")
    counts = sparse.csr_array((amounts[codes], columns, starts), (len(numbers), len(text.header)))
    counts.eliminate_zeros()
    return counts
