"""Count tables: BIOM, or any table with ids down its first column."""

import io
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pfm_lightning.config.data import DataOptions
from pfm_lightning.errors import InputError
from pfm_lightning.io.formulas import unwrap
from pfm_lightning.io.names import listing, shorten, tidy
from pfm_lightning.io.numbers import evident_decimals, is_number, read_numbers
from pfm_lightning.io.table import ORIGIN, Column, Table
from pfm_lightning.microbiome.qiime import read_payload, read_text

LINEAGE_HEADINGS = {"taxon", "taxonomy", "lineage", "consensus lineage", "consensuslineage"}
HDF5_SIGNATURE = b"\x89HDF"


@dataclass(frozen=True)
class CountTable:
    """Counts as a file lays them out; which side holds the samples is settled later.

    Attributes:
        lineages: Lineage by row id, where the file has them.
    """

    rows: pd.Index
    columns: pd.Index
    counts: sparse.csr_array
    lineages: dict[str, str]

    def transposed(self) -> "CountTable":
        return CountTable(self.columns, self.rows, self.counts.T.tocsr(), self.lineages)


def read_counts(path: Path) -> CountTable:
    """Read a table of non-negative counts with distinct ids on both sides."""
    content = read_payload(path)
    is_biom = content.startswith(HDF5_SIGNATURE) or content[:100].lstrip().startswith(b"{")
    table = _from_biom(path, content) if is_biom else _from_rows(path, content)
    for side, ids in [("row", table.rows), ("column", table.columns)]:
        if ids.has_duplicates:
            raise InputError(
                f"{path} has more than one {side} named {listing(list(ids[ids.duplicated()]), 3)}. "
                "Sum or rename them."
            )
    cells = table.counts.tocoo()
    invalid = np.flatnonzero(~np.isfinite(cells.data) | (cells.data < 0))
    if len(invalid):
        at = invalid[0]
        raise InputError(
            f"{path}, row {table.rows[cells.row[at]]!r}, column {table.columns[cells.col[at]]!r}: "
            f"{cells.data[at]:g} is not a count. Give raw counts, with 0 for no reads."
        )
    return table


def _from_biom(path: Path, content: bytes) -> CountTable:
    try:
        import biom
        import h5py  # type: ignore[import-untyped]
    except ImportError as error:
        raise InputError(
            f'{path} is a BIOM file. To read it: pip install "pfm-lightning[biom]"'
        ) from error
    try:
        if content.startswith(HDF5_SIGNATURE):
            with h5py.File(io.BytesIO(content)) as file:
                table = biom.Table.from_hdf5(file)
        else:
            table = biom.Table.from_json(json.loads(content))
    except Exception as error:  # The two parsers share no error type.
        raise InputError(
            f"{path} is not a valid BIOM table ({error}). Export or download it again."
        ) from error
    features = [tidy(feature) for feature in table.ids("observation")]
    lineages = {
        feature: lineage if isinstance(lineage, str) else ";".join(lineage)
        for feature, notes in zip(features, table.metadata(axis="observation") or [], strict=False)
        for heading, lineage in notes.items()
        if heading.lower() in LINEAGE_HEADINGS and lineage
    }
    samples = pd.Index([tidy(sample) for sample in table.ids()])
    return CountTable(pd.Index(features), samples, sparse.csr_array(table.matrix_data), lineages)


def _from_rows(path: Path, content: bytes) -> CountTable:
    text = read_text(path, content)
    header, cells = [*text.columns], text.to_numpy()
    # Spreadsheets leave columns at the end that have neither a heading nor cells.
    width = max((i + 1 for i, heading in enumerate(header) if heading), default=0)
    has_lineages = width > 1 and header[width - 1].lower() in LINEAGE_HEADINGS
    columns = pd.Index(header[1 : max(1, width - has_lineages)])
    if not len(columns):
        raise InputError(f"{path} has no columns of counts. Separate columns by tabs or commas.")
    if beyond := text.index[[bool("".join(row).strip()) for row in cells[:, width:]]].tolist():
        raise InputError(
            f"{path}, row {beyond[0]}: a cell lies beyond the last heading. "
            "Name its column, or remove it."
        )
    ids = [tidy(unwrap(cell)) for cell in cells[:, 0]]
    lineages = dict(zip(ids, cells[:, width - 1], strict=True)) if has_lineages else {}
    counts = _as_counts(cells[:, 1 : 1 + len(columns)], text, path)
    return CountTable(pd.Index(ids), columns, counts, lineages)


@dataclass(frozen=True)
class _Spellings(Column):
    """The distinct texts of a table. `place` says where one of them first occurs."""

    place: Callable[[int], str] = field(kw_only=True)

    def describe(self, position: Any, problem: str) -> str:
        text = self.cells.iloc[int(position)]
        if not is_number(text):
            problem = "is not a count. Keep only ids and counts in this table, with 0 for no reads."
        return f"{self.place(int(position))}: {shorten(text)!r} {problem}"


def _as_counts(cells: NDArray[Any], text: pd.DataFrame, path: Path) -> sparse.csr_array:
    """The `cells` beside the ids of `text`, as numbers. Each distinct one is read only once."""
    rows, columns = np.nonzero(cells != "0")
    codes, distinct = pd.factorize(cells[rows, columns])

    def place(code: int) -> str:
        cell = (codes == code).argmax()
        return f"{path}, row {text.index[rows[cell]]}, column {text.columns[columns[cell] + 1]!r}"

    frame = pd.DataFrame({"count": distinct}, dtype=object)
    # A format with no separator stores true numbers, which have no thousands to group.
    is_written = "separator" in text.attrs.get(ORIGIN, {})
    frame.attrs[ORIGIN] = {"mostly_whole": is_written, "decimals": evident_decimals(frame)}
    spellings = _Spellings(Table(frame, DataOptions()), "count", frame["count"], place=place)
    amounts = read_numbers(spellings)
    # An empty cell may be no reads or a lost count, and truth values belong in the sample table.
    faulty = np.isnan(amounts) | frame["count"].str.strip().str.isalpha().to_numpy(dtype=bool)
    if faulty.any():
        raise spellings.error(faulty.argmax(), "is not a count.")
    counts = sparse.csr_array((amounts[codes], (rows, columns)), cells.shape)
    counts.eliminate_zeros()
    return counts
