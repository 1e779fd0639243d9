"""Values that lie far from all others, and those among them that are too orderly to be mistakes."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.invariants import at_time, pinned_times
from pfm_lightning.data.panel import Panel

_CODE = re.compile(r"-?(9{2,}|9+[78]|8{2,}|7{2,})(\.9+)?|-[1789]")
_FAR_SPANS, _FEWEST_VALUES, _FEWEST_LEVELS, _COMMON = 3, 15, 5, 6
_MOST_FAR, _MOST_CODES, _RARE_GAP = 0.03, 3, 7
_CHANCE, _FEW_GROUPINGS, _FEWEST_SUBJECTS = 0.05, 4, 3
# Values of a like size are within this factor of each other's distance.
_ALIKE = 2.5
# How near a power of ten a ratio lies after a misplaced decimal mark, in its usual deviations.
_SHIFTED = 1.3


def looks_like_code(value: float) -> bool:
    """Whether forms commonly use this number for "not measured"."""
    return bool(_CODE.fullmatch(f"{value:.12g}"))


def far_values(values: Floats) -> Floats:
    """Those of a feature's measured `values` that lie beyond a gap far wider than the rest span."""
    distinct, counts = np.unique(values, return_counts=True)
    high, low = _far_tail(distinct, counts, 1), _far_tail(distinct[::-1], counts[::-1], -1)
    # At least two values must be left to model.
    return np.union1d(high, low) if len(high) + len(low) < len(distinct) - 1 else distinct[:0]


def _far_tail(distinct: Floats, counts: Ints, side: int) -> Floats:
    """The far ones among the last of `distinct`, which rise if `side` is 1 and else fall."""
    few, outward = max(2, int(_MOST_FAR * counts.sum())), side * distinct
    reach = min(max(few, _MOST_CODES), len(distinct) - 2)
    # The other end may be far out too.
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
            if apart or gap > (span / 2 if beyond[cut] > 1 else _FAR_SPANS * span):
                return tail
        repeated = len(tail) == 1 and tail[0] != 0
        # Few levels show their range too, if they end with a common one and not in a tail.
        graded = counts[cut - 1] >= _COMMON and beyond[cut] <= min(few, counts[cut - 1] / 3)
        if not (graded or (cut >= _FEWEST_VALUES and (beyond[cut] <= few or repeated))):
            continue
        # Zero is often written for "not measured", but it may well end a short scale.
        odd = negative or (side < 0 and tail[0] == 0 and cut >= _FEWEST_VALUES)
        far = gap > (span / 2 if odd and beyond[cut] <= few else _FAR_SPANS * span)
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


def far_cells(panel: Panel) -> Mask:
    """[N, p] where a feature has one of its `far_values`."""
    found = [np.isin(cells, far_values(cells[~np.isnan(cells)])) for cells in panel.exact.T]
    return np.column_stack(found)


def repeated_far_values(values: Floats) -> Floats:
    """The far ones among `values` that repeat as a code, a floor or a ceiling does."""
    far = far_values(values)
    rest = values[~np.isin(values, far)]
    # A typing error beyond a ceiling would hide it.
    far = np.concatenate([far, far_values(rest), _common_and_apart(rest)])
    distinct, counts = np.unique(values[np.isin(values, far)], return_counts=True)
    above = distinct > np.median(np.unique(values))
    # In a tail of many different values, a few may agree by chance.
    most = 2 * counts > np.where(above, counts[above].sum(), counts[~above].sum())
    codes = np.array([*map(looks_like_code, distinct)], dtype=bool) | (distinct == 0)
    return distinct[(codes & (counts > 1)) | (most & (counts > 2))]


def _common_and_apart(values: Floats) -> Floats:
    """The least and the greatest value, if many rows have it and a wide gap sets it off."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < _FEWEST_LEVELS:
        return distinct[:0]
    gaps = np.diff(distinct)[[0, -1]]
    spans = np.ptp(distinct) - gaps
    # The few levels of a scale are often spaced unevenly.
    apart = gaps > spans * (1 / 2 if len(distinct) >= _FEWEST_VALUES else _FAR_SPANS)
    return distinct[[0, -1]][apart & (counts[[0, -1]] >= _COMMON)]


def pinned_cells(panel: Panel) -> Mask:
    """[N, p] those of a time at which everyone has one value, such as a baseline of 100%."""
    found = np.zeros(panel.values.shape, dtype=bool)
    for marks, cells in zip(found.T, panel.exact.T, strict=True):
        seen = ~np.isnan(cells)
        for time, _ in pinned_times(cells[seen], panel.times[seen], int((panel.counts > 0).sum())):
            marks |= at_time(panel.times, time)
    return found


def settled_cells(domains: Sequence[Domain], panel: Panel) -> Mask:
    """[N, p] those that are real however far out: pinned, or a declared floor, ceiling or level."""
    found = pinned_cells(panel)
    for marks, domain, cells in zip(found.T, domains, panel.exact.T, strict=True):
        if domain.declared:
            ends = domain.levels or [end for end in (domain.lower, domain.upper) if end is not None]
            marks |= np.isin(cells, [*ends, *repeated_far_values(cells[~np.isnan(cells)])])
    return found


def real_extremes(panel: Panel, suspects: Mask, distances: Floats) -> Mask:
    """[N, p] those of the `suspects` that are to be taken as real.

    `distances` [N, p] say how far out each cell is, on any scale.
    """
    real, owners = np.zeros_like(suspects), panel.owners
    for a in np.flatnonzero(suspects.any(0)):
        values = panel.exact[:, a]
        usual = _usual(values, suspects[:, a], owners)
        signed = np.sign(values - usual) * np.abs(distances[:, a])
        far = np.flatnonzero(np.abs(signed) >= np.nanmin(np.abs(signed[suspects[:, a]])) / _ALIKE)
        groupings, judged = _groupings(panel, ~np.isnan(values)), {}
        for visit in np.flatnonzero(suspects[:, a] & (np.abs(signed) > 0)):
            ratios = signed[far] / signed[visit]
            alike = far[(ratios >= 1 / _ALIKE) & (ratios <= _ALIKE)]
            copies = (values[alike] == values[visit]).sum()
            if looks_like_code(values[visit]) or 2 * copies > len(alike):
                continue
            # A subject counts once.
            alike = alike[np.unique(owners[alike], return_index=True)[1]]
            if (key := alike.tobytes()) not in judged:
                recur = len(alike) >= _FEWEST_SUBJECTS and not _shifted(values, usual, alike)
                judged[key] = recur or _concentrated(groupings, alike)
            real[visit, a] = judged[key]
    return real


def _usual(values: Floats, suspects: Mask, owners: Ints) -> Floats:
    """[N] the median of each subject's other values, or else of everyone's."""
    others = pd.Series(np.where(suspects, np.nan, values))
    return others.groupby(owners).transform("median").fillna(others.median()).to_numpy()


def _shifted(values: Floats, usual: Floats, chosen: Ints) -> bool:
    """Whether the `chosen` values look like usual ones with a misplaced decimal mark or sign."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log10(np.abs(values / usual))
    powers, ordinary = logs[chosen].round(), np.abs(logs[np.isfinite(logs) & (logs != 0)])
    if not np.isfinite(powers).all() or not (powers != 0)[values[chosen] * usual[chosen] > 0].all():
        return False
    return bool(np.abs(logs[chosen] - powers).mean() < _SHIFTED * np.quantile(ordinary, 0.68))


def _groupings(panel: Panel, measured: Mask) -> list[tuple[Floats, Floats]]:
    """For each covariate, the class and the time: the shares of the `measured` cells that lie
    below each visit's value, and up to it."""
    columns = [*panel.covariates[panel.owners].T, panel.labels[panel.owners], panel.times]
    columns += [] if panel.varying is None else list(np.nan_to_num(panel.varying).T)
    found = []
    for column in columns:
        ordered = np.sort(column[measured])
        if ordered[0] < ordered[-1]:
            below, through = (np.searchsorted(ordered, column, side) for side in ("left", "right"))
            found.append((below / len(ordered), through / len(ordered)))
    return found


def _concentrated(groupings: list[tuple[Floats, Floats]], chosen: Ints) -> bool:
    """Whether the `chosen` visits share a narrower range of some column than chance would give."""
    count, chances = len(chosen), [1.0]
    for below, through in groupings:
        share = through[chosen].max() - below[chosen].min()
        # Any of the 1/share ranges of that size could have been hit, and unless all values are
        # the same, any of the visits could have been the lowest.
        ways = 1 if np.ptp(below[chosen]) == 0 else count
        chances.append(ways * share ** (count - 1))
    return count > 2 and min(chances) * max(len(groupings) / _FEW_GROUPINGS, 1) < _CHANCE
