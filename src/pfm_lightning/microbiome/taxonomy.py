"""The taxon that each feature belongs to at one rank."""

import re
from pathlib import Path

import pandas as pd

from pfm_lightning.errors import InputError
from pfm_lightning.io.names import listing
from pfm_lightning.io.numbers import empty_spellings
from pfm_lightning.microbiome.counts import LINEAGE_HEADINGS
from pfm_lightning.microbiome.qiime import read_cells, require_unique

LEVELS = ["kingdom", "phylum", "class", "order", "family", "genus", "species"]
PREFIX = re.compile(r"^(?:D_\d+|([a-z]*))__")
BOOTSTRAP_SUPPORT = re.compile(r"\(\d+(\.\d+)?\)$")
# Unlike a class, a taxon is never named "none" or "-".
NO_NAME = empty_spellings((), numeric=True)
# Summing these would make one taxon out of unrelated organisms.
PLACEHOLDER = re.compile(
    r"^(other|sp\.?)$"
    r"|unassigned|unclassified|uncultured|unidentified|unknown|metagenome|ambiguous",
    re.IGNORECASE,
)


def read_taxonomy(path: Path, rank: str) -> dict[str, str | None]:
    """The name at `rank` by feature id; None where a feature is not classified that far."""
    table = read_cells(path, [*LEVELS, *LINEAGE_HEADINGS])
    if table.shape[1] > 1 and ";" in table.columns[1]:
        # A reference taxonomy without a header: what was taken for one is its first row.
        first = pd.DataFrame([table.columns[:2]], index=[1])
        table = pd.concat([first, table.iloc[:, :2].set_axis([0, 1], axis=1)])
        table.columns = ["feature", "taxon"]
    features = table.iloc[:, 0]
    require_unique(features, path)
    columns = {name.lower(): cells for name, cells in table.iloc[:, 1:].items()}
    if rank in columns:
        levels = pd.DataFrame({level: columns[level] for level in LEVELS if level in columns})
        names = [_name_at(row, rank) for row in levels.to_dict("records")]
    elif headings := sorted(LINEAGE_HEADINGS & columns.keys()):
        names = [name_in_lineage(lineage, rank) for lineage in columns[headings[0]]]
    else:
        raise InputError(
            f"{path} has neither a {rank.title()} column nor a Taxon column of lineages; it has "
            f"{listing(list(table.columns), 10)}. Add one, or set rank to a column that it has."
        )
    return dict(zip(features, names, strict=True))


def name_in_lineage(lineage: str, rank: str) -> str | None:
    """The name at `rank` in `k__A; p__B; ...`, or by position where there are no prefixes."""
    parts = [part.strip() for part in re.split(r"[;|]", lineage)]
    by_prefix = {match[1]: part for part in parts if (match := PREFIX.match(part)) and match[1]}
    if by_prefix:
        return _name_at({level: by_prefix.get(level[0], "") for level in LEVELS}, rank)
    return _name_at(dict(zip(LEVELS, parts, strict=False)), rank)


def _name_at(levels: dict[str, str], rank: str) -> str | None:
    name = BOOTSTRAP_SUPPORT.sub("", PREFIX.sub("", levels.get(rank, ""))).strip()
    if name.lower() in NO_NAME or PLACEHOLDER.search(name):
        return None
    # Unrelated species share epithets, so an epithet alone is not a name.
    if rank == "species" and name[0].islower() and (genus := _name_at(levels, "genus")):
        return f"{genus} {name}"
    return name
