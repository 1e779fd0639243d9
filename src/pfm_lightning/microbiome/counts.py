"""Count tables: BIOM, or any table with ids down its first column."""

import io
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from pfm_lightning.errors import InputError
from pfm_lightning.io.delimited import TextRows
from pfm_lightning.io.formulas import unwrap
from pfm_lightning.io.names import listing, tidy
from pfm_lightning.microbiome.count_matrix import parse_counts
from pfm_lightning.microbiome.qiime import read_payload, read_rows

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
    text = read_rows(path, content)
    # Spreadsheets leave columns at the end that have neither a heading nor cells.
    width = max((i + 1 for i, heading in enumerate(text.header) if heading), default=0)
    has_lineages = width > 1 and text.header[width - 1].lower() in LINEAGE_HEADINGS
    columns = text.header[1 : max(1, width - has_lineages)]
    if not columns:
        raise InputError(f"{path} has no columns of counts. Separate columns by tabs or commas.")
    ids, lineages = [], {}

    def amounts() -> Iterator[tuple[int, list[str]]]:
        for number, cells in text.rows:
            if "".join(cells[width:]).strip():
                raise InputError(
                    f"{path}, row {number}: a cell lies beyond the last heading. "
                    "Name its column, or remove it."
                )
            ids.append(tidy(unwrap(cells[0])))
            if has_lineages:
                lineages[ids[-1]] = cells[width - 1]
            yield number, cells[1 : 1 + len(columns)]

    counts = parse_counts(TextRows(columns, amounts(), text.separator), path)
    return CountTable(pd.Index(ids), pd.Index(columns), counts, lineages)
