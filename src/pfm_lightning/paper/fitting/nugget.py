"""The nugget of a kernel that is fitted by moments."""

import numpy as np
import torch

from pfm_lightning.fit.cohort_fit import CohortFit, FoldModel
from pfm_lightning.fit.curves.pieces import MOST_PIECES, cut
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.paper.fitting.mapped_visits import pull_back
from pfm_lightning.paper.model.network_kernel import NetworkKernel, nugget_profile
from pfm_lightning.tasks.batches import by_class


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
                factors, self.latent.to(factors)[visits], fitted.tensor(part.owners), nuggets
            )
        kernel.nugget.copy_(nuggets[profile.argmax()])
