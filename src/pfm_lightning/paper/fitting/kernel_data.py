"""Pulled-back visits for stage two."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.fitting.batches import PairBatch
from pfm_lightning.fitting.cohort_fit import CohortFit, FoldModel
from pfm_lightning.fitting.pieces import MOST_PIECES, cut
from pfm_lightning.fitting.ranks import ProcessGroup
from pfm_lightning.paper.fitting.visit_pool import VisitPool, pull_back
from pfm_lightning.paper.model.network_kernel import NetworkKernel, kernel_inputs, nugget_profile
from pfm_lightning.tasks.batches import by_class

STAGE = 2


class PairExamples:
    """Turns batches of visit pairs into what the moment loss takes."""

    def __init__(self, members: list[tuple[CohortFit, FoldModel]], group: ProcessGroup) -> None:
        self.members, self.group = members, group
        self.streams = [s for fit, m in members for s in fit.network_streams(m, STAGE, group.rank)]

    @cached_property
    def _pool(self) -> VisitPool:
        panels, rows = [], []
        for fit, member in self.members:
            panel = fit.cohort.targets
            inputs = kernel_inputs(member.fitted.tensor(panel.times))[:, None]
            latent = pull_back(member.fitted, panel, fit.settings.seed, self.group)
            panels += [panel] * fit.shape.copies
            rows += [torch.cat([inputs, latent], 1).float()[:, None]] * fit.shape.copies
        return VisitPool(panels, rows)

    def of(self, batch: PairBatch) -> tuple[Tensor, Tensor]:
        """The network's inputs [T, E, 1, 2·B] and the pulled-back pairs [T, E, p, 2, B]."""
        rows = self._pool.take(batch.subjects, batch.visits)
        return rows[:, :, :1], rows[:, :, 1:].unflatten(3, (2, -1))


class NuggetSearch:
    """Chooses the one nugget under which a member's raw training visits are most likely."""

    def __init__(self, fit: CohortFit, member: FoldModel, group: ProcessGroup) -> None:
        self.member, seed = member, fit.settings.seed
        self.pieces = cut(fit.cohort.panel, fit.training(member), seed, MOST_PIECES)
        self.latent = pull_back(member.fitted, self.pieces, seed, group)

    @torch.no_grad()
    def __call__(self, kernel: NetworkKernel) -> None:
        fitted, pieces = self.member.fitted, self.pieces
        nuggets = fitted.tensor(np.geomspace(1e-5, 2, 80))
        profile = torch.zeros_like(nuggets)
        for network, subjects in by_class(pieces.labels, len(kernel.network)):
            part, visits = pieces.select(subjects), fitted.tensor(pieces.visits_of(subjects))
            factors = kernel(fitted.tensor(part.times), network).factors
            profile += nugget_profile(
                factors, self.latent[visits], fitted.tensor(part.owners), nuggets
            )
        kernel.nugget.copy_(nuggets[profile.argmax()])
