"""Which of a subject's rows says how its follow-up ended."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats
from pfm_lightning.data.axis import as_numbers
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.ingest.outcomes import ONE_END, are_events, end_times
from pfm_lightning.ingest.rows import Rows, timed_rows
from pfm_lightning.io.categories import as_floats, key_of, read_categories
from pfm_lightning.io.choice import chosen
from pfm_lightning.io.names import counted
from pfm_lightning.io.table import Table

_APART = (
    "is not where the subject's next row starts. Rows with a start and a stop must adjoin, since "
    "a subject is at risk from its first visit to its end. Close the gap, or end follow-up here."
)
_RECURS = (
    "is an event before the subject's last row. Only a first event is modelled, and it ends "
    "follow-up: remove the later rows. If it means no event, list it in data.censoring_codes."
)


def with_one_end(rows: Rows) -> Rows:
    """A row that data.where rules out may hold the end, unless such rows have ends of their own."""
    if rows.whole is None:
        return _last_intervals(rows)
    options = rows.table.options
    subject, time, end = map(str, (options.subject, options.time, options.event_time))
    everyone = _of_subjects(rows.whole, rows)
    if not _has_one(everyone, end):
        with suppress(InputError):
            timed = _last_intervals(timed_rows(everyone.table, subject, time, rows.day_first))
            everyone = _of_subjects(timed.table, rows)
    if not _has_one(everyone, end):
        return _last_intervals(rows)
    frame, changed = rows.table.frame.copy(deep=False), np.zeros(len(rows.ids), dtype=bool)
    for name in (end, str(options.event)):
        column, codes = everyone.table.column(name, "an outcome"), _codes(everyone, name)
        everyone.per_subject(column, codes, ONE_END)
        source, filled = np.full(len(rows.ids), -1), np.flatnonzero(~np.isnan(codes))
        source[everyone.owners[filled]] = filled
        changed |= (source >= 0) & ~np.isin(
            np.arange(len(source)), everyone.owners[filled[chosen(everyone.table)[filled]]]
        )
        cells = column.cells.reset_index(drop=True).reindex(source[rows.owners])
        frame.isetitem(rows.table.position(name, "an outcome"), cells.array)
    if changed.any():
        message = (
            f"For {counted(changed.sum(), 'subject')}, follow-up ends in a row that data.where "
            "sets aside. That end is used all the same. If it should not be, remove those rows."
        )
        warnings.warn(message, PanelWarning, stacklevel=3)
    return replace(rows, table=replace(rows.table, frame=frame))


def _of_subjects(table: Table, rows: Rows) -> Rows:
    """The rows of `table` that belong to the subjects of `rows`. Their times are not read."""
    found = read_categories(table.column(str(table.options.subject), "the subject"))
    places = pd.Index([*map(key_of, rows.ids)]).get_indexer([*map(key_of, found.levels)])
    owners = np.append(places, -1)[found.codes]
    kept = np.flatnonzero(owners >= 0)
    return Rows(table.take(kept), kept, rows.ids, owners[kept], kept, None, ())


def _codes(rows: Rows, name: str) -> Floats:
    return as_floats(read_categories(rows.table.column(name, "an outcome")).codes)


def _has_one(rows: Rows, name: str) -> bool:
    return bool(pd.Series(_codes(rows, name)).groupby(rows.owners).nunique().max() <= 1)


def _last_intervals(rows: Rows) -> Rows:
    """Of a subject's adjoining (start, stop] rows, only the last says how follow-up ends."""
    table, options = rows.table, rows.table.options
    column = table.column(str(options.event_time), "the event time")
    stops, starts = end_times(column, rows.day_first)[0], as_numbers(rows.stamps)
    own = pd.DataFrame({"owner": rows.owners, "start": starts, "stop": stops}).dropna()
    by_owner = own.groupby("owner")
    following = own.drop_duplicates(["owner", "start"]).sort_values("start")
    following = following.assign(next=following.groupby("owner")["start"].shift(-1))
    nexts = own.merge(following.drop(columns="stop"), "left", ["owner", "start"])["next"].to_numpy()
    earlier, adjoins = np.zeros((2, len(stops)), dtype=bool)
    earlier[own.index] = own["stop"] < by_owner["stop"].transform("max")
    adjoins[own.index] = np.abs(own["stop"] - nexts) <= 1e-6 * np.ptp(starts)
    if not earlier.any() or adjoins[earlier].mean() < 0.5:
        return rows
    if (apart := earlier & ~adjoins).any():
        raise column.error(apart.argmax(), _APART)
    event = table.column(str(options.event), "the event")
    found = read_categories(event)
    if (again := earlier & np.append(are_events(event, found.levels), False)[found.codes]).any():
        raise event.error(again.argmax(), _RECURS)
    return replace(rows, table=table.blanked(column.name, earlier).blanked(event.name, earlier))
