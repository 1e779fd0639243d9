"""A feature's column as numbers: plain ones, ordered levels, and limits such as <5."""

import json

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats
from pfm_lightning.config.data import DomainOptions
from pfm_lightning.console import as_argument
from pfm_lightning.data.domains import level_numbers
from pfm_lightning.data.schema import Coding
from pfm_lightning.errors import InputError
from pfm_lightning.io.categories import (
    Level,
    as_floats,
    as_level,
    labels_in_order,
    read_categories,
    read_known,
)
from pfm_lightning.io.names import listing
from pfm_lightning.io.numbers import is_number, numeric_share, read_limits
from pfm_lightning.io.table import Column

Sides = NDArray[np.int8]

_ANSWERS = dict.fromkeys(("no", "none", "never", "absent", "negative", "neg", "off"), 0)
_ANSWERS |= dict.fromkeys(("yes", "ever", "present", "positive", "pos", "on", "abnormal"), 1)
# YAML reads these words as truth values, in a list of levels too.
_YAML_TRUTHS = {False: ("no", "off"), True: ("yes", "on")}
_MOST_NAMED_LEVELS = 12


def coding_of(name: str, stated: DomainOptions | None, column: Column, detect: bool) -> Coding:
    """How a training feature is written. With `detect`, a column of words may be undeclared."""
    if stated is not None and stated.levels is not None:
        numbers = not any(isinstance(level, str | bool) for level in stated.levels)
        if level_numbers(name, stated) == stated.levels and numbers:
            return Coding()
        found = read_categories(column).levels
        return Coding(tuple(_as_written(as_level(level), found) for level in stated.levels))
    named, others = labels_in_order(column)
    if stated is None and detect and len(named) > 1 and not others:
        return Coding(tuple(named))
    if stated is None and detect and numeric_share(column) == 0:
        return Coding(_evident_levels(name, column))
    return Coding(flag=stated.censored if stated else None)


def _as_written(level: Level, found: list[Level]) -> Level:
    words = _YAML_TRUTHS[level] if isinstance(level, bool) else ()
    return next((other for other in found if str(other).lower() in words), level)


def _evident_levels(name: str, column: Column) -> tuple[Level, ...]:
    """Those of an ordered categorical, or two words, with the one for "no" first."""
    if isinstance(column.cells.dtype, pd.CategoricalDtype) and column.cells.cat.ordered:
        return tuple(map(as_level, column.cells.cat.categories))
    levels = read_categories(column).levels
    spellings = {str(level).lower(): level for level in levels}
    if len(spellings) == 2 and spellings.keys() & {*_ANSWERS, "y"}:
        levels = list(spellings.values())
    if len(levels) == 2 and not any(is_number(str(level)) for level in levels):
        return _no_and_yes(name, levels)
    if not 2 < len(levels) <= _MOST_NAMED_LEVELS:
        return ()
    declared = json.dumps({name: {"levels": levels}}, ensure_ascii=False)
    raise InputError(
        f"The feature '{name}' holds the categories {listing(levels)}. If they have an order, set "
        f"data.domains to {declared}, with the lowest first. Unordered categories cannot be a "
        "feature: make a yes/no column of each one that matters or, if a subject's never changes, "
        "make it a covariate."
    )


def _no_and_yes(name: str, levels: list[Level]) -> tuple[Level, ...]:
    words = [str(level).lower() for level in levels]
    # Alone, either letter may stand for anything.
    answers = {"n": 0, "y": 1} if set(words) == {"n", "y"} else _ANSWERS
    first, second = (answers.get(word, 0.5) for word in words)
    if first != second:
        return tuple(levels if first < second else levels[::-1])
    readings = (
        f"If it is '{own[1]}', give --data.domains {as_argument({name: {'levels': own}})}"
        for own in (levels, levels[::-1])
    )
    problem = f"The feature '{name}' is {' or '.join(map(str, levels))}. Which is the yes, or 1?"
    raise InputError("\n".join([problem, *readings]))


def read_cells(column: Column, coding: Coding) -> tuple[Floats, Sides]:
    """[N] the numbers, and on which side of each the truth lies if it is a limit."""
    if coding.levels:
        codes = read_known(column, coding.levels, f"is not a level of '{column.name}'")
        return as_floats(codes), np.zeros(len(codes), dtype=np.int8)
    return read_limits(column)
