"""Tables with one row a subject and one column a visit, such as w_0, w_4 and w_8."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from pfm_lightning.console import as_argument
from pfm_lightning.errors import InputError
from pfm_lightning.io.names import counted, fold, listing, matches, tidy
from pfm_lightning.io.numbers import EMPTY
from pfm_lightning.io.table import Table, annotated
from pfm_lightning.io.visit_names import lookup, proposed_times, unnamed_visits

_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
_UNITS = ("hour", "day", "week", "month", "year", "visit")
_NUMBERED = re.compile(
    r"(\D+?)(?:[ _.-]+(?:[a-z]+[ _]?)?)?\d+(?:\.\d+)?(?:[ _]?[hdwmy][a-z]{0,5})?", re.IGNORECASE
)


def _visit_of(header: str, feature: str) -> str | None:
    """What the `header` has besides the `feature`, at either end."""
    name = re.escape(tidy(feature))
    for form in (rf"{name}(?:[ _.-]|(?=\d))(.+)", rf"(.+)[ _.-]{name}"):
        if found := re.fullmatch(form, header, re.IGNORECASE):
            return found[1]
    return None


def _free_headers(table: Table) -> dict[int, str]:
    named = [str(table.options.subject), *table.options.subject_columns]
    return {i: header for i, header in enumerate(table.headers) if not matches(header, named)}


def _layout(table: Table, features: list[str]) -> dict[str, dict[str, int]]:
    """By visit and feature, the position of its column."""
    layout: dict[str, dict[str, int]] = {}
    spellings: dict[str, str] = {}
    for position, header in _free_headers(table).items():
        # The longest name goes first, so that bp_sys_4 is not taken for a visit of bp.
        tried = ((f, _visit_of(header, f)) for f in sorted(features, key=len, reverse=True))
        feature, visit = next(((f, v) for f, v in tried if v), (features[0], None))
        if visit:
            key = f"{float(visit):.12g}" if _NUMBER.fullmatch(visit) else fold(visit)
            columns = layout.setdefault(spellings.setdefault(key, visit), {})
            if columns.setdefault(feature, position) != position:
                raise InputError(f"Two columns of {table.name} are '{feature}' at {visit}.")
    if not layout and len(features) == 1:
        headers, known = _free_headers(table), lookup(table.options.visit_times)
        guesses = proposed_times(list(headers.values()))
        visits = {i: h for i, h in headers.items() if fold(h) in known or guesses[h] is not None}
        layout = {header: {features[0]: position} for position, header in visits.items()}
    return layout


def lengthened(table: Table) -> pd.DataFrame:
    """One row a visit, if data.wide names features that the table has no single column for."""
    options, frame = table.options, table.frame
    features, time = options.wide or [], options.time or ""
    if not time or all(map(table.has, features)):
        return frame
    layout = _layout(table, features)
    for feature in features:
        if table.has(feature) or not any(feature in columns for columns in layout.values()):
            if table.has(time):
                return frame
            raise InputError(
                f"data.wide names '{feature}', so {table.name} needs columns such as {feature}_0 "
                f"and {feature}_4, and none called just '{feature}'. Its columns are: "
                f"{listing(table.headers, 40)}."
            )
    times = {} if matches(time, features) else _times(table, list(layout))
    used = {position for columns in layout.values() for position in columns.values()}
    rest = frame.iloc[:, [i for i, name in enumerate(table.headers) if i not in used]]
    parts: list[pd.DataFrame] = []
    rows = []
    for visit, columns in layout.items():
        cells = {feature: frame.iloc[:, position].array for feature, position in columns.items()}
        written = pd.DataFrame(cells).astype(object).fillna("").map(lambda cell: tidy(cell).lower())
        # The first column keeps a row for everyone, so that no subject goes unmentioned.
        kept = ~written.isin(EMPTY).all(axis=1).to_numpy() | (not parts)
        parts.append(rest.assign(**cells, **({time: times[visit]} if times else {}))[kept])
        rows.append(np.flatnonzero(kept))
    long = pd.concat(parts).iloc[np.argsort(np.concatenate(rows), kind="stable")]
    labels = dict(table.origin.get("labels", {}))
    for feature, position in (pair for columns in layout.values() for pair in columns.items()):
        labels[feature] = labels.get(feature, {}) | labels.get(table.headers[position], {})
    visits = counted(len(layout), "visit")
    note = f"One column a visit: {listing(features)} at {visits} ({listing(list(layout), 12)})."
    return annotated(long, frame, note, labels=labels)


def _times(table: Table, visits: list[str]) -> dict[str, float]:
    known = lookup(table.options.visit_times)
    if names := [v for v in visits if fold(v) not in known and not _NUMBER.fullmatch(v)]:
        raise unnamed_visits(names, table.options.visit_times, f"In the columns of {table.name},")
    times = {v: known[fold(v)] if fold(v) in known else float(v) for v in visits}
    return {v: np.nan if t is None else int(t) if t % 1 == 0 else t for v, t in times.items()}


def refuse_wide(table: Table) -> None:
    """Say how to read a table without a time column, if it seems to have one column a visit."""
    headers, options = list(_free_headers(table).values()), table.options
    if options.subject is None or not table.has(options.subject):
        return
    if table.column(options.subject, "the subject").cells.duplicated().any():
        return
    stems = Counter(found[1] for header in headers if (found := _NUMBERED.fullmatch(header)))
    features = [stem for stem, count in stems.items() if count > 1]
    bare = [header for header in headers if _NUMBER.fullmatch(header)]
    if len(bare) > 1 or (len(features) == 1 and features[0].lower() in _UNITS):
        features = ["value"]
    if features or options.wide:
        raise InputError(
            f"There is no column of times in {table.name}, which looks wide: one row a subject, "
            f"and one column a visit ({listing(headers, 6)}). Reshape it to one row a visit, or "
            f"give --data.wide {as_argument(options.wide or features)} "
            f"--data.time {as_argument(options.time or 'time')}"
        )
