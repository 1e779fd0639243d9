"""What QIIME 2 and BIOM add to ordinary tables: artifacts, comments, and ids that name rows."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import pandas as pd

from pfm_lightning.config.data import DataOptions
from pfm_lightning.errors import InputError
from pfm_lightning.io.content import read_bytes
from pfm_lightning.io.delimited import Conventions, TextRows
from pfm_lightning.io.files import read_text_rows
from pfm_lightning.io.formulas import unwrap
from pfm_lightning.io.names import tidy
from pfm_lightning.io.numbers import evident_decimals
from pfm_lightning.io.table import ORIGIN

# A line that starts with # is a comment or a directive, unless it is a header such as #OTU ID.
_COMMENT = re.compile(r'#(?!(sample|otu|feature|asv)[ _-]?id\b)|"#q2:', re.IGNORECASE)
_CONVENTIONS = Conventions(_COMMENT, row_names=True)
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


def read_rows(path: Path, content: bytes, headings: Iterable[str] = ()) -> TextRows:
    """At least one row, without comments. The header is recognised by any of `headings`."""
    text = read_text_rows(content, str(path), DataOptions(features=list(headings)), _CONVENTIONS)
    # Workbooks and quoted cells hold comments too.
    rows = (row for row in text.rows if any(row[1]) and not row[1][0].startswith("#"))
    first = next(rows, None)
    if first is None:
        raise InputError(f"{path} has no rows of data. Give a table with a header and rows.")
    return TextRows([tidy(name) for name in text.header], chain([first], rows), text.separator)


def read_cells(path: Path, headings: Iterable[str]) -> pd.DataFrame:
    """A table of text, indexed by row number. Ids join three files, so 1.10 must not become 1.1."""
    text = read_rows(path, read_payload(path), headings)
    cells = {number: [tidy(unwrap(cell)) for cell in row] for number, row in text.rows}
    frame = pd.DataFrame(list(cells.values()), list(cells), text.header, dtype=object)
    decimals = evident_decimals(frame)
    frame.attrs[ORIGIN] = {"name": str(path), "separator": text.separator, "decimals": decimals}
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
