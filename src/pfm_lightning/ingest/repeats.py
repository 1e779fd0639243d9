"""Rows that share an id and a time: replicates, or different subjects."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.console import as_argument
from pfm_lightning.data.axis import as_numbers, instants
from pfm_lightning.errors import InputError
from pfm_lightning.ingest.rows import Rows
from pfm_lightning.io.categories import read_categories
from pfm_lightning.io.files import NO_SITE
from pfm_lightning.io.names import fold, named_columns, shorten
from pfm_lightning.io.table import Table

_SITE = re.compile(
    r"(?<!care )(?:\b|study)(?:site|cent(?:er|re)|clinic|hospital|school|study|trial|cohort)"
    r"(?: ?(?:id|no|nr|num|number|code|name))?$"
)
_REPLICATE = re.compile(r"\b(?:rep|replicate|repeat|eye|ear|side|laterality)\b")


def _spare_columns(table: Table) -> Iterator[tuple[str, Ints]]:
    """The codes of each column that has no role, or one that a site might have."""
    options = table.options
    taken = named_columns(options) - {fold(name) for name in (*options.covariates, options.cluster)}
    for position, name in enumerate(table.headers):
        if name and fold(name) not in taken:
            cells = table.frame.iloc[:, position]
            texts = cells.astype(str).mask(cells.isna(), "") if cells.dtype == object else cells
            yield name, pd.factorize(texts.mask(texts.isin([""])))[0]


def check_ids(rows: Rows, measured: Ints | None, filled: Mask) -> None:
    """Refuse a column that parts an id's `filled` rows into series that run side by side."""
    table = rows.table
    if table.options.subject_within is not None:
        sites = table.column(table.options.subject_within, "data.subject_within")
        if (lacking := (read_categories(sites).codes < 0) & filled).any():
            raise sites.error(lacking.argmax(), NO_SITE)
    keys = pd.DataFrame({"owner": rows.owners, "time": as_numbers(rows.stamps)})
    keys["feature"] = 0 if measured is None else measured
    if table.has(table.options.replicate):
        keys["replicate"] = replicates_of(table)
    keys = keys[filled]
    repeats = keys.duplicated().any()
    if not (repeats or any(_SITE.search(fold(name)) for name in table.headers)):
        return
    found = []
    for name, codes in _spare_columns(table):
        own, site = (
            keys.assign(code=codes[filled]).query("code >= 0"),
            bool(_SITE.search(fold(name))),
        )
        if not site and not (repeats and len(own) == len(keys) and not own.duplicated().any()):
            continue
        series = own.groupby(["owner", "code"])["time"].agg(["min", "max"])
        series = series[series.groupby("owner")["min"].transform("size") > 1]
        spans = series.groupby("owner").agg({"min": "max", "max": "min"})
        # Subjects who move leave one site before they reach the next, and most do not move.
        parted = spans.index[spans["min"] <= spans["max"]]
        if (
            site
            and 2 * len(spans) > len(rows.ids)
            and fold(name) not in named_columns(table.options)
        ):
            parted = spans.index
        if len(parted) > 1 and (site or (series["max"] > series["min"]).mean() > 0.5):
            if _REPLICATE.search(fold(name)):
                return
            found.append((not site, codes.max(), name, parted[0]))
    if found:
        *_, name, owner = min(found)
        raise InputError(
            f"In {table.name}, ids such as '{shorten(rows.ids[owner])}' have a series of visits "
            f"for each of several values of '{name}'. If ids start again at each '{name}', so that "
            f"those are different subjects, give --data.subject_within {as_argument(name)}\n"
            f"If they are one subject's measurements, give --data.replicate {as_argument(name)}"
        )


def replicates_of(table: Table) -> Ints:
    """[N] each row's value of data.replicate, as a code."""
    if not table.has(table.options.replicate):
        return np.zeros(len(table), dtype=np.int64)
    return read_categories(table.column(str(table.options.replicate), "data.replicate")).codes


def visits_of(rows: Rows, measured: Ints, values: Floats) -> Ints:
    """[N] with one row a measurement, a number that the rows of one visit share."""
    table = rows.table
    own = pd.DataFrame({"feature": measured, "value": np.fmax.reduce(values, 1, initial=np.nan)})
    moments = [rows.owners, instants(rows.stamps), replicates_of(table)]
    own["moment"] = own.groupby(moments).ngroup()
    # Sorted, so that the order of the rows does not matter.
    own = own.sort_values(["moment", "feature", "value"])
    place = own.groupby(["moment", "feature"]).cumcount()
    filled = own.dropna()
    differing = filled.groupby(["moment", "feature"])["value"].nunique().groupby("moment").max() > 1
    open_pairing = differing & (filled.groupby("moment")["feature"].nunique() > 1)
    unpaired = own["moment"].isin(open_pairing.index[open_pairing])
    if unpaired.any() and not table.options.unpaired:
        raise _unpaired(table, own[unpaired].dropna())
    place = place.mask(unpaired, own.groupby("moment").cumcount())
    return own.groupby(["moment", place]).ngroup().sort_index().to_numpy()


def _unpaired(table: Table, repeats: pd.DataFrame) -> InputError:
    columns = []
    for name, codes in _spare_columns(table):
        own = repeats.assign(code=codes[repeats.index])
        visits = own.groupby(["moment", "code"]).ngroups
        if visits < len(own) and not own.duplicated(["moment", "feature", "code"]).any():
            columns.append((visits, name))
    first = repeats.index[repeats["moment"] == repeats["moment"].iloc[0]].sort_values()
    return InputError(
        f"In {table.name}, a measurement is repeated at one time beside other features, first in "
        f"{table.rows(first)}, and nothing says which values belong together. If a column does, "
        f"fit with --data.replicate {as_argument(min(columns)[1]) if columns else 'COLUMN'}\n"
        "If none belong together, fit with --data.unpaired true"
    )
