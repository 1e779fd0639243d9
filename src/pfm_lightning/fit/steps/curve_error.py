"""What the maximum of a likelihood leaves out: the curves' error, and all beyond the data."""

from typing import cast

import numpy as np
import torch

from pfm_lightning.fit.curves.pieces import sample_of
from pfm_lightning.fit.curves.start import thin
from pfm_lightning.fit.steps.persistence import mend_persistence
from pfm_lightning.fit.work import Report, Work
from pfm_lightning.model.observation.power_warp import PowerWarp


@torch.no_grad()
def curve_error(work: Work) -> Report:
    """Mend the persistence, estimate `CurveError`, and place the warps' tails."""
    sample = sample_of(work.fit.source.panel, work.subjects)
    objective, model = work.objective_of(sample), work.fitted.subject_model
    warp = model.warp.fixed()
    mend_persistence(objective.batches[0], warp, objective.extent.total)
    model.adopt_process()
    (precision,) = objective.totals(lambda batch: [batch.precision_of_the_mean(warp)])
    precision = precision * len(work.subjects) / len(sample)
    # Those that the basis is orthonormal over, even if this model leaves some subjects out.
    times = work.fitted.tensor(thin(work.fit.cohort.panel.times))
    model.error.estimate(model.process, model.basis, times, 1 / precision.clamp(min=1e-3))
    ends = work.fit.recipe.ends(work.fit, work.panel)
    ends = np.ma.masked_invalid(ends.reshape(-1, ends.shape[-1]))
    edges = np.stack([ends.min(0).filled(0), ends.max(0).filled(0)])
    cast(PowerWarp, model.warp).place_tails(work.fitted.tensor(edges))
    return Report(len(work.subjects))
