"""The default's model: a Gaussian process, with a flow of each subject's leading scores."""

from collections.abc import Iterable, Sequence
from typing import cast

import torch
from torch import Tensor

from pfm_lightning.config.networks import OwnNetworks
from pfm_lightning.data.domains import Domain
from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.subject import SubjectLaw
from pfm_lightning.model.observation.interface import Observation
from pfm_lightning.model.observation.thresholded import Thresholded
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.correction import Correction, Corrections
from pfm_lightning.model.process.hazard import Hazard
from pfm_lightning.model.process.natural_basis import NaturalBasis
from pfm_lightning.model.process.parameter_error import ParameterError
from pfm_lightning.model.process.scores import Functionals, principal_functionals
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.model.process.uncertainty import CurveError
from pfm_lightning.model.process.volatility import Sizes, Volatility
from pfm_lightning.model.shape.interface import FlowOfScores
from pfm_lightning.model.shape.score_flow import ScoreFlow
from pfm_lightning.model.shape.score_mixture import SCORES, ScoreMixture


class SubjectModel(PanelModel):
    """`score_count` scores may each get a flow, or else up to eight a `mixture`."""

    def __init__(self, architecture: Architecture, networks: OwnNetworks) -> None:
        super().__init__(architecture, networks)
        shape, features = architecture, architecture.features
        count = self.score_count = min(features + 2, SCORES)
        sizes = [2, *[shape.flow_width] * shape.flow_depth, 1]
        self.field = self._stack("field", shape.copies * count, sizes, shape.activation)
        self.scores, self.mixture = ScoreFlow(features, count, shape.copies), ScoreMixture()
        self.error, self.volatility = CurveError(features), Volatility(features)
        self.parameter_error, self.hazard = ParameterError(), Hazard()
        # The further ones have the interactions for which the first has no room, or average it.
        self.correction, self.further_corrections = Correction(), Corrections()

    @property
    def basis(self) -> NaturalBasis:
        """The functions of time that all curves are made of."""
        return cast(NaturalBasis, self.process.kernel.basis)

    @property
    def corrections(self) -> list[Correction]:
        """Each is followed by those that average it."""
        return [self.correction, *cast(Iterable[Correction], self.further_corrections)]

    @property
    def flow(self) -> FlowOfScores:
        return self.mixture if self.mixture.known else self.scores

    def law(self) -> SubjectLaw:
        return SubjectLaw(self, self.flow if self.uses_flow else None)

    def observation(self, domains: Sequence[Domain]) -> Observation:
        return Thresholded(domains, self.warp, GaussianLaw(self))

    def covariance(self, context: Context) -> StateSpace:
        """With the error of the fitted curves."""
        return self.error.added_to(self.process.kernel(context), self.basis, self.process, context)

    def resized(self, space: StateSpace, sizes: Sizes) -> StateSpace:
        """That `covariance` in a variance group. The error is the same in all groups."""
        if sizes == Sizes():
            return space
        rough, error = space.rough.chunk(2, dim=-1)
        scaled = self.volatility.scaled(space._replace(rough=rough), sizes)
        return scaled._replace(rough=torch.cat([scaled.rough, error], dim=-1))

    def spreads(self, context: Context, groups: Iterable[Sizes]) -> Tensor:
        """[G, N, p] the standard deviations of visits, in each of these variance `groups`."""
        usual = self.covariance(context)
        return torch.stack([self.resized(usual, sizes).variances().sqrt() for sizes in groups])

    def kernel_at(self, times: Tensor, label: int) -> StateSpace:
        """The kernel of one class, at the covariates' means."""
        return self.process.kernel(self._context(times, self.contrasts[label]))

    def score_links(self, space: StateSpace, label: int) -> Tensor:
        """[n, J, p, k] the principal scores' covariance with the values."""
        nodes = self.kernel_at(self.scores.nodes, label)
        return Functionals.whitened(nodes, self.scores.weights).links(space)

    @torch.no_grad()
    def functionals(self, count: int) -> Tensor:
        """[NODES, p, count] the principal components of a typical subject's curve."""
        typical = self.process.kernel(self._context(self.scores.nodes, 0 * self.contrasts[0]))
        return principal_functionals(typical, count)

    def adopt_process(self) -> None:
        self.scores.weights.copy_(self.functionals(self.score_count))
