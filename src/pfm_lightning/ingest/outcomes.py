"""When each subject's follow-up ended, and why."""

import re

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.console import as_argument
from pfm_lightning.data.axis import TimeAxis, are_dates, as_numbers, as_stamps, instants
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.ingest.rows import Rows
from pfm_lightning.io.categories import (
    Level,
    as_floats,
    find_level,
    key_of,
    read_categories,
)
from pfm_lightning.io.choice import is_among
from pfm_lightning.io.dates import read_times
from pfm_lightning.io.names import counted, fold, listing, shorten
from pfm_lightning.io.numbers import is_number
from pfm_lightning.io.single_precision import as_stored
from pfm_lightning.io.table import Column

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
ONE_END = "Follow-up ends once: give the same in every row of a subject, or in just one."
_NO_END = (
    "leaves a subject without the time at which follow-up ended. For a censored subject, give the "
    "last time that it was known to be free of events."
)
_TOO_EARLY = (
    "is earlier than a visit of this subject. Correct it, or remove the visits after the event or "
    "censoring. If it is on another clock, give data.event_time_divisor: how many of its units "
    "make one of the visits'."
)


def fit_kinds(rows: Rows, subjects: Ints, name: str) -> tuple[Level, ...]:
    """The kinds of event that the `subjects` of a training table have."""
    column = rows.table.column(name, "data.event")
    levels, codes = _levels(rows, column)
    _check_coding(column, levels, codes[subjects])
    counts = np.bincount(codes[subjects] + 1, minlength=len(levels) + 1)[1:]
    kinds = {
        level: count
        for level, count, event in zip(levels, counts, are_events(column, levels), strict=True)
        if count and event
    }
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


def are_events(column: Column, levels: list[Level]) -> Mask:
    """Which `levels` of the event column do not mean censored."""
    if (codes := column.table.options.censoring_codes) is None:
        return np.array([key_of(level).lower() not in _CENSORED for level in levels], dtype=bool)
    return ~is_among(levels, codes)


def _check_coding(column: Column, levels: list[Level], ends: Ints) -> None:
    """Refuse a column that leaves open which of its `levels` mean censored."""
    codes, events = column.table.options.censoring_codes, are_events(column, levels)
    zero = np.array([key_of(level).lower() in _ZERO for level in levels], dtype=bool)
    others = [level for level, own in zip(levels, zero, strict=True) if not own]
    deliberate = codes is not None and (zero & ~events).any()
    if "cnsr" in fold(column.name) and (events & ~zero).any() and not deliberate:
        raise InputError(
            f"By ADaM's rule, 0 in '{column.name}' is the event, and every other number "
            f"means censored. List them all, with --data.censoring_codes {as_argument(others)}\n"
            "If 0 does mean censored here, give [0] instead."
        )
    kinds = [level for level, own in zip(levels, events, strict=True) if own]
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
            f"If it is {listing(own)}, give --data.censoring_codes {as_argument(own)}"
            for own in readings[:_MOST_KINDS]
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
    column = rows.table.column(str(options.event_time), "the event time")
    if options.event_time_divisor or end_times(column, rows.day_first)[1]:
        return
    assert panel.outcomes is not None
    entry, ends, codes = panel.outcomes.T
    last = panel.times[panel.offsets[1:] - 1]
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


def _levels(rows: Rows, column: Column) -> tuple[list[Level], Ints]:
    """The column's levels, and [n] each subject's; -1 where it has none."""
    found = read_categories(column)
    codes = rows.per_subject(column, as_floats(found.codes), ONE_END)
    return found.levels, np.nan_to_num(codes, nan=-1).astype(np.int64)


def read_outcomes(rows: Rows, subjects: Ints, panel: Panel, schema: Schema) -> Floats:
    """`Panel.outcomes` of the `subjects` of `rows`, whose visits are `panel`."""
    times = rows.table.column(str(schema.event_time), "the event time")
    event = rows.table.column(str(schema.event), "the event")
    axis = schema.axis
    kinds = schema.kinds
    ends = axis.scale(_ends(rows, times, axis))[subjects]
    levels, codes = _levels(rows, event)
    places = np.array([find_level(level, kinds) + 1 or -1 for level in levels], dtype=np.int64)
    codes = np.append(places * are_events(event, levels), 0)[codes[subjects]]
    known = listing([*(schema.reading.censoring_codes or [0]), *kinds])
    latest = np.full(len(panel), -np.inf)
    np.maximum.at(latest, panel.owners[panel.measured], panel.times[panel.measured])
    for faulty, column, problem in (
        (codes < 0, event, f"is no event of the model. Use one of: {known}."),
        (np.isnan(ends), times, _NO_END),
        (ends < latest, times, _TOO_EARLY),
    ):
        if faulty.any():
            own = rows.owners == subjects[faulty.argmax()]
            filled = own & column.cells.notna().to_numpy()
            raise column.error((filled if filled.any() else own).argmax(), problem)
    return np.column_stack([np.minimum(panel.first_times, ends), ends, codes])


def end_times(column: Column, day_first: bool | None) -> tuple[Floats, bool]:
    """[N] in the unit of the visits, NaN where a cell is empty; and whether they are dates."""
    parsed = read_times(column, day_first)[0]
    known, numbers = parsed.notna().to_numpy(), np.full(len(parsed), np.nan)
    numbers[known] = as_numbers(stamps := as_stamps(parsed[known]))
    divisor = 1 if are_dates(stamps) else column.table.options.event_time_divisor or 1
    return numbers / divisor, are_dates(stamps)


def _ends(rows: Rows, column: Column, axis: TimeAxis) -> Floats:
    """[n] in the units of `axis.start`; NaN where a subject has none."""
    numbers, dates = end_times(column, rows.day_first if axis.day_first is None else axis.day_first)
    known, elapsed = ~np.isnan(numbers), axis.relative and axis.dates and not dates
    if known.any() and dates != are_dates(rows.stamps) and not elapsed:
        kind = "dates" if are_dates(rows.stamps) else "numbers"
        raise column.error(known.argmax(), f"is not on the clock of the visits, which are {kind}.")
    if not dates:
        numbers = as_stored(numbers, as_numbers(rows.stamps))
    ends = rows.per_subject(column, numbers, ONE_END)
    if not axis.relative or elapsed:
        return ends
    return ends - as_numbers(pd.Series(instants(rows.stamps)).groupby(rows.owners).min().to_numpy())
