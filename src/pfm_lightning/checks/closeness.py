"""Synthetic subjects beside the training subjects: too close to them, or far beyond them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.checks.classification import auc_figures
from pfm_lightning.checks.resemblance import PAIRED_FEATURES
from pfm_lightning.checks.verdict import feature_spread
from pfm_lightning.data.panel import Panel

_MOST_COMPARISONS = 50_000_000
_MOST_TRAINING_SUBJECTS = 5000
_CLEARLY_CLOSER = 0.6
_FALSE_ALARMS = 0.002


def nearest_distances(candidates: Panel, training: Panel) -> Floats:
    """[n] the root-mean-square gap, in standard deviations, to the nearest training subject.

    A training record is joined by straight lines and read at the candidate's own times.
    """
    spread, owners = feature_spread(training.values), candidates.owners
    squares, cells = np.zeros((len(training), len(candidates))), np.zeros(len(candidates))
    for a in range(min(len(spread), PAIRED_FEATURES)):
        seen = np.flatnonzero(~np.isnan(candidates.values[:, a]))
        known = training.keep_visits(~np.isnan(training.values[:, a]))
        if not len(known.times):
            continue
        # Interpolation is much faster at sorted times.
        seen = seen[np.argsort(candidates.times[seen])]
        times, values, whose = candidates.times[seen], candidates.values[seen, a], owners[seen]
        cells += np.bincount(whose, minlength=len(candidates))
        typical = known.values[:, a].mean()
        for row, start, stop in zip(squares, known.offsets[:-1], known.offsets[1:], strict=True):
            record = known.times[start:stop], known.values[start:stop, a]
            gaps = values - (np.interp(times, *record) if stop > start else typical)
            row += np.bincount(whose, np.square(gaps / spread[a]), len(candidates))
    return np.sqrt(squares.min(0) / cells.clip(1))


def compare_closeness(
    pooled: Panel, real: np.ndarray, training: Panel, seed: int
) -> dict[str, Any]:
    """Distances to `training` of the `real` [n] subjects of `pooled`, against the others'."""
    cells = pooled.values[:, :PAIRED_FEATURES].size
    count = min(_MOST_TRAINING_SUBJECTS, _MOST_COMPARISONS // cells)
    chosen = np.random.default_rng(seed).permutation(len(training))[:count]
    distances = nearest_distances(pooled, training.select(chosen))
    closer, (low, high) = auc_figures(-distances, ~real).values()
    # Some copies among many honest subjects show only as a crowd nearer than every real one.
    crowd = int((distances[~real] < distances[real].min()).sum())
    chance = np.prod(((~real).sum() - np.arange(crowd)) / (len(real) - np.arange(crowd)))
    return {
        "training_subjects": len(training),
        "compared_subjects": len(chosen),
        "real": float(np.median(distances[real])),
        "synthetic": float(np.median(distances[~real])),
        "closer": float(closer),
        "interval": [float(low), float(high)],
        "too_close": bool(low > _CLEARLY_CLOSER or chance < _FALSE_ALARMS),
    }


def extremes(synthetic: Panel, real: Floats, names: Sequence[str]) -> dict[str, dict[str, float]]:
    """By feature, the synthetic values that lie a whole range beyond the range of `real` [N, p].

    They need a check of their own, since they widen the errors of means and spreads.
    """
    low, high = np.fmin.reduce(real), np.fmax.reduce(real)
    beyond = np.nan_to_num(np.maximum(low - synthetic.values, synthetic.values - high))
    far, cells = (beyond > high - low).sum(0), (~np.isnan(synthetic.values)).sum(0)
    return {
        names[a]: {
            "share": float(far[a] / cells[a]),
            "furthest": float(synthetic.values[beyond[:, a].argmax(), a]),
        }
        for a in np.flatnonzero(far).tolist()
    }
