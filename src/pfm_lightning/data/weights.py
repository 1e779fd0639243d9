"""Sampling or propensity weights of the subjects."""

from dataclasses import dataclass

import numpy as np

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel

# Subjects above this quantile of the weights are all kept, so that a few cannot thin out the rest.
_ALWAYS_KEPT, _FEWEST_A_CLASS = 0.98, 5


@dataclass(frozen=True)
class Weighting:
    """The `column` of the weights, and their `mean` in training, by which they are divided."""

    column: str
    mean: float


def representative(panel: Panel) -> Ints:
    """Subjects who stand for the weighted population when each counts once; without weights, all.

    The sample is systematic, and the same every time.
    """
    if panel.weights is None or not len(panel):
        return np.arange(len(panel))
    order = np.lexsort((panel.weights, panel.labels))
    chances = (panel.weights / np.quantile(panel.weights[panel.weights > 0], _ALWAYS_KEPT))[order]
    kept = np.diff(np.floor(chances.clip(max=1).cumsum() + 0.5), prepend=0) > 0
    for label in np.unique(panel.labels):
        if kept[members := np.flatnonzero(panel.labels[order] == label)].sum() < _FEWEST_A_CLASS:
            kept[members[-_FEWEST_A_CLASS:]] = True
    return np.sort(order[kept])


def class_shares(panel: Panel) -> Floats:
    """[K] among the subjects whose class is known."""
    known = panel.labels >= 0
    totals = np.bincount(panel.labels[known], panel.subject_weights[known])
    return np.asarray(totals / totals.sum())


def effective_size(weights: Floats) -> float:
    """Kish's: as many subjects of equal weight give as precise a mean."""
    return float(weights.sum() ** 2 / np.square(weights).sum())
