"""Numbers that have been stored as float32, where 0.3 becomes 0.30000001."""

from typing import Any

import numpy as np

from pfm_lightning.arrays import Floats

_SAMPLED = 500


def _single(values: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return values.astype(np.float32).astype(np.float64)


def _rounded(values: Floats, digits: int) -> Floats:
    scale = 10 ** (digits - 1 - np.floor(np.log10(np.abs(values)))).clip(0, 22)
    return np.asarray(np.round(values * scale) / scale)


def _as_typed(values: Floats) -> Floats:
    """Of fractions. Among numbers with all their digits, a short one is chance and stays."""
    single = _single(values)
    # A text file has float32 with 8, 9 or at least 15 digits.
    stored = np.abs(values - single) <= 1e-14 * np.abs(values)
    stored |= (_rounded(single, 8) == values) | (_rounded(single, 9) == values)
    six, seven = _rounded(values, 6), _rounded(values, 7)
    short = [
        (rounded == values) | (stored & (_single(rounded) == single)) for rounded in (six, seven)
    ]
    if short[0].mean() < 0.5 and not (short[0] | short[1]).all():
        return values
    return np.where(short[0], six, np.where(short[1], seven, values))


def as_typed(values: Floats) -> Floats:
    """The decimals that were typed, if float32 has changed those of a column."""
    places = np.flatnonzero((np.abs(values) > 1e-15) & (values != np.floor(values)))
    sample = values[places[:: 1 + len(places) // _SAMPLED]]
    if not len(sample) or (_as_typed(sample) == sample).all():
        return values
    typed = values.copy()
    typed[places] = _as_typed(values[places])
    return typed


def as_stored(values: Floats, known: Any) -> Floats:
    """`values`, with a `known` fraction in place of each that is its float32, or the reverse."""
    known = np.unique(np.asarray(known, dtype=np.float64))
    known = known[_single(known) != np.floor(_single(known))]
    if not len(known):
        return values
    single, near = _single(values), _single(known)
    nearest = known[np.searchsorted(near, single).clip(max=len(known) - 1)]
    return np.where((nearest == single) | (_single(nearest) == values), nearest, values)
