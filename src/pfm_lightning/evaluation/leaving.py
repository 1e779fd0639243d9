"""Making real records comparable with synthetic ones, where subjects left because of their values.

Those who stayed are then a selection, and no right model's subjects look like them at the same
visits. Records that the model has completed are free of that, if leaving depended on what was seen.
"""

from dataclasses import replace

import numpy as np

from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.evaluation.resemblance import PAIRED_FEATURES, normal_scores
from pfm_lightning.tasks.completion import complete, merge
from pfm_lightning.tasks.fitted import Fitted

_ERRORS, _WINDOWS, _LONGEST_FOLLOWED = 2.5, 12, 0.2


def leave_for_a_reason(panel: Panel) -> bool:
    """Whether a visit's values or their squares tell if it is the last, given when it was."""
    places = np.arange(len(panel.times)) - panel.offsets[panel.owners]
    edges = np.unique(np.quantile(panel.times, np.arange(1, _WINDOWS) / _WINDOWS))
    strata = np.unique(
        places * (_WINDOWS + 1) + np.searchsorted(edges, panel.times), return_inverse=True
    )[1]

    def centred(values: np.ndarray) -> np.ndarray:
        return np.asarray(values - (np.bincount(strata, values) / np.bincount(strata))[strata])

    last, scores = centred(1.0 * (places == panel.counts[panel.owners] - 1)), normal_scores(panel)
    scores = np.nan_to_num(scores[:, :PAIRED_FEATURES])
    products = np.array([last * centred(own) for own in (*scores.T, *scores.T**2)])
    return bool((np.abs(products.sum(1)) > _ERRORS * np.linalg.norm(products, axis=1) + 1e-9).any())


def as_if_stayed(fitted: Fitted, panel: Panel, seed: int) -> Panel:
    """Each record goes on with drawn values, at the visits of a subject who was followed long."""
    durations, rng = panel.last_times - panel.first_times, np.random.default_rng(seed)
    long = np.flatnonzero(durations >= np.quantile(durations, 1 - _LONGEST_FOLLOWED))
    donors = panel.select(rng.choice(long, len(panel)))
    times = donors.times + (panel.first_times - donors.first_times)[donors.owners]
    gap = np.median(np.diff(panel.times)[np.diff(panel.owners) == 0])
    later = (times > panel.last_times[donors.owners] + gap / 4) & (times <= panel.times.max())
    counts = np.bincount(donors.owners[later], minlength=len(panel))
    targets = panel.at(offsets_from(counts), times[later])
    whole, positions = merge(panel, targets, reuse_visits=False)
    drawn, values = (
        complete(fitted, panel, targets, 1, True, seed, False)[:, 0],
        whole.values.copy(),
    )
    values[positions] = np.where(np.isnan(donors.values[later]), np.nan, drawn)
    return replace(whole, values=values)
