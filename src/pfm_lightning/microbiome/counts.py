"""Count tables: BIOM, or any table with ids down its first column."""

import io
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from pfm_lightning.arrays import Floats
from pfm_lightning.errors import InputError
from pfm_lightning.io.names import listing
from pfm_lightning.microbiome.cells import read_content, read_rows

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
    content = read_content(path)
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
            f"{path} is a BIOM file. To read it: pip install 'pfm-lightning[biom]'"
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
    features = [str(feature) for feature in table.ids("observation")]
    lineages = {
        feature: lineage if isinstance(lineage, str) else ";".join(lineage)
        for feature, notes in zip(features, table.metadata(axis="observation") or [], strict=False)
        for heading, lineage in notes.items()
        if heading.lower() in LINEAGE_HEADINGS and lineage
    }
    samples = pd.Index([str(sample) for sample in table.ids()])
    return CountTable(pd.Index(features), samples, sparse.csr_array(table.matrix_data), lineages)


def _from_rows(path: Path, content: bytes) -> CountTable:
    header, rows = read_rows(path, content)
    has_lineages = header[-1].lower() in LINEAGE_HEADINGS
    numbers = slice(1, -1 if has_lineages else None)
    columns = header[numbers]
    if not columns:
        raise InputError(f"{path} has no columns of counts. Separate columns by tabs or commas.")
    ids, lineages, positions, amounts = [], {}, [], []
    for number, cells in rows:
        ids.append(cells[0].strip())
        if has_lineages:
            lineages[ids[-1]] = cells[-1]
        counts = _parse_counts(cells[numbers], columns, f"{path}, row {number}")
        positions.append(np.flatnonzero(counts))
        amounts.append(counts[positions[-1]])
    starts = np.cumsum([0, *map(len, positions)])
    matrix = sparse.csr_array(
        (np.concatenate(amounts), np.concatenate(positions), starts), (len(ids), len(columns))
    )
    return CountTable(pd.Index(ids), pd.Index(columns), matrix, lineages)


def _parse_counts(cells: list[str], columns: list[str], place: str) -> Floats:
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        at = pd.to_numeric(pd.Series(cells), errors="coerce").isna().argmax()
        raise InputError(
            f"{place}, column {columns[at]!r}: {cells[at]!r} is not a count. "
            "Keep only ids and counts in this table, with 0 for no reads."
        ) from None
