"""The default's law: a Gaussian process whose leading scores follow a flow."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pfm_lightning.model.flow.interface import FlowOfScores
from pfm_lightning.model.flow.score_flow import FEW_POINTS, POINTS
from pfm_lightning.model.flow.tabulated import Posterior
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Law, Purpose, Randomness, Records, Visits
from pfm_lightning.model.process import kalman, scores
from pfm_lightning.model.process.conditional import Conditional
from pfm_lightning.model.process.solver import conditioned
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.model.process.volatility import Sizes

if TYPE_CHECKING:
    from pfm_lightning.model.subject_model import SubjectModel

_LEAST_DRAWS = 128


class SubjectFlowLaw(Law):
    """The scores z have the flows' density q in place of N(0, I); given z, nothing has changed.

    So a record's density is its Gaussian one times E[q(z)/N(z) | record].
    """

    has_flow, cost = True, 2.0

    def __init__(
        self,
        model: "SubjectModel",
        sizes: Sizes | None = None,
        flow: FlowOfScores | None = None,
        points: slice = POINTS,
    ) -> None:
        self._points = points
        self.model, self.flow, self.base = model, flow or model.flow, GaussianLaw(model, sizes)

    @property
    def gaussian(self) -> Law:
        return self.base

    def before_flow(self, visits: Visits) -> tuple[Tensor, StateSpace]:
        return self.base.before_flow(visits)

    def _functionals(self, nodes: StateSpace) -> scores.Functionals:
        nodes = self.model.volatility.scaled(nodes, self.base.sizes)
        return scores.Functionals.whitened(nodes, self.flow.weights).turned(self.flow.rotation)

    def links(self, label: int, space: StateSpace) -> Tensor:
        """[n, J, p, k] the covariance of z with the values."""
        return self._functionals(self.model.kernel_at(self.model.scores.nodes, label)).links(space)

    def _linked(self, visits: Visits) -> tuple[scores.Functionals, Tensor]:
        def find() -> tuple[scores.Functionals, Tensor]:
            model = self.model
            nodes = visits.once(
                (model, "nodes"), lambda: model.kernel_at(model.scores.nodes, visits.label)
            )
            found = self._functionals(nodes)
            return found, found.links(self.before_flow(visits)[1])

        return visits.once((id(self.flow), self.base.sizes), find)

    def posterior(self, records: Records) -> tuple[Posterior, Tensor]:
        """What the records say of z without the flow, and their Gaussian score [n, 1]."""
        mean = self.before_flow(records.visits)[0]
        both = torch.cat([(records.values - mean).mT, self._linked(records.visits)[1]], -1)
        white, constant = self.base.solver(records).whiten(both)
        gram = white.mT @ white
        return Posterior(gram[:, :1, 1:], _rest(gram[:, 1:, 1:])), constant - gram[:, 0, :1] / 2

    def whose(self, visits: Visits) -> tuple[Tensor, int]:
        """The `inputs` and the `copy` that the flow takes for these subjects."""
        return visits.context.inputs[:: visits.shape[1]], self.model.copy_for(visits.label)

    def _normals(self, random: Randomness, draws: int) -> Tensor:
        count = self.flow.rotation.shape[1]
        return random.for_subject(Purpose.SCORES, 4 * count, draws).unflatten(1, (4, count))

    def score(self, records: Records, fillings: int) -> Tensor:
        return self._score(records, self._points)

    def score_roughly(self, records: Records) -> Tensor:
        return self._score(records, FEW_POINTS)

    def _score(self, records: Records, points: slice) -> Tensor:
        posterior, gaussian = self.posterior(records)
        return gaussian + self.flow.log_gain(posterior, *self.whose(records.visits), points)

    def draw(self, visits: Visits, draws: int, noise: bool, random: Randomness) -> Tensor:
        (mean, space), own = self.before_flow(visits), self._normals(random, draws)
        normals = random.normal(Purpose.PATH, space.shocks, draws)
        functionals, loadings = self._linked(visits)
        curve, error = kalman.draw(space, normals)
        gaussian = scores.scores_of_draw(space, functionals.state_links(space), normals, own[:, 2])
        moves = self.flow.moved(gaussian, *self.whose(visits), own) - gaussian
        return mean + ((curve + error if noise else curve) + loadings @ moves[:, None]).mT

    def draw_given(
        self, records: Records, wanted: np.ndarray, draws: int, noise: bool, random: Randomness
    ) -> Tensor:
        """A Gaussian draw given the record is moved along the regression on z, to a draw of z."""
        visits, seen = records.visits, records.visits.tensor(records.seen)
        mean, space = self.before_flow(visits)
        own = self._normals(random, max(draws, _LEAST_DRAWS))
        functionals, loadings = self._linked(visits)
        if records.few:
            given = self.base.conditional(records, loadings, wanted, noise)
            return visits.at(mean, wanted) + self._draw_few(records, given, own, draws, random)
        normals = random.normal(Purpose.PATH, space.shocks, draws)
        curve, error = kalman.draw(space, normals)
        gaussian = scores.scores_of_draw(
            space, functionals.state_links(space), normals, own[:, 2, :, :draws]
        )
        # The loadings go along as further draws of a record of zeros, which gives the regression.
        prior = torch.cat([curve, loadings], -1), pad(error, (0, loadings.shape[-1]))
        known = (records.blurred(draws, random) - mean).mT.expand_as(curve)
        known = pad(known, (0, loadings.shape[-1]))
        found, weights = conditioned(self.base.solver(records), prior, known, wanted, noise)
        weights, loadings = weights.flatten(1, 2), loadings.flatten(1, 2)
        residuals = torch.where(seen[..., None], (records.values - mean).mT, 0).flatten(1, 2)
        gaussian = gaussian + loadings.mT @ weights[..., :draws]
        pulls = -weights[..., draws:]
        posterior = Posterior(residuals.mT @ pulls, _rest(loadings.mT @ pulls))
        drawn = self.flow.draws_given(posterior, *self.whose(visits), own, draws, records.tilt)
        moves = torch.linalg.solve_ex(posterior.covariance, drawn - gaussian).result
        values, regression = found.tensor_split([draws], -1)
        owners = visits.tensor(np.nonzero(wanted)[0])
        return visits.at(mean, wanted) + torch.baddbmm(values, regression, moves[owners]).mT

    def _draw_few(
        self, records: Records, found: Conditional, own: Tensor, draws: int, random: Randomness
    ) -> Tensor:
        """Given z, the cells are as Gaussian as ever."""
        count, whose = own.shape[2], self.whose(records.visits)
        mean, root = found.mean[:, :count], found.root[:, :count, :count]
        posterior = Posterior(mean.mT, root @ root.mT)
        drawn = self.flow.draws_given(posterior, *whose, own, draws, records.tilt)
        white = torch.linalg.solve_triangular(root, drawn - mean, upper=False)
        return found.draws(
            white, random.for_subject(Purpose.PATH, found.root.shape[1] - count, draws)
        )


def _rest(explained: Tensor) -> Tensor:
    """I − `explained`, kept positive definite against rounding."""
    identity = torch.eye(explained.shape[-1], dtype=explained.dtype, device=explained.device)
    return (1 + 1e-9) * identity - (explained + explained.mT) / 2
