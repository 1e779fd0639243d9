"""The search for isolated extreme values."""

import numpy as np

from pfm_lightning.arrays import Ints
from pfm_lightning.fit.work import Work
from pfm_lightning.tasks.screening import find_extremes


def screen(work: Work, subjects: Ints | None = None) -> bool:
    """Judge afresh the cells of `subjects`, or all, and say whether other ones are now isolated.

    Every model goes on without those.
    """
    fit, source = work.fit, work.fit.source
    if source.detect_errors is False:
        return False
    panel = source.without_isolated
    errors, real = np.zeros((2, *panel.values.shape), bool)
    subjects = np.arange(len(panel)) if subjects is None else subjects
    visits = panel.visits_of(subjects)
    errors[visits], real[visits] = find_extremes(work.fitted, panel.select(subjects))
    # A model that has made room for them no longer sees how alike they are.
    real.flat[fit.extremes] = True
    real |= source.extremes[: len(real)]
    doubtful = ~source.settled[: len(real)]
    fit.extremes = np.flatnonzero(real & doubtful)
    found = np.flatnonzero(errors & ~real & doubtful)
    if changed := not np.array_equal(found, fit.errors):
        fit.set_errors(found)
    return changed
