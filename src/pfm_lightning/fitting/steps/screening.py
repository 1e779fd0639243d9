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
    panel, errors = source.panel.blanked(source.slips), np.zeros_like(source.slips)
    subjects = np.arange(len(panel)) if subjects is None else subjects
    errors[panel.visits_of(subjects)], limits = training_errors(work.fitted, panel.select(subjects))
    for member in fit.members:
        member.model.error_limits.copy_(work.fitted.tensor(limits))
    fit.set_errors(np.flatnonzero(errors))
    return Report(len(subjects))
