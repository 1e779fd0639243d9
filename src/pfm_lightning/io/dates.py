"""A column of times: numbers, or dates in the ways people write them."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.errors import InputError
from pfm_lightning.io.categories import Categories
from pfm_lightning.io.names import tidy
from pfm_lightning.io.numbers import empty_spellings, missing_flag, numeric_share, read_numbers
from pfm_lightning.io.table import Column
from pfm_lightning.io.visit_names import named_times

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:[\d:.]+)?")
# What parts a day from the time on it. ISO 8601 lets that go without its colons, or its minutes.
_BEFORE_CLOCK = re.compile(
    r"(?:T|,? +|:)(?=\d\d?:\d\d)|(?:(?<=^\d{8})|(?<=^\d{4}-\d\d-\d\d))[T ](?=\d)"
)
_OFFSET = re.compile(r"(?::\d\d|^\d+|[AP]M)(?:\.\d+)? ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_FILLING = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)|[-/.,年月日]"
# Of a day without its filling. pandas' mixed format would guess at what these leave out.
_FORMS = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y", "%Y %m", "%b %Y")
_PARTIAL = re.compile(
    rf"\d{{4}}(?:[-/.年] ?\d\d?月?|-\d\d-(?:-|UNK?|XX)|-(?:--\d\d|UNK?-UNK?))?|"
    rf"(?:UNK?[- ]?)?{_MONTH}\.?[- /]?\d{{4}}",
    re.IGNORECASE,
)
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
        if codes := [code for code in column.missing if _ISO_DATE.fullmatch(code)]:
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
    form = column.table.options.date_format or ""
    if order := re.match(r"%([dm])\W%[dm]", form):
        day_first = order[1] == "d"
    if form and (formatted := _read_formatted(column, form)) is not None:
        return formatted, day_first
    of_visits = column.name == column.table.options.time
    if of_visits and (named := named_times(replace(column, cells=cells))) is not None:
        column = replace(column, cells=(cells := named))
    if numeric_share(column) < 0.5:
        return _read_written(column, day_first)
    if not pd.api.types.is_numeric_dtype(cells):
        # Unlike an amount, a time of "none" is never 0.
        cells = cells.mask(_distinct_texts(column).codes < 0)
    numbers = pd.Series(read_numbers(replace(column, cells=cells)))
    if pd.api.types.is_integer_dtype(cells):
        return cells.astype("Int64").mask(numbers.isna()), day_first
    if not pd.api.types.is_float_dtype(cells) and (numbers.dropna().abs() % 1 == 0).all():
        return numbers.astype("Int64") if numbers.abs().max() < 2**53 else numbers, day_first
    return numbers, day_first


def _distinct_texts(column: Column) -> Categories:
    """The cells as tidy text, in which an empty one has no level."""
    codes, distinct = pd.factorize(column.cells.astype(str).mask(column.cells.isna(), ""))
    texts = pd.Series(
        [tidy(text).replace("\u202f", " ") for text in distinct.tolist()], dtype=object
    )
    filled = ~texts.str.lower().isin(empty_spellings(column.missing, numeric=True)).to_numpy()
    return Categories(texts[filled].tolist(), np.where(filled, filled.cumsum() - 1, -1)[codes])


def _to_dates(texts: Sequence[Any], form: str, utc: bool = False) -> pd.Series:
    cells = pd.Series(texts, dtype=object)
    # pandas would take these words for the time at which it runs, whatever the format.
    cells = cells.mask(cells.isin(["now", "today"]))
    with warnings.catch_warnings(action="ignore"):
        return pd.to_datetime(cells, format=form, errors="coerce", utc=utc)


def _offsets(texts: Iterable[Any]) -> list[str]:
    """From UTC; empty where a text has none. Dates that differ in them are taken to UTC."""
    return [found[1] if (found := _OFFSET.search(text)) else "" for text in texts]


def _read_formatted(column: Column, form: str) -> pd.Series | None:
    """Dates in data.date_format; None if no cell is, as in a later table written another way."""
    found, floats = _distinct_texts(column), pd.api.types.is_float_dtype(column.cells)
    texts = [str(text).removesuffix(".0" * floats) for text in found.levels]
    dates = _to_dates(texts, form, utc=len({*_offsets(texts)} - {""}) > 1)
    if dates.isna().all():
        return None
    problem = f"does not follow data.date_format ({form}). Correct the cell or the format."
    return _for_each_row(column, found, dates, problem)


def _for_each_row(column: Column, found: Categories, dates: pd.Series, problem: str) -> pd.Series:
    if (unread := found.by_row(dates.isna(), False)).any():
        year = re.search(r"(?<!\d)\d{4}(?!\d)", found.cells()[unread.argmax()])
        far = year and not _YEARS[0] <= int(year[0]) <= _YEARS[1] and dates.notna().any()
        raise column.error(unread.argmax(), _NO_SUCH_YEAR if far else problem)
    return dates.reindex(found.codes).reset_index(drop=True)


def _read_written(column: Column, day_first: bool | None) -> tuple[pd.Series, bool | None]:
    found = _distinct_texts(column)
    texts = [*map(str, found.levels)]

    def refuse(among: Any, problem: str) -> InputError:
        """The error for the first of the `texts` where `among` holds."""
        return column.error(found.by_row(among, False).argmax(), problem)

    partial = [bool(_PARTIAL.fullmatch(text)) for text in texts]
    if any(partial) and not all(partial) and not column.table.origin.get("argument"):
        codes = {column.name: np.array(texts)[partial].tolist()}
        raise refuse(
            partial,
            "is a partial date among full ones. Complete such dates by a rule of your own, or set "
            f"their rows aside with {missing_flag(column.table.options, codes)}",
        )
    parts = np.array([[*_BEFORE_CLOCK.split(text, 1), "00:00"][:2] for text in texts], dtype=object)
    (on_day, days), (at_clock, clocks) = map(pd.factorize, parts.T)
    dates, day_first = _read_days(days, day_first, lambda day, why: refuse(on_day == day, why))
    offsets = np.array(_offsets(clocks))
    if (offsets == "").any() and (offsets != "").any():
        problem = "has no time zone, but other times do. Give all or none one."
        raise refuse(offsets[at_clock] == "", problem)
    times = _to_dates("1970-01-01 " + clocks, "mixed", utc=len({*offsets}) > 1)
    moments = times.array[at_clock] + (dates - pd.Timestamp("1970-01-01")).array[on_day]
    problem = f"is neither a number nor a date that can be read. Correct it. {_REMEDY}"
    return _for_each_row(column, found, pd.Series(moments), problem), day_first


def _read_days(days: Any, day_first: bool | None, refuse: Any) -> tuple[pd.Series, bool | None]:
    """Distinct days without a time on them. `refuse` makes the error for one, by its position."""
    written = pd.Series(days, dtype=object)
    words = written.str.lower().str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", regex=True)
    words = words.str.replace(_FILLING, " ", regex=True).str.replace(_MONTH, r" \1 ", regex=True)
    words = words.str.split().str.join(" ")
    first, second, year = (
        words.str.extract(r"^(\d\d?) (\d\d?) (\d{4}|\d\d)$").astype(float).T.to_numpy()
    )
    short = ~words.str.contains(r"\d{4}").to_numpy(dtype=bool)
    if (either := short & (year >= 0) & (written.str.contains("-") | (first > 31))).any():
        raise refuse(either.argmax(), f"may start or end with its year. {_REMEDY}")
    by_day, by_month = (first > 12) & (second <= 12), (first <= 12) & (second > 12)
    if by_day.any() and by_month.any():
        other = f"'{days[by_day.argmax()]}' has the day first"
        raise refuse(
            by_month.argmax(), f"has the month first, but {other}. Write all dates in one way."
        )
    if by_day.any() or by_month.any():
        day_first = bool(by_day.any())
    elif day_first is None and (doubtful := np.abs(first - second) > 0).any():
        raise refuse(doubtful.argmax(), f"may have the day or the month first. {_REMEDY}")
    order = "%d %m" if day_first else "%m %d"
    forms = (*_FORMS, f"{order} %Y", f"{order} %y")
    dates = reduce(pd.Series.fillna, (_to_dates(words, form) for form in forms))
    if (years := dates.dt.year[short]).max() - years.min() > 50:
        raise refuse(years.idxmax(), "could be in either century. Write years with four digits.")
    return dates, day_first
