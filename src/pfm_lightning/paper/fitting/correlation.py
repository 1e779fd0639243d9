"""The likelihood loss of stage two."""

from typing import cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Ints
from pfm_lightning.fit.cohort_fit import CohortFit, FoldModel
from pfm_lightning.fit.curves import information
from pfm_lightning.fit.curves.ascent import ascend
from pfm_lightning.fit.curves.objective import Objective, Pieces
from pfm_lightning.fit.curves.pieces import MOST_PIECES, cut, own_share, record_groups
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.model.process import dense
from pfm_lightning.model.process.gaussian import StructuredKernel
from pfm_lightning.paper.fitting.mapped_visits import pull_back

# The gain in log-likelihood, a record and feature, below which a round is not worth its time.
_TOLERANCE, _STEPS_A_ROUND = 0.03, 10


class CorrelationObjective(Objective):
    """C(s, t) = L(s)⁻¹ K(s, t) L(t)⁻ᵀ with L(t)L(t)ᵀ = K(t, t), on pulled-back values."""

    kernel: StructuredKernel

    def __init__(
        self, fit: CohortFit, member: FoldModel, subjects: Ints, group: ProcessGroup
    ) -> None:
        fitted, seed = member.fitted, fit.settings.seed
        pieces = cut(fit.cohort.targets, subjects, seed, MOST_PIECES)
        latent, (share, extent) = pull_back(fitted, pieces, seed, group), own_share(pieces, group)
        part, self.values = pieces.select(share), latent[fitted.tensor(pieces.visits_of(share))]
        self.records = record_groups(fitted, part, np.ones(self.values.shape, bool))
        self.kernel, self.context = (
            cast(StructuredKernel, fitted.model.kernel),
            fitted.context_of(part),
        )
        self.basis = self.kernel.basis(self.context.times)
        super().__init__(self.kernel.blocks(), extent, member.variances)

    def own_share(self, roughly: bool) -> Tensor:
        return self.with_gradient(self._log_likelihood)

    def _log_likelihood(self) -> Tensor:
        parts, records = self.kernel.parts(self.context, self.basis), self.records
        root = torch.linalg.cholesky_ex(parts.marginal()).L
        coloured = records.take((root @ self.values[..., None])[..., 0])
        volume = records.by_record(records.take(root.diagonal(dim1=1, dim2=2).log()))
        return volume + dense.log_likelihood(parts, records, coloured)

    def information(self) -> Pieces:
        no_warp = self.records.take(self.values)[:, None][:, :0]
        raw = information.moments(self.kernel, [], self.records, self.context, no_warp)
        return information.of_kernel(self.kernel, information.Moments(*map(self.extent.total, raw)))


def fit_correlation(fit: CohortFit, member: FoldModel, subjects: Ints, group: ProcessGroup) -> None:
    """Fit the member's kernel to the records of `subjects`, by L-BFGS in float64."""
    objective, most = (
        CorrelationObjective(fit, member, subjects, group),
        fit.settings.kernel.max_steps,
    )
    for taken in range(0, most, _STEPS_A_ROUND):
        found = ascend(objective, min(_STEPS_A_ROUND, most - taken), trust=0.8 * (taken > 0))
        if abs(found.change) < _TOLERANCE * objective.extent.records * fit.shape.features:
            break
