"""The step that keeps draws from running far beyond the training values."""

from typing import cast

import numpy as np
import torch

from pfm_lightning.fitting.steps.interface import Report, Work
from pfm_lightning.model.observation.power_warp import PowerWarp


@torch.no_grad()
def tails(work: Work) -> Report:
    """It changes nothing of the training subjects' likelihood."""
    ends = work.fit.recipe.ends(work.fit, work.panel)
    ends = np.ma.masked_invalid(ends.reshape(-1, ends.shape[-1]))
    edges = np.stack([ends.min(0).filled(0), ends.max(0).filled(0)])
    cast(PowerWarp, work.fitted.model.warp).place_tails(work.fitted.tensor(edges))
    return Report(len(work.subjects))
