"""Synthetic subjects that can be compared with real ones, and real ones that can be with those.

Where subjects left because of their values, those who stayed are a selection, and no right model's
subjects look like them at the same visits. Records that the model has completed are free of that,
if leaving depended on what was seen.
"""

from dataclasses import replace

import numpy as np

from pfm_lightning.checks.resemblance import PAIRED_FEATURES, normal_scores
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.tasks.batches import merge
from pfm_lightning.tasks.completion import complete
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.synthesis import ending_alike, synthesise

_ERRORS, _WINDOWS, _LONGEST_FOLLOWED = 2.5, 12, 0.2


def counterparts(fitted: Fitted, real: Panel, each: int, seed: int) -> Panel:
    """`each` synthetic subjects with every real one's id, times, gaps, class and covariates."""
    schedule = real.select(np.tile(np.arange(len(real)), each))
    # Draws are seeded by id, so repeated ids would repeat the draws.
    numbered = replace(schedule, ids=np.arange(len(schedule)))
    if fitted.schema.kinds and real.outcomes is not None:
        values = ending_alike(fitted, numbered, seed)
    else:
        values = synthesise(fitted, numbered, True, seed)[0]
    values = np.where(np.isnan(schedule.values), np.nan, values)
    return limited_alike(replace(schedule, values=values), real)


def limited_alike(synthetic: Panel, real: Panel) -> Panel:
    """Real values stop at their detection limits, so for a comparison these must too."""
    values = synthetic.values.copy()
    for cells, limits, sides in zip(values.T, real.values.T, real.sides.T, strict=True):
        for side in np.unique(sides[sides != 0]):
            limit = np.median(limits[sides == side])
            cells[side * (cells - limit) > 0] = limit
    return replace(synthetic, values=values, censoring=None)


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
    products = np.array([last * centred(column) for column in (*scores.T, *scores.T**2)])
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
    drawn = complete(fitted, panel, targets, 1, True, seed, reuse_visits=False)[:, 0]
    values = whole.values.copy()
    values[positions] = np.where(np.isnan(donors.values[later]), np.nan, drawn)
    return replace(whole, values=limited_alike(replace(whole, values=values), panel).values)
