"""The step that corrects the model's means by the data."""

import numpy as np
import torch

from pfm_lightning.fitting.steps.interface import Report, Work
from pfm_lightning.inference.correcting import correct


def correction(work: Work) -> Report:
    """Every process does the same on the same records, so nothing is exchanged.

    Where it cannot be had, the model is left without, and the report counts no subject.
    """
    if work.fitted.parameter_error is None:
        return Report(0)
    source = work.fit.source
    errors = work.fit.error_cells | (source.wild & source.slips)
    left_out = np.where(errors, source.panel.values, np.nan)[source.panel.visits_of(work.subjects)]
    try:
        return Report(correct(work.fitted, work.panel, left_out))
    except torch.linalg.LinAlgError:
        return Report(0, converged=False)
