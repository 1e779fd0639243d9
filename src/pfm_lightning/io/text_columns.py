"""A text file's column, stored compactly as far as that cannot change its meaning."""

from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.io.categories import WHOLE
from pfm_lightning.io.formulas import unguard
from pfm_lightning.io.numbers import EMPTY, needed_decimals, plain_numbers

_SAMPLED_CELLS = 200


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
        wrapped = {text: _unwrap(text) for text in self._seen if text.startswith(("'", '="'))}
        return pd.Series(list(map(wrapped.get, cells, cells)) if wrapped else cells, dtype=object)


def _is_integer(text: str) -> bool:
    text = text.strip()
    return (len(text) < 19 and bool(WHOLE.fullmatch(text))) or text.lower() in EMPTY


def _as_integer(text: str) -> int | None:
    return None if text.lower() in EMPTY else int(text.removesuffix(".0"))


def _unwrap(cell: str) -> str:
    """Text without the wrapping that keeps a spreadsheet from reinterpreting it."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else unguard(cell)
