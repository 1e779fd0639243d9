"""When each subject's follow-up ended and why, and which of its rows says so."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.console import as_argument
from pfm_lightning.data.axis import TimeAxis, are_dates, as_numbers, as_stamps, instants
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.ingest.rows import Rows, timed_rows
from pfm_lightning.io.categories import (
    Level,
    as_floats,
    find_ids,
    find_level,
    key_of,
    level_array,
    read_categories,
)
from pfm_lightning.io.choice import chosen, is_among
from pfm_lightning.io.dates import read_times
from pfm_lightning.io.names import counted, fold, listing, shorten
from pfm_lightning.io.numbers import is_number
from pfm_lightning.io.single_precision import as_stored
from pfm_lightning.io.table import Column, Table

FEWEST_EVENTS, _MOST_KINDS = 5, 8
_ZERO = ("0", "false", "no", "n")
_CENSORED = (*_ZERO, "censored")
_NO_EVENT = re.compile(
    r"cens|alive|living|surviv|complet|ongoing|free|unknown|end of|\bno(?:ne)?\b"
)
_NAMES_NO_EVENT = re.compile(r"cens|cnsr|\b(?:alive|survived|free)\b")
# With fewer empty cells than this share, those may be gaps, and another value the censored one.
_EMPTY_SHARE = 0.1
# Follow-up this many times as long as the visits last suggests another unit. Weeks give 4.3.
_OTHER_UNIT = 3
_DIVISORS = "30.44 for days beside months, 7 beside weeks, 365.25 beside years"
_ONE_END = "Follow-up ends once: give the same in every row of a subject, or in just one."
_NO_END = (
    "leaves a subject without the time at which follow-up ended. For a censored subject, give the "
    "last time that it was known to be free of events."
)
_TOO_EARLY = (
    "is earlier than a visit of this subject. Correct it, or remove the visits after the event or "
    "censoring. If it is on another clock, give data.event_time_divisor: how many of its units "
    "make one of the visits'."
)
_APART = (
    "is not where the subject's next row starts. Rows with a start and a stop must adjoin, since "
    "a subject is at risk from its first visit to its end. Close the gap, or end follow-up here."
)
_RECURS = (
    "is an event before the subject's last row. Only a first event is modelled, and it ends "
    "follow-up: remove the later rows. If it means no event, list it in data.censoring_codes."
)


def fit_kinds(rows: Rows, name: str) -> tuple[Level, ...]:
    """The kinds of event that a training table has."""
    found = rows.categories(column := rows.table.column(name), _ONE_END)
    _check_coding(column, found.levels, found.codes)
    events = np.flatnonzero(_are_events(column, found.levels))
    kinds = {found.levels[code]: int((found.codes == code).sum()) for code in events}
    censored = listing(rows.table.options.censoring_codes or ["0, no, censored"])
    if not 0 < len(kinds) <= _MOST_KINDS:
        raise InputError(
            f"'{name}' has {counted(len(kinds), 'kind')} of event, not 1 to {_MOST_KINDS}. "
            f"It is {censored} or empty for a censored subject (see data.censoring_codes), and "
            "each other value is a kind."
        )
    if kinds[rarest := min(kinds, key=lambda kind: kinds[kind])] < FEWEST_EVENTS:
        raise InputError(
            f"The event '{shorten(rarest)}' of '{name}' happens to "
            f"{counted(kinds[rarest], 'subject')}, and a hazard needs at least {FEWEST_EVENTS}. "
            "Merge it with another, or list it with the others in data.censoring_codes."
        )
    return tuple(kinds)


def _are_events(column: Column, levels: list[Level]) -> Mask:
    """Which `levels` of the event column do not mean censored."""
    if (codes := column.table.options.censoring_codes) is None:
        return np.array([key_of(level).lower() not in _CENSORED for level in levels], dtype=bool)
    return ~is_among(levels, codes)


def _check_coding(column: Column, levels: list[Level], ends: Ints) -> None:
    """Refuse a column that leaves open which of its `levels` mean censored."""
    codes, events = column.table.options.censoring_codes, _are_events(column, levels)
    zero = np.array([key_of(level).lower() in _ZERO for level in levels], dtype=bool)
    others = [level for level, is_zero in zip(levels, zero, strict=True) if not is_zero]
    deliberate = codes is not None and (zero & ~events).any()
    if "cnsr" in fold(column.name) and (events & ~zero).any() and not deliberate:
        raise InputError(
            f"By ADaM's rule, 0 in '{column.name}' is the event, and every other number "
            f"means censored. List them all, with --data.censoring_codes {as_argument(others)}\n"
            "If 0 does mean censored here, give [0] instead."
        )
    kinds = [level for level, is_event in zip(levels, events, strict=True) if is_event]
    worded = [kind for kind in kinds if _NO_EVENT.search(fold(kind))]
    if codes is not None:
        readings = [[kind] for kind in kinds if len(kinds) == len(levels) > 1 and codes != [0]]
    elif worded:
        readings = [[*(level for level in levels if level not in kinds), *worded]]
    elif (zero.any() or len(levels) == 1) and _NAMES_NO_EVENT.search(fold(column.name)):
        readings = [kinds] * bool(kinds)
    else:
        numbered = any(is_number(str(kind)) for kind in kinds)
        unclear = len(kinds) > 1 and (numbered or (ends < 0).mean() < _EMPTY_SHARE)
        readings = [[kind] for kind in kinds if events.all() and unclear]
    if readings:
        usual = [level for level in levels if level not in kinds] or [0]
        lines = [f"It is not clear which of {listing(levels)} in '{column.name}' means censored."]
        lines += [
            f"If it is {listing(reading)}, give --data.censoring_codes {as_argument(reading)}"
            for reading in readings[:_MOST_KINDS]
        ]
        if not (zero & events).any():
            every = f"{'each of ' * (len(kinds) > 1)}{listing(kinds)}"
            lines.append(
                f"If {every} is an event, give --data.censoring_codes {as_argument(usual)}"
            )
        raise InputError("\n".join(lines))


def check_clock(rows: Rows, panel: Panel, axis: TimeAxis) -> None:
    """Refuse numbers for the end of follow-up that lie far beyond the visits."""
    options = rows.table.options
    column = rows.table.column(options.event_time, "the event time")
    if options.event_time_divisor or _end_times(column, rows.day_first)[1]:
        return
    assert panel.outcomes is not None
    entry, ends, codes = panel.outcomes.T
    last = panel.last_times
    seen, followed = np.quantile(last - entry, 0.9) or 1, np.quantile(ends - entry, 0.9)
    # Events that cut visits short, and yet come after everyone's last, count from another origin.
    late = ends[codes > 0].min() > last.max() and np.median((last - entry)[codes > 0]) < 0.75 * seen
    if followed > _OTHER_UNIT * seen or late:
        span = axis.stop - axis.start
        raise InputError(
            f"'{options.event_time}' may be on another clock than '{options.time}': follow-up "
            f"lasts up to about {followed * span:,.4g}, and visits {seen * span:,.4g}. If it has "
            f"another unit, give --data.event_time_divisor: {_DIVISORS}. If it has another origin, "
            "subtract that. If the clock is the same, give --data.event_time_divisor 1"
        )


def read_outcomes(rows: Rows, panel: Panel, schema: Schema) -> Floats:
    """`Panel.outcomes` of the subjects of `rows`, whose visits are `panel`."""
    times = rows.table.column(schema.event_time, "the event time")
    event = rows.table.column(schema.event, "the event")
    ends, found = (
        schema.axis.scale(_ends(rows, times, schema.axis)),
        rows.categories(event, _ONE_END),
    )
    places = [find_level(level, schema.kinds) + 1 or -1 for level in found.levels]
    codes = found.by_row(places * _are_events(event, found.levels), 0)
    known = listing([*(schema.reading.censoring_codes or [0]), *schema.kinds])
    latest = np.full(len(panel), -np.inf)
    np.maximum.at(latest, panel.owners[panel.measured], panel.times[panel.measured])
    for faulty, column, problem in (
        (codes < 0, event, f"is no event of the model. Use one of: {known}."),
        (np.isnan(ends), times, _NO_END),
        (ends < latest, times, _TOO_EARLY),
    ):
        if faulty.any():
            theirs = rows.owners == faulty.argmax()
            filled = theirs & column.cells.notna().to_numpy()
            raise column.error((filled if filled.any() else theirs).argmax(), problem)
    return np.column_stack([np.minimum(panel.first_times, ends), ends, codes])


def _end_times(column: Column, day_first: bool | None) -> tuple[Floats, bool]:
    """[N] in the unit of the visits, NaN where a cell is empty; and whether they are dates."""
    parsed = read_times(column, day_first)[0]
    known, numbers = parsed.notna().to_numpy(), np.full(len(parsed), np.nan)
    numbers[known] = as_numbers(stamps := as_stamps(parsed[known]))
    divisor = 1 if are_dates(stamps) else column.table.options.event_time_divisor or 1
    return numbers / divisor, are_dates(stamps)


def _ends(rows: Rows, column: Column, axis: TimeAxis) -> Floats:
    """[n] in the units of `axis.start`; NaN where a subject has none."""
    numbers, dates = _end_times(
        column, rows.day_first if axis.day_first is None else axis.day_first
    )
    known, elapsed = ~np.isnan(numbers), axis.relative and axis.dates and not dates
    if known.any() and dates != are_dates(rows.stamps) and not elapsed:
        kind = "dates" if are_dates(rows.stamps) else "numbers"
        raise column.error(known.argmax(), f"is not on the clock of the visits, which are {kind}.")
    if not dates:
        numbers = as_stored(numbers, as_numbers(rows.stamps))
    ends = rows.per_subject(column, numbers, _ONE_END)
    if not axis.relative or elapsed:
        return ends
    return ends - as_numbers(pd.Series(instants(rows.stamps)).groupby(rows.owners).min().to_numpy())


def with_one_end(rows: Rows) -> Rows:
    """A row that data.where rules out may hold the end, unless such rows have ends of their own."""
    if rows.whole is None:
        return _last_intervals(rows)
    table, options = rows.table, rows.table.options
    everyone = _of_subjects(rows.whole, rows)
    if not _has_one_end(everyone):
        with suppress(InputError):
            timed = timed_rows(everyone.table, options.subject, str(options.time), rows.day_first)
            everyone = _of_subjects(_last_intervals(timed).table, rows)
    if not _has_one_end(everyone):
        return _last_intervals(rows)
    kept, changed = chosen(everyone.table), np.zeros(len(rows.ids), dtype=bool)
    for column in map(everyone.table.column, (options.event_time, options.event)):
        codes = read_categories(column).codes
        sources = everyone.first_filled(column, as_floats(codes), _ONE_END)
        changed |= (sources >= 0) & (
            np.bincount(everyone.owners, kept & (codes >= 0), len(changed)) == 0
        )
        cells = column.cells.reset_index(drop=True).reindex(sources[rows.owners])
        table = table.with_cells(column.name, cells.array)
    if changed.any():
        message = (
            f"For {counted(changed.sum(), 'subject')}, follow-up ends in a row that data.where "
            "sets aside. That end is used all the same. If it should not be, remove those rows."
        )
        warnings.warn(message, PanelWarning, stacklevel=3)
    return replace(rows, table=table)


def _of_subjects(table: Table, rows: Rows) -> Rows:
    """The rows of `table` that belong to the subjects of `rows`, numbered as there."""
    found = read_categories(table.column(table.options.subject))
    owners = found.by_row(find_ids(level_array(found.levels), rows.ids), -1)
    kept = np.flatnonzero(owners >= 0)
    return Rows(table.take(kept), kept, rows.ids, owners[kept], kept, None, ())


def _has_one_end(rows: Rows) -> bool:
    codes = read_categories(
        rows.table.column(rows.table.options.event_time, "the event time")
    ).codes
    return bool(pd.Series(as_floats(codes)).groupby(rows.owners).nunique().max() <= 1)


def _last_intervals(rows: Rows) -> Rows:
    """Of a subject's adjoining (start, stop] rows, only the last says how follow-up ends."""
    table, options = rows.table, rows.table.options
    column = table.column(options.event_time, "the event time")
    stops, starts = _end_times(column, rows.day_first)[0], as_numbers(rows.stamps)
    spans = pd.DataFrame({"owner": rows.owners, "start": starts, "stop": stops}).dropna()
    by_owner = spans.groupby("owner")
    following = spans.drop_duplicates(["owner", "start"]).sort_values("start")
    following = following.assign(next=following.groupby("owner")["start"].shift(-1))
    nexts = spans.merge(following.drop(columns="stop"), "left", ["owner", "start"])[
        "next"
    ].to_numpy()
    earlier, adjoins = np.zeros((2, len(stops)), dtype=bool)
    earlier[spans.index] = spans["stop"] < by_owner["stop"].transform("max")
    adjoins[spans.index] = np.abs(spans["stop"] - nexts) <= 1e-6 * np.ptp(starts)
    if not earlier.any() or adjoins[earlier].mean() < 0.5:
        return rows
    if (apart := earlier & ~adjoins).any():
        raise column.error(apart.argmax(), _APART)
    event = table.column(options.event, "the event")
    found = read_categories(event)
    if (again := earlier & found.by_row(_are_events(event, found.levels), False)).any():
        raise event.error(again.argmax(), _RECURS)
    return replace(rows, table=table.blanked(column.name, earlier).blanked(event.name, earlier))
