"""A column of times: numbers, or dates in the ways people write them."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.console import as_argument
from pfm_lightning.io.names import tidy
from pfm_lightning.io.numbers import empty_spellings, numeric_share, read_numbers
from pfm_lightning.io.table import Column
from pfm_lightning.io.visit_names import named_times

_CLOCK = r"(?:(?:T|,? +|:)(?P<clock>\d{1,2}:\d\d.*))?"
_STANDARD = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:[\d:.]+)?")
_YEAR_FIRST = re.compile(
    r"(?P<year>\d{4})(?:[-/.年] ?)(?P<month>\d\d?)(?:[-/.月] ?(?P<day>\d\d?)[.日]?)?" + _CLOCK
)
_YEAR_LAST = re.compile(
    r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?(?P<year>\d{4}|\d\d)" + _CLOCK
)
# ISO 8601 also lets a time go without its colons, or its minutes.
_COMPACT = re.compile(
    r"(\d{4})-?(\d\d)-?(\d\d)[T ](\d\d)(\d\d)?(\d\d(?:\.\d+)?)?(Z|[+-]\d\d(?::?\d\d)?)?"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_WITH_MONTH_NAME = [
    re.compile(_WEEKDAY + form + _CLOCK, re.IGNORECASE)
    for form in (
        rf"{_DAY}[- /]?{_MONTH}[-, /]*(?P<year>\d{{4}}|\d\d)",
        rf"{_MONTH}[- /]{_DAY}[-, /]+(?P<year>\d{{4}}|\d\d)",
        rf"{_MONTH}[- /](?P<year>\d{{4}})",
    )
]
_PARTIAL = re.compile(
    rf"\d{{4}}(?:[-/.年] ?\d\d?月?|-\d\d-(?:-|UNK?|XX)|-(?:--\d\d|UNK?-UNK?))?|"
    rf"(?:UNK?[- ]?)?{_MONTH}[- /]?\d{{4}}",
    re.IGNORECASE,
)
_HOURS = re.compile(r"(\d\d?)(:[\d:.]+)\s*(?:([ap])\.?m\.?)?\s*(.*)", re.IGNORECASE)
_OFFSET = re.compile(r":\d\d(?:\.\d+)? ?(Z|[+-]\d\d(?::?\d\d)?)$")
# Those that pandas can hold in every release.
_YEARS = 1678, 2261
_NO_SUCH_YEAR = (
    "has a year that cannot be right. Correct it or, if it stands for no date, list it in "
    "data.missing."
)
_REMEDY = "Set data.date_format (such as %d/%m/%Y or %m/%d/%Y), or write dates as 2024-01-31."


def read_times(column: Column, day_first: bool | None) -> tuple[pd.Series, bool | None]:
    """Numbers or datetimes, missing where a cell is empty, and whether days came before months.

    `day_first` settles dates that could be read either way.
    """
    times, day_first = _read_any(column, day_first)
    if pd.api.types.is_datetime64_any_dtype(times):
        if codes := [code for code in column.missing if _STANDARD.fullmatch(code)]:
            days = np.array(codes, dtype="datetime64[us]")
            times = times.mask(np.isin(times.dt.tz_localize(None).to_numpy("datetime64[us]"), days))
        if (far := ~times.dt.year.between(*_YEARS) & times.notna()).any():
            raise column.error(far.argmax(), _NO_SUCH_YEAR)
    return times, day_first


def _read_any(column: Column, day_first: bool | None) -> tuple[pd.Series, bool | None]:
    cells = column.cells.reset_index(drop=True)
    if cells.dtype == object:
        cells = cells.infer_objects()
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(cells):
        if isinstance(cells.dtype, pd.ArrowDtype):
            cells = pd.to_datetime(cells.astype(object))
        return cells, day_first
    if pd.api.types.is_timedelta64_dtype(cells):
        return (cells / pd.Timedelta(days=1)).astype(np.float64), day_first
    if order := re.match(r"%([dm])\W%[dm]", column.table.options.date_format or ""):
        day_first = order[1] == "d"
    if (formatted := _read_formatted(column)) is not None:
        return formatted, day_first
    of_visits = column.name == column.table.options.time
    if of_visits and (named := named_times(replace(column, cells=cells))) is not None:
        column = replace(column, cells=(cells := named))
    if numeric_share(column) < 0.5:
        return _read_written(column, day_first)
    if not pd.api.types.is_numeric_dtype(cells):
        # Unlike an amount, a time of "none" is never 0.
        codes, texts = _distinct_texts(column)
        cells = cells.mask(pd.isna(np.array(texts, dtype=object))[codes])
    numbers = pd.Series(read_numbers(replace(column, cells=cells)))
    if pd.api.types.is_integer_dtype(cells):
        return cells.astype("Int64").mask(numbers.isna()), day_first
    if not pd.api.types.is_float_dtype(cells) and (numbers.dropna().abs() % 1 == 0).all():
        return numbers.astype("Int64") if numbers.abs().max() < 2**53 else numbers, day_first
    return numbers, day_first


def _distinct_texts(column: Column) -> tuple[Any, list[str | None]]:
    codes, distinct = pd.factorize(column.cells.astype(str).mask(column.cells.isna(), ""))
    empty = empty_spellings(column.missing, numeric=True)
    texts = [tidy(text).replace("\u202f", " ") for text in distinct.tolist()]
    return codes, [None if text.lower() in empty else text for text in texts]


def _to_dates(texts: list[str | None], form: str) -> pd.Series:
    """Dates in their own time zone if they share one, else in UTC."""
    offsets = {found[1] for text in texts if text and (found := _OFFSET.search(text))}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cells = pd.Series(texts, dtype=object)
        return pd.to_datetime(cells, format=form, errors="coerce", utc=len(offsets) > 1)


def _read_formatted(column: Column) -> pd.Series | None:
    """Dates in data.date_format; None if no cell is, as in a later table written another way."""
    form = column.table.options.date_format
    if form is None:
        return None
    codes, texts = _distinct_texts(column)
    if pd.api.types.is_float_dtype(column.cells):
        texts = [text and text.removesuffix(".0") for text in texts]
    dates = _to_dates(texts, form)
    if dates.isna().all():
        return None
    problem = f"does not follow data.date_format ({form}). Correct the cell or the format."
    return _for_each_row(column, codes, texts, dates, problem)


def _for_each_row(
    column: Column, codes: Any, texts: list[str | None], dates: pd.Series, problem: str
) -> pd.Series:
    unread = (dates.isna().to_numpy() & pd.notna(np.array(texts, dtype=object)))[codes]
    if unread.any():
        year = re.search(r"(?<!\d)\d{4}(?!\d)", texts[codes[unread.argmax()]] or "")
        far = year and not _YEARS[0] <= int(year[0]) <= _YEARS[1] and dates.notna().any()
        raise column.error(unread.argmax(), _NO_SUCH_YEAR if far else problem)
    return dates.take(codes).reset_index(drop=True)


def _read_written(column: Column, day_first: bool | None) -> tuple[pd.Series, bool | None]:
    codes, texts = _distinct_texts(column)

    def refuse(index: int, problem: str) -> Exception:
        return column.error((codes == index).argmax(), problem)

    problem = f"is neither a number nor a date that can be read. Correct it. {_REMEDY}"
    if all(map(_STANDARD.fullmatch, filter(None, texts))):
        dates = pd.to_datetime(pd.Series(texts, dtype=object), format="ISO8601", errors="coerce")
        return _for_each_row(column, codes, texts, dates, problem), day_first
    year_last = {
        i: found for i, text in enumerate(texts) if text and (found := _YEAR_LAST.fullmatch(text))
    }
    day_first = _day_comes_first(year_last, day_first, refuse)
    standard = [text and _standard_form(text, bool(day_first)) for text in texts]
    partial = [i for i, text in enumerate(texts) if text and _PARTIAL.fullmatch(text)]
    if 0 < len(partial) < len([*filter(None, texts)]) and not column.table.origin.get("argument"):
        options, spellings = column.table.options, [*column.missing, *(texts[i] for i in partial)]
        by_column = {name: list(own) for name, own in options.missing_by_column.items()}
        # A number in a list spares the times.
        listed = (
            options.missing and not by_column and not any(str(texts[i]).isdigit() for i in partial)
        )
        by_column = by_column or {
            name: [*options.missing] for name in options.features or () if options.missing
        }
        codes_flag = as_argument(
            [*options.missing, *spellings[len(column.missing) :]]
            if listed
            else by_column | {column.name: spellings}
        )
        raise refuse(
            partial[0],
            "is a partial date among full ones. Complete such dates by a rule of your own, or set "
            f"their rows aside with --data.missing {codes_flag}",
        )
    zoned = {bool(_OFFSET.search(text)): i for i, text in enumerate(standard) if text}
    if len(zoned) > 1:
        raise refuse(zoned[False], "has no time zone, but other times do. Give all or none one.")
    dates = _to_dates(standard, "ISO8601")
    short = [i for i, text in enumerate(texts) if text and not re.search(r"\d{4}", text)]
    years = dates.dt.year.iloc[short]
    if years.max() - years.min() > 50:
        raise refuse(years.idxmax(), "could be in either century. Write years with four digits.")
    return _for_each_row(column, codes, texts, dates, problem), day_first


def _day_comes_first(
    dates: dict[int, re.Match[str]], expected: bool | None, refuse: Any
) -> bool | None:
    proof: dict[bool, int] = {}
    for index, date in dates.items():
        first, second = int(date["first"]), int(date["second"])
        if len(date["year"]) == 2 and (date["mark"] == "-" or first > 31):
            raise refuse(index, f"may start or end with its year. {_REMEDY}")
        if (first > 12) != (second > 12):
            proof.setdefault(first > 12, index)
    if len(proof) > 1:
        raise refuse(
            proof[False],
            f"has the month first, but '{dates[proof[True]][0]}' has the day first. "
            "Write all dates in one way.",
        )
    if proof or expected is not None:
        return next(iter(proof), expected)
    for index, date in dates.items():
        if int(date["first"]) != int(date["second"]):
            raise refuse(index, f"may have the day or the month first. {_REMEDY}")
    return None


def _standard_form(text: str, day_first: bool) -> str | None:
    """A date in ISO 8601, or None if it is in no known form."""
    if compact := _COMPACT.fullmatch(text):
        return "{}-{}-{}T{}:{}:{}".format(*compact.groups("00")[:6]) + (compact[7] or "")
    for form in (_YEAR_FIRST, _YEAR_LAST, *_WITH_MONTH_NAME):
        if found := form.fullmatch(text):
            break
    else:
        return None
    parts = found.groupdict()
    if form is _YEAR_LAST:
        parts["day"], parts["month"] = (parts["first"], parts["second"])[:: 1 if day_first else -1]
    month = parts["month"]
    month = int(month) if month.isdigit() else _MONTHS.index(month.lower()) + 1
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900
    date = f"{year:04}-{month:02}-{int(parts.get('day') or 1):02}"
    clock = _HOURS.fullmatch(parts["clock"] or "")
    if clock is None:
        return date
    hour = int(clock[1]) % 12 + 12 * (clock[3].lower() == "p") if clock[3] else int(clock[1])
    return f"{date}T{hour:02}{clock[2]}{'Z' if clock[4] in ('UTC', 'GMT') else clock[4]}"
