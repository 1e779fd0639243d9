"""The files of SAS, SPSS and Stata. Declared missing values become empty cells."""

import io
import re
from collections import Counter
from itertools import compress
from typing import Any, Literal

import numpy as np
import pandas as pd

from pfm_lightning.config.data import DataOptions
from pfm_lightning.errors import InputError
from pfm_lightning.io.categories import as_level
from pfm_lightning.io.choice import is_among
from pfm_lightning.io.content import decode
from pfm_lightning.io.names import matches, tidy
from pfm_lightning.io.table import ORIGIN

Kind = Literal["xport", "sas7bdat", "sav", "dta"]

_DAY, _TRANSPORT_LINE = 86_400.0, 80
_SAS_DAYS = r"DATE|(?:DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQ)[BCDNPS]?|(?:[BE]|IS)8601DA|MONYY|YYMON"
_SAS_DAYS += r"|W(?:EEK|ORD)DAT[EX]|NLDATE|JULIAN|EURDFD[DE]"
_SAS_SECONDS = r"DATETIME|DATEAMPM|MDYAMPM|(?:[BE]|IS)8601D[NTXZ]|DT(?:DATE|MONYY)|NLDATM"
_SAS = {rf"(?:{_SAS_DAYS})[\d.]*": ("1960", _DAY), rf"(?:{_SAS_SECONDS})[\d.]*": ("1960", 1.0)}
# By the display formats of dates: their origin, and their unit in seconds.
_CLOCKS: dict[Kind, dict[str, tuple[str, float]]] = {
    "xport": _SAS,
    "sas7bdat": _SAS,
    "sav": {r"(?:[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*": ("1582-10-14", 1)},
    "dta": {r"%-?t?d.*": ("1960", _DAY), r"%-?t[cC].*": ("1960", 1e-3)},
}
_USUAL_REACH = np.timedelta64(290 * 365, "D")
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6, "y": 12}


def read_statistical(kind: Kind, content: bytes, name: str, options: DataOptions) -> pd.DataFrame:
    """Cells keep their codes; the value labels go into the table's origin."""
    import pyreadstat

    def read(**how: Any) -> tuple[pd.DataFrame, Any]:
        reader = getattr(pyreadstat, f"read_{kind}")
        return tuple(reader(io.BytesIO(content), disable_datetime_conversion=True, **how))

    if kind == "xport":
        _check_transport(content, name)
    # The text of SAS files is often not in the encoding that they state, if they state one.
    as_bytes = kind in ("xport", "sas7bdat")
    if not as_bytes:
        try:
            frame, about = read()
            as_bytes = not _states_encoding(kind, content, about)
        except (pyreadstat.ReadstatError, UnicodeDecodeError):
            as_bytes = True
    if as_bytes:
        frame, about = read(encoding="latin1")
    frame = frame.infer_objects().set_axis(pd.RangeIndex(1, len(frame) + 1))
    for column, form in about.original_variable_types.items():
        if pd.api.types.is_numeric_dtype(frame[column]):
            frame[column] = _dated(frame[column], kind, str(form))
    texts = _decoded(frame, about.variable_value_labels, name, options) if as_bytes else {}
    frame = (frame.replace(texts) if texts else frame).rename(columns=texts)
    labels = {
        tidy(texts.get(column, column)): _distinct(
            {texts.get(code, code): texts.get(label, label) for code, label in names.items()}
        )
        for column, names in about.variable_value_labels.items()
    }
    for position in matches(options.event, list(labels)) if options.event else ():
        # Whatever it is called, a code of censored subjects stays that code.
        reasons = list(labels.values())[position]
        for code in compress([*reasons], is_among([*reasons], options.censoring_codes or [0])):
            del reasons[code]
    frame.attrs = {ORIGIN: {"labels": labels}}
    return frame


def _check_transport(content: bytes, name: str) -> None:
    """The format stores no count of rows, so a reader would not notice either fault."""
    if len(content) % _TRANSPORT_LINE:
        raise InputError(f"{name} is cut short. Copy it again, as a binary file.")
    if len(re.findall(rb"HEADER RECORD\*{7}MEMB", content)) > 1:
        raise InputError(f"{name} holds several data sets. Export the one that you need alone.")


def _distinct(labels: dict[Any, Any]) -> dict[Any, str]:
    """Codes that share a label are told apart by their number."""
    texts = {as_level(code): tidy(label) for code, label in labels.items() if tidy(label)}
    uses = Counter(texts.values())
    return {code: f"{text} ({code})" if uses[text] > 1 else text for code, text in texts.items()}


def _dated(cells: pd.Series, kind: Kind, form: str) -> pd.Series:
    numbers = cells.to_numpy(np.float64, na_value=np.nan)
    period = re.match(r"%-?t([wmqhy])", form) if kind == "dta" else None
    clocks = (
        clock for pattern, clock in _CLOCKS[kind].items() if re.fullmatch(pattern, form, re.I)
    )
    if clock := next(clocks, None):
        dates = np.datetime64(clock[0], "us") + _steps(numbers * clock[1] * 1e6, "us")
    elif period and period[1] == "w":
        years = np.datetime64("1960", "Y") + _steps(numbers // 52, "Y")
        dates = years.astype("datetime64[us]") + _steps(numbers % 52 * 7, "D")
    elif period:
        months = (numbers - 1960 * (period[1] == "y")) * _STATA_MONTHS[period[1]]
        dates = (np.datetime64("1960-01") + _steps(months, "M")).astype("datetime64[us]")
    else:
        return cells
    # A column that is no date after all stays as it is. One wrong year is named when it is read.
    usual = np.abs(dates - np.datetime64("1970", "us")) < _USUAL_REACH
    if 2 * usual.sum() < (known := ~np.isnan(numbers)).sum():
        return cells
    dates = dates.clip(np.datetime64("0001", "us"), np.datetime64("9999-12-31", "us"))
    return pd.Series(dates, cells.index).dt.as_unit("ns" if usual[known].all() else "us")


def _steps(numbers: np.ndarray, unit: str) -> np.ndarray:
    reach = 2**62 if unit == "us" else 100_000
    return numbers.clip(-reach, reach).round().astype(f"timedelta64[{unit}]")


def _states_encoding(kind: Kind, content: bytes, about: Any) -> bool:
    """Stata does from version 14 on, which is format 118."""
    return bool(re.match(rb".{28}1(?:1[89]|2)", content) if kind == "dta" else about.file_encoding)


def _decoded(
    frame: pd.DataFrame, labels: dict[str, dict[Any, Any]], name: str, options: DataOptions
) -> dict[str, str]:
    """For each name, cell and label that was read as Latin-1 and is not ASCII, its real text."""
    columns = [column for column in frame if frame[column].dtype.kind in "OU"]
    every = [*frame.columns, *(cell for column in columns for cell in frame[column].unique())]
    every += [text for names in labels.values() for pair in names.items() for text in pair]
    stored = [text for text in dict.fromkeys(every) if isinstance(text, str) and not text.isascii()]
    content = "\x1f".join(stored).encode("latin1")
    texts = decode(content, name, options.encoding).split("\x1f")
    return dict(zip(stored, texts, strict=False))
