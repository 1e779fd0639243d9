"""Visits that are named, such as "Week 4", in place of a time."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.console import as_argument
from pfm_lightning.errors import InputError
from pfm_lightning.io.categories import read_categories
from pfm_lightning.io.names import fold, listing
from pfm_lightning.io.numbers import empty_spellings, is_number
from pfm_lightning.io.table import Column

_MOST_NAMES = 60
_START = re.compile(r"\b(?:base ?line|bl|pre|randomi[sz]ation|enroll?ment|entry)\b")
_NUMBER = re.compile(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)")
_DAYS = {"h(?:ou)?rs?|h": 1 / 24, "days?|d": 1, "w(?:ee)?ks?|w": 7, "months?|mo?": 30.4375}
_DAYS |= {"y(?:ea)?rs?|y": 365.25}


def lookup(visit_times: Mapping[Any, float | None] | None) -> dict[str, float | None]:
    """data.visit_times by folded name."""
    return {fold(name): time for name, time in (visit_times or {}).items()}


def proposed_times(names: Sequence[str]) -> dict[str, float | None]:
    """Each name's likely time, or None: in the one unit that they use, or else in days."""
    read: dict[str, tuple[float, float | None]] = {}
    for name in names:
        if _START.search(fold(name)) and not re.search(r"[1-9]", re.split("arm", name)[0]):
            read[name] = 0.0, None
        elif found := _NUMBER.fullmatch(re.sub(r"_arm_\d+$", "", name.lower())):
            word = (found[1] + found[3]).strip(" _.")
            days = next((d for unit, d in _DAYS.items() if re.fullmatch(unit, word)), None)
            read[name] = float(found[2]), days
    mixed = len({days for _, days in read.values()} - {None}) > 1
    times = {name: round(n * (days or 1) if mixed else n, 2) for name, (n, days) in read.items()}
    ordered = sorted(names, key=lambda name: times.get(name, np.inf))
    return {name: times.get(name) for name in ordered}


def unnamed_visits(
    names: Sequence[str], known: Mapping[Any, float | None] | None, where: str
) -> InputError:
    """The error for visits that data.visit_times lacks."""
    times = dict(known or {}) | proposed_times(names)
    whole = {name: int(t) if t is not None and t % 1 == 0 else t for name, t in times.items()}
    return InputError(
        f"{where} the visits {listing(names, 8)} have names, and the model needs their times. "
        f"Check this guess, and fit with it: --data.visit_times {as_argument(whole)}"
        + " (null sets a visit aside)."
        * (None in times.values())
    )


def named_times(column: Column) -> pd.Series | None:
    """The times of a column that names its visits, or else None. Numbers stay as they are."""
    options, labels = column.table.options, column.value_labels
    if pd.api.types.is_numeric_dtype(column.cells) and not labels:
        return None
    found, known = read_categories(column), lookup(options.visit_times)
    empty = empty_spellings(column.missing, numeric=True)
    texts = [str(level) for level in found.levels]
    names = [text for text in texts if not (text.lower() in empty or is_number(text))]
    if not (any(fold(name) in known for name in names) or _are_visits(names, texts, labels)):
        return None
    if unknown := [name for name in names if fold(name) not in known]:
        where = f"In {column.table.name}, column '{column.name}':"
        raise unnamed_visits(unknown, options.visit_times, where)
    times = [
        known[fold(text)] if text in names else level
        for text, level in zip(texts, found.levels, strict=True)
    ]
    return pd.Series(np.array([*times, None], dtype=object)[found.codes])


def _are_visits(names: list[str], texts: list[str], labels: dict[Any, str]) -> bool:
    """Whether these are names of visits, and not dates, typing errors or labels of actual times."""
    if not 0 < len(names) <= _MOST_NAMES:
        return False
    guesses = proposed_times(names)
    if labels:
        codes = {label: code for code, label in labels.items()}
        return 1 < len(names) == len(texts) and any(guesses[n] != codes.get(n) for n in names)
    dated = any(re.search(r"\d{4}|\d\D+\d", re.sub(r"\.\d|_arm_\d+$", "", n)) for n in names)
    return not dated and (len(names) == len(texts) or any(_START.search(fold(n)) for n in names))
