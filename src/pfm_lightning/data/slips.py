"""Slips that show without a model: wild values, missing-value codes, copied rows and values."""

import re

import numpy as np

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.panel import Panel

_CODE = re.compile(r"-?(9{2,}|9+[78]|8{2,}|7{2,})(\.9+)?|-[1789]")
_WILD_SPANS, _FEWEST_VALUES, _COMMON = 3, 15, 6
_MOST_WILD, _MOST_CODES, _MOST_REPEATED = 0.03, 3, 0.3
_RARE_GAP, _COPIED_SHARE = 7, 0.9
_CARRIED_SHARE, _FEWEST_CHANGES, _USUAL_VALUE, _JUMP = 0.85, 10, 0.1, 3


def looks_like_code(value: float) -> bool:
    """Whether forms commonly use this number for "not measured"."""
    return bool(_CODE.fullmatch(f"{value:.12g}"))


def wild_values(values: Floats) -> Floats:
    """Those of a feature's measured `values` that lie beyond a gap far wider than the rest span."""
    distinct, counts = np.unique(values, return_counts=True)
    high, low = _wild_tail(distinct, counts, 1), _wild_tail(distinct[::-1], counts[::-1], -1)
    # At least two values must be left to model.
    return np.union1d(high, low) if len(high) + len(low) < len(distinct) - 1 else distinct[:0]


def _wild_tail(distinct: Floats, counts: Ints, side: int) -> Floats:
    """The wild ones among the last of `distinct`, which rise if `side` is 1 and else fall."""
    few, outward = max(2, int(_MOST_WILD * counts.sum())), side * distinct
    reach = min(max(few, _MOST_CODES), len(distinct) - 2)
    # The other end may be wild too.
    other = min(max(few, _MOST_CODES), len(distinct) // 10)
    gaps, beyond = np.diff(outward), counts[::-1].cumsum()[::-1]
    cuts = np.arange(max(len(distinct) - reach, other + 2), len(distinct))
    for cut in (
        cuts[gaps[cuts - 1] > 2 * np.median(gaps[: max(len(gaps) - 1, 1)])] if reach > 0 else []
    ):
        tail, gap, span = distinct[cut:], gaps[cut - 1], outward[cut - 1] - outward[other]
        negative = side < 0 and tail[0] < 0 <= distinct[cut - 1]
        if len(tail) <= _MOST_CODES and all(map(looks_like_code, tail)):
            apart = negative and beyond[cut] > 2 and gap > 20 * np.median(gaps[: cut - 1][-10:])
            if apart or gap > (span / 2 if beyond[cut] > 1 else _WILD_SPANS * span):
                return tail
        repeated = len(tail) == 1 and tail[0] != 0 and beyond[cut] < _MOST_REPEATED * counts.sum()
        # Few levels show their range too, if they end with a common one and not in a tail.
        graded = counts[cut - 1] >= _COMMON and beyond[cut] <= min(few, counts[cut - 1] / 3)
        if not (graded or (cut >= _FEWEST_VALUES and (beyond[cut] <= few or repeated))):
            continue
        # Zero is often written for "not measured", but it may well end a short scale.
        odd = negative or (side < 0 and tail[0] == 0 and cut >= _FEWEST_VALUES)
        far = gap > (span / 2 if odd and beyond[cut] <= few else _WILD_SPANS * span)
        if far and not (side > 0 and _is_skewed_tail(distinct[other : cut + 1])):
            return tail
    return distinct[:0]


def _is_skewed_tail(rising: Floats) -> bool:
    """Whether the last value is no stranger to the others on a logarithmic scale."""
    logs = np.log(rising[rising > 0])
    if rising[0] < 0 or len(logs) < 2:
        return False
    middle, high = np.quantile(logs[:-1], [0.5, 0.9])
    # The mean gap between the two largest of so many normal values.
    usual = (high - middle) / 1.28 / np.sqrt(2 * np.log(len(logs)))
    return bool(logs[-1] - logs[-2] < _RARE_GAP * usual)


def wild_cells(panel: Panel) -> Mask:
    """[N, p] where a feature has one of its `wild_values`."""
    found = [np.isin(cells, wild_values(cells[~np.isnan(cells)])) for cells in panel.exact.T]
    return np.column_stack(found)


def repeated_visits(panel: Panel) -> tuple[Mask, bool]:
    """[N] the visits that repeat an earlier one exactly, and whether those are surely copies.

    They may be equal by chance if subjects also have visits at one time that differ.
    """
    replicate = np.zeros(len(panel.times), dtype=bool)
    replicate[1:] = (np.diff(panel.times) == 0) & (np.diff(panel.owners) == 0)
    later = np.flatnonzero(replicate & panel.measured)
    same = np.isclose(panel.values[later], panel.values[later - 1], 0, 0, equal_nan=True)
    same = (same & (panel.sides[later] == panel.sides[later - 1])).all(1)
    repeated = np.zeros_like(replicate)
    repeated[later[same]] = True
    return repeated, bool(same.sum() >= _COPIED_SHARE * len(later))


def copied_cells(panel: Panel) -> Mask:
    """[N, p] the cells of visits that are copies."""
    repeated, copies = repeated_visits(panel)
    return (repeated & copies)[:, None] & ~np.isnan(panel.values)


def carried_cells(panel: Panel) -> Mask:
    """[N, p] the repeats in features whose last value is written down until a new one is taken.

    Such a feature seldom changes, and then by far more than its rounding. A value that many
    subjects share, such as a floor, is no evidence.
    """
    found = np.zeros(panel.values.shape, dtype=bool)
    for feature, column in enumerate(panel.exact.T):
        seen = np.flatnonzero(~np.isnan(column))
        distinct, places, counts = np.unique(column[seen], return_inverse=True, return_counts=True)
        later, changes = np.diff(panel.owners[seen]) == 0, np.abs(np.diff(column[seen]))
        telling = changes[later & (counts[places[:-1]] < _USUAL_VALUE * len(seen))]
        jumps = telling[telling > 0]
        if not _FEWEST_CHANGES <= len(jumps) < (1 - _CARRIED_SHARE) * len(telling):
            continue
        if np.median(jumps) > _JUMP * np.median(np.diff(distinct)):
            found[seen[1:][later & (changes == 0)], feature] = True
    return found
