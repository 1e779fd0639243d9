"""What QIIME 2 and BIOM add to ordinary tables: artifacts, comments, and ids that name rows."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from pfm_lightning.config.data import DataOptions
from pfm_lightning.errors import InputError
from pfm_lightning.io.content import decode, read_bytes
from pfm_lightning.io.delimited import split_text
from pfm_lightning.io.files import read_typed
from pfm_lightning.io.formulas import unwrap
from pfm_lightning.io.names import tidy
from pfm_lightning.io.numbers import evident_decimals
from pfm_lightning.io.table import ORIGIN

# A line that starts with # is a comment or a directive, unless it is a header such as #OTU ID, or
# continues a quoted cell. Those cells are the group, which stays.
_COMMENT = re.compile(
    r'^(?:#(?!(?:sample|otu|feature|asv)[ _-]?id\b)|"#q2:).*|("(?<![^\t,;\n]")(?:[^"]|"")*+")',
    re.IGNORECASE | re.MULTILINE,
)
_PAYLOAD = re.compile(r"[^/]+/data/[^/]+\.(biom|tsv)")


def read_payload(path: Path) -> bytes:
    """The content of a file, or of the table inside it if it is an artifact."""
    content = read_bytes(str(path))
    if path.suffix.lower() != ".qza":
        return content
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            tables = [archive.read(name) for name in archive.namelist() if _PAYLOAD.fullmatch(name)]
    except (OSError, EOFError, ValueError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot unpack {path} ({error}). Export or download it again.") from error
    if len(tables) != 1:
        raise InputError(
            f"{path} holds neither a feature table nor a taxonomy. "
            "Give a FeatureTable[Frequency] or FeatureData[Taxonomy] artifact."
        )
    return tables[0]


def read_text(path: Path, content: bytes, headings: Iterable[str] = ()) -> pd.DataFrame:
    """At least one row of text, by number. The header is recognised by any of `headings`."""
    name, options = str(path), DataOptions(features=list(headings))
    if (frame := read_typed(content, name, options)) is None:
        text = _COMMENT.sub(r"\1", re.sub(r"\r\n?", "\n", decode(content, name, None)))
        frame = split_text(text, name, options, row_names=True)
    else:
        frame = _as_text(frame, content)
    # Workbooks and quoted cells hold comments too.
    frame = frame[~frame.iloc[:, 0].str.startswith("#").astype(bool)]
    if frame.empty:
        raise InputError(f"{path} has no rows of data. Give a table with a header and rows.")
    return frame.rename(columns=tidy)


def _as_text(frame: pd.DataFrame, content: bytes) -> pd.DataFrame:
    """A table whose cells have types, with its value labels and the row names of a Parquet file."""
    for column, labels in frame.attrs.get(ORIGIN, {}).get("labels", {}).items():
        if column in frame and frame[column].dropna().isin(list(labels)).all():
            frame[column] = frame[column].map(labels)
    numbers = frame.index
    if content.startswith(b"PAR1"):
        names = pd.read_parquet(io.BytesIO(content), columns=[]).index
        if names.nlevels == 1 and (names.name or not pd.api.types.is_numeric_dtype(names)):
            frame = frame.drop(columns=names.names, errors="ignore").set_axis(names).reset_index()
    # Without it, whole numbers in a column with gaps would be written as 7.0.
    stored = frame.convert_dtypes().itertuples(index=False)
    rows = [["" if pd.isna(cell) is True else str(cell) for cell in row] for row in stored]
    return pd.DataFrame(rows, numbers, frame.columns, dtype=object).loc[[*map(any, rows)]]


def read_cells(path: Path, headings: Iterable[str]) -> pd.DataFrame:
    """A table of tidy text. Ids join three files, so 1.10 must not become 1.1."""
    text = read_text(path, read_payload(path), headings)
    frame = text.map(lambda cell: tidy(unwrap(cell))).astype(object)
    origin = {"name": str(path), "decimals": evident_decimals(frame)}
    frame.attrs[ORIGIN] = text.attrs.get(ORIGIN, {}) | origin
    return frame


def require_unique(ids: pd.Series, path: Path) -> None:
    """Reject a column of ids, indexed by row number, that repeats one."""
    repeats = ids[ids.duplicated()]
    if len(repeats):
        rows = ids.index[ids == repeats.iloc[0]]
        raise InputError(
            f"{path}, rows {rows[0]} and {rows[1]}: the id {repeats.iloc[0]!r} appears twice. "
            "Give each row an id of its own."
        )
