"""Synthetic subjects at real ones' visits, to draw side by side."""

from dataclasses import replace

import numpy as np

from pfm_lightning.data.panel import Panel
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.synthesis import ending_alike, synthesise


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
