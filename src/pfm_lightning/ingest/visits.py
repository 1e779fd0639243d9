"""Rows as visits. Those that share an id and a time are one visit, replicates or two subjects."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.console import as_argument
from pfm_lightning.data.axis import as_numbers, instants
from pfm_lightning.data.panel import offsets_from
from pfm_lightning.errors import InputError
from pfm_lightning.ingest.limits import check_visit_count
from pfm_lightning.ingest.rows import Rows, is_measurement_layout
from pfm_lightning.io.categories import read_categories
from pfm_lightning.io.files import NO_SITE
from pfm_lightning.io.names import fold, named_columns, shorten
from pfm_lightning.io.table import Table

_SITE = re.compile(
    r"(?<!care )(?:\b|study)(?:site|cent(?:er|re)|clinic|hospital|school|study|trial|cohort)"
    r"(?: ?(?:id|no|nr|num|number|code|name))?$"
)
_REPLICATE = re.compile(r"\b(?:rep|replicate|repeat|eye|ear|side|laterality)\b")


@dataclass(frozen=True)
class Visits:
    """Visits in canonical order: [n + 1] `offsets`, [V] a row of each, and [V, p] each cell's."""

    offsets: Ints
    rows: Ints
    sources: Ints


def arrange(rows: Rows, values: Floats, measured: Ints | None = None) -> Visits:
    """Sort rows by subject, time and values. Measurements of one time become one visit."""
    order = np.lexsort((times := instants(rows.stamps), rows.owners))
    times, owners, new = times[order], rows.owners[order], np.ones(len(order), dtype=bool)
    new[1:] = (times[1:] != times[:-1]) | (owners[1:] != owners[:-1])
    moments, sources = new.cumsum(), order[:, None].repeat(values.shape[1], axis=1)
    if measured is not None:
        visits = _pair_up(rows, measured, values)[order]
        _, first, visits = np.unique(visits, return_index=True, return_inverse=True)
        place, feature = np.nonzero(~np.isnan(values[order]))
        sources = sources[first]
        sources[visits[place], feature] = order[place]
        order, moments = order[first], moments[first]
    tied = np.flatnonzero(np.bincount(moments)[moments] > 1)
    keys = np.take_along_axis(values, sources[tied], axis=0).T[::-1]
    resorted = tied[np.lexsort((*keys, moments[tied]))]
    order[tied], sources[tied] = order[resorted], sources[resorted]
    counts = np.bincount(rows.owners[order], minlength=len(rows.ids))
    if len(counts):
        subject = shorten(rows.ids[counts.argmax()])
        check_visit_count(int(counts.max()), f"Subject '{subject}' of {rows.table.name}")
    return Visits(offsets_from(counts), order, sources)


def arrange_times(rows: Rows) -> Visits:
    """The visits of a table whose values do not matter."""
    table, measured = rows.table, None
    if is_measurement_layout(table):
        measured = read_categories(table.column(table.options.name_column)).codes
    return arrange(rows, np.empty((len(table), 0)), measured)


def _pair_up(rows: Rows, measured: Ints, values: Floats) -> Ints:
    """[N] with one row a measurement, a number that the rows of one visit share."""
    table = rows.table
    cells = pd.DataFrame({"feature": measured, "value": np.fmax.reduce(values, 1, initial=np.nan)})
    moments = [rows.owners, instants(rows.stamps), _replicates(table)]
    cells["moment"] = cells.groupby(moments).ngroup()
    # Sorted, so that the order of the rows does not matter.
    cells = cells.sort_values(["moment", "feature", "value"])
    place = cells.groupby(["moment", "feature"]).cumcount()
    filled = cells.dropna()
    differing = filled.groupby(["moment", "feature"])["value"].nunique().groupby("moment").max() > 1
    open_pairing = differing & (filled.groupby("moment")["feature"].nunique() > 1)
    unpaired = cells["moment"].isin(open_pairing.index[open_pairing])
    if unpaired.any() and not table.options.unpaired:
        raise _unpaired(table, cells[unpaired].dropna())
    place = place.mask(unpaired, cells.groupby("moment").cumcount())
    return cells.groupby(["moment", place]).ngroup().sort_index().to_numpy()


def _unpaired(table: Table, repeats: pd.DataFrame) -> InputError:
    columns = []
    for name, codes in _spare_columns(table):
        coded = repeats.assign(code=codes[repeats.index])
        visits = coded.groupby(["moment", "code"]).ngroups
        if visits < len(coded) and not coded.duplicated(["moment", "feature", "code"]).any():
            columns.append((visits, name))
    first = repeats.index[repeats["moment"] == repeats["moment"].iloc[0]].sort_values()
    return InputError(
        f"In {table.name}, a measurement is repeated at one time beside other features, first in "
        f"{table.rows(first)}, and nothing says which values belong together. If a column does, "
        f"fit with --data.replicate {as_argument(min(columns)[1]) if columns else 'COLUMN'}\n"
        "If none belong together, fit with --data.unpaired true"
    )


def _replicates(table: Table) -> Ints:
    """[N] each row's value of data.replicate, as a code."""
    if not table.has(table.options.replicate):
        return np.zeros(len(table), dtype=np.int64)
    return read_categories(table.column(table.options.replicate)).codes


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
    table, options = rows.table, rows.table.options
    if options.subject_within is not None:
        sites = table.column(options.subject_within)
        if (lacking := (read_categories(sites).codes < 0) & filled).any():
            raise sites.error(lacking.argmax(), NO_SITE)
    keys = pd.DataFrame({"owner": rows.owners, "time": as_numbers(rows.stamps)})
    keys = keys.assign(feature=0 if measured is None else measured, replicate=_replicates(table))
    repeats, found = (keys := keys[filled]).duplicated().any(), []
    if not (repeats or any(_SITE.search(fold(name)) for name in table.headers)):
        return
    for name, codes in _spare_columns(table):
        coded = keys.assign(code=codes[filled]).query("code >= 0")
        site = bool(_SITE.search(fold(name)))
        if not site and not (repeats and len(coded) == len(keys) and not coded.duplicated().any()):
            continue
        series = coded.groupby(["owner", "code"])["time"].agg(["min", "max"])
        series = series[series.groupby("owner")["min"].transform("size") > 1]
        spans = series.groupby("owner").agg({"min": "max", "max": "min"})
        # Subjects who move leave one site before they reach the next, and most do not move.
        most = site and 2 * len(spans) > len(rows.ids) and fold(name) not in named_columns(options)
        parted = spans.index[(spans["min"] <= spans["max"]) | most]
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
