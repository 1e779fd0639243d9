"""Writing result tables, chunk by chunk."""

import csv
import gzip
import os
import sys
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.atomic import atomic_path
from pfm_lightning.errors import InputError
from pfm_lightning.io.formats import require
from pfm_lightning.io.formulas import guard

_SEPARATORS = {"": ",", ".csv": ",", ".txt": ",", ".tsv": "\t"}


def write_table(
    chunks: pd.DataFrame | Iterable[pd.DataFrame], path: str | os.PathLike[str] | None
) -> None:
    """Write chunks with the same columns, without their index, in the format that `path` names.

    With no path, CSV goes to standard output. A file appears only once it is complete.
    """
    chunks = [chunks] if isinstance(chunks, pd.DataFrame) else chunks
    if path is None:
        sys.stdout.flush()
        # As UTF-8 bytes where possible: the locale's encoding may not have every id's letters.
        _write_text(chunks, getattr(sys.stdout, "buffer", sys.stdout), ",")
        sys.stdout.flush()
        return
    target = Path(path).expanduser()
    name = target.name.lower()
    separator = _SEPARATORS.get(Path(name.removesuffix(".gz")).suffix)
    if target.is_dir() or (separator is None and not name.endswith(".parquet")):
        raise InputError(
            f"Cannot write a table to {target}. "
            "Give a file name that ends in .csv, .tsv, .csv.gz, .tsv.gz or .parquet."
        )
    # A pipe or a device must be written to, not replaced.
    is_stream = target.exists() and not target.is_file()
    with nullcontext(target) if is_stream else atomic_path(target) as partial:
        if separator is None:
            _write_parquet(chunks, partial)
            return
        with partial.open("wb") as file:
            # No name or time in the header, so that equal tables give equal files.
            packed = name.endswith(".gz")
            with gzip.GzipFile("", "wb", 1, file, mtime=0) if packed else nullcontext(file) as out:
                _write_text(chunks, out, separator)


def _write_text(chunks: Iterable[pd.DataFrame], out: Any, separator: str) -> None:
    for number, chunk in enumerate(chunks):
        chunk = chunk.rename(columns=lambda name: guard(str(name)))
        texts = [*chunk.columns]
        for position in np.flatnonzero([kind.kind in "OU" for kind in chunk.dtypes]):
            codes, distinct = pd.factorize(chunk.iloc[:, position])
            guarded = [guard(c) if isinstance(c, str) else str(c) for c in distinct.tolist()]
            texts += guarded
            chunk.isetitem(position, np.array([*guarded, None], dtype=object)[codes])
        # Where a spreadsheet takes another separator, what follows one could start a formula.
        risky = not {*",;\t\r"}.difference(separator).isdisjoint("".join(texts))
        quoting = csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL
        chunk.to_csv(
            out,
            sep=separator,
            index=False,
            header=number == 0,
            quoting=quoting,
            lineterminator="\n",
        )


def _write_parquet(chunks: Iterable[pd.DataFrame], path: Path) -> None:
    arrow = require("pyarrow", "parquet", "Writing Parquet")
    parquet = require("pyarrow.parquet", "parquet", "Writing Parquet")
    writer: Any = None
    try:
        for chunk in chunks:
            table = arrow.Table.from_pandas(chunk, preserve_index=False).replace_schema_metadata()
            writer = writer or parquet.ParquetWriter(path, table.schema)
            schema = arrow.unify_schemas(
                [writer.schema, table.schema], promote_options="permissive"
            )
            if schema != writer.schema:
                writer.close()
                writer = _widened(path, schema, parquet)
            writer.write_table(table.cast(schema, safe=False))
        writer = writer or parquet.ParquetWriter(path, arrow.schema([]))
    finally:
        if writer is not None:
            writer.close()


def _widened(path: Path, schema: Any, parquet: Any) -> Any:
    """A writer that has rewritten `path`, for a column that was whole only in earlier chunks."""
    earlier = path.replace(path.with_name(path.name + ".narrow"))
    try:
        writer = parquet.ParquetWriter(path, schema)
        with parquet.ParquetFile(earlier) as written:
            for group in range(written.num_row_groups):
                writer.write_table(written.read_row_group(group).cast(schema, safe=False))
        return writer
    finally:
        earlier.unlink()
