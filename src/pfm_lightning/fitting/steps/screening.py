"""The search for cells that look like typing errors."""

import numpy as np

from pfm_lightning.arrays import Ints
from pfm_lightning.fitting.steps.interface import Report, Work
from pfm_lightning.tasks.screening import training_errors


def screen(work: Work, subjects: Ints | None = None) -> Report:
    """Judge afresh the cells of `subjects`, or all. Every model goes on without the errors."""
    fit, source = work.fit, work.fit.source
    if not source.detects_errors:
        return Report(0)
    panel, (errors, real) = (
        source.panel.blanked(source.slips),
        np.zeros((2, *source.slips.shape), bool),
    )
    subjects = np.arange(len(panel)) if subjects is None else subjects
    visits = panel.visits_of(subjects)
    errors[visits], real[visits], limits = training_errors(work.fitted, panel.select(subjects))
    # A model that has made room for them no longer sees how alike they are.
    real.flat[fit.extremes] = True
    real |= source.extremes
    fit.extremes = np.flatnonzero(real)
    for member in fit.members:
        member.model.error_limits.copy_(work.fitted.tensor(limits))
    fit.set_errors(np.flatnonzero(errors & ~real))
    return Report(len(subjects))
