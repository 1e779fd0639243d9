"""Extreme values too orderly to be mistakes: they recur, or go with a covariate or a visit."""

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.far_values import looks_like_code
from pfm_lightning.data.panel import Panel

_CHANCE, _FEW_GROUPINGS, _FEWEST_SUBJECTS = 0.05, 4, 3
# Values of a like size are within this factor of each other's distance.
_ALIKE = 2.5
# How near a power of ten a ratio lies after a misplaced decimal mark, in its usual deviations.
_SHIFTED = 1.3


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
