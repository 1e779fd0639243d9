"""The step that corrects the model's means by the data."""

from dataclasses import replace

import torch

from pfm_lightning.fit.work import Report, Work
from pfm_lightning.inference.correcting import correct


def correction(work: Work) -> Report:
    """Every process does the same on the same records, so nothing is exchanged.

    Where it cannot be had, the model is left without, and the report counts no subject.
    """
    if work.fitted.parameter_error is None:
        return Report(0)
    panel = work.fit.analysed(work.subjects, work.fit.counts_isolated)
    fitted = replace(work.fitted, record={"terms_stated": work.fit.states_terms})
    try:
        return Report(len(panel) * bool(correct(fitted, panel, work.fit.source.marks)))
    except torch.linalg.LinAlgError:
        return Report(0, converged=False)
