"""The default of format 1, kept so that its models give the answers that they gave.

It is not one stochastic process: draws go through the copula, classes are compared by the
anchored form, and records are scored and completed by either.
"""

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Law, Randomness, Records
from pfm_lightning.model.observation.warp import Warp
from pfm_lightning.model.process.gaussian import Basis
from pfm_lightning.model.process.kalman import standard_log_density
from pfm_lightning.paper.model.basis import TimeBasis
from pfm_lightning.paper.model.copula import CopulaLaw
from pfm_lightning.paper.model.visit_model import VisitModel
from pfm_lightning.paper.model.warp import QuadraticWarp


class AnchoredLaw(CopulaLaw):
    """One visit, picked at random, follows the flow, and the others the Gaussian process."""

    caveats = ("Completion uses the Gaussian process: the flow gained too little there.",)

    def score(self, records: Records, fillings: int) -> Tensor:
        return super().score(records, fillings) if self.has_flow else self.proposal.score(records)

    def score_whole_visits(self, records: Records) -> Tensor:
        mean, space = self.proposal.before_flow(records.visits)
        latent, log_det = self.pull_back(records)
        root = torch.linalg.cholesky_ex(space.marginal()).L
        white = torch.linalg.solve_triangular(root, (records.values - mean).mT, upper=False).mT
        spread = root.diagonal(dim1=2, dim2=3).log().sum(-1, keepdim=True)
        ratios = standard_log_density(latent) + log_det - standard_log_density(white) + spread
        measured = records.visits.tensor(records.measured)
        total = ratios.masked_fill(~measured[..., None], -torch.inf).logsumexp(1)
        mean_ratio = total - measured.sum(1, keepdim=True).to(ratios.dtype).log()
        return self.proposal.score(records) + mean_ratio

    def draw_given(
        self, records: Records, wanted: np.ndarray, draws: int, noise: bool, random: Randomness
    ) -> Tensor:
        drawn = self.proposal.draw_given(records, wanted, draws, noise, random)
        # With nothing measured there is no anchor, and the answer is a synthetic subject.
        unanchored = wanted & ~records.measured.any(1, keepdims=True)
        if unanchored.any():
            rows = records.visits.tensor(np.flatnonzero(unanchored[wanted]))
            drawn[rows] = super().draw_given(records, unanchored, draws, noise, random)
        return drawn

    @property
    def at_one_time(self) -> Law:
        return super().at_one_time if self.has_flow else self.proposal


class AnchoredClassesLaw(CopulaLaw):
    """The copula, but for classes, whose small differences the flow's error would drown."""

    @property
    def at_one_time(self) -> Law:
        return self.between_classes.at_one_time

    @property
    def between_classes(self) -> Law:
        return AnchoredLaw(self.model)


class Format1Model(VisitModel):
    """`copula` tells whether records are scored and completed through the flow."""

    copula = False

    def _warp_and_basis(self) -> tuple[Warp, Basis]:
        return QuadraticWarp(self.architecture.features), TimeBasis()

    def law(self) -> Law:
        if not self.architecture.gaussian_start:
            return CopulaLaw(self)
        if self.copula:
            return AnchoredClassesLaw(self)
        anchored = self.uses_flow or self.architecture.kernel == "network"
        return AnchoredLaw(self) if anchored else GaussianLaw(self)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.uses_flow, self.copula, self.temperature], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        super().set_extra_state(state)
        self.copula = bool(state[1])
