"""The law of a Gaussian process."""

from typing import TYPE_CHECKING, cast

import numpy as np
from torch import Tensor

from pfm_lightning.model.laws.interface import Law, Purpose, Randomness, Records, Visits
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.model.process import kalman
from pfm_lightning.model.process.conditional import Conditional
from pfm_lightning.model.process.solver import Solver, conditioned, is_short, log_likelihood
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.model.process.volatility import SizedCovariance, Sizes

if TYPE_CHECKING:
    from pfm_lightning.model.subject_model import SubjectModel


class GaussianLaw(Law):
    """X(t) = m(t) + a centred Gaussian process. Everything is exact."""

    def __init__(self, model: PanelModel, sizes: Sizes | None = None) -> None:
        self.model, self.sizes = model, sizes or Sizes()

    def _usual(self, visits: Visits) -> tuple[Tensor, StateSpace]:
        model, context = self.model, visits.context
        return visits.once(model, lambda: (model.process.mean(context), model.covariance(context)))

    def before_flow(self, visits: Visits) -> tuple[Tensor, StateSpace]:
        model, sizes, (mean, usual) = self.model, self.sizes, self._usual(visits)
        space = visits.once((model, sizes), lambda: visits.by_subject(model.resized(usual, sizes)))
        return mean.view(*visits.shape, 1, -1), space

    def solver(self, records: Records) -> Solver:
        """That of the records. The variance groups share the work on their covariance."""
        visits, seen, space = records.visits, records.seen, self.before_flow(records.visits)[1]
        if self.sizes == Sizes() or visits.memory is None or not is_short(seen):
            return records.solver(space)
        usual, vary = self._usual(visits)[1], cast("SubjectModel", self.model).volatility.vary
        sized = visits.once(
            (self.model, id(seen)), lambda: SizedCovariance(visits.by_subject(usual), seen, vary)
        )
        return records.solver(space, lambda: sized.solver(space, self.sizes, records.blur))

    def conditional(
        self, records: Records, links: Tensor, wanted: np.ndarray, noise: bool
    ) -> Conditional:
        """Of the `wanted` visits, and of scores that have these `links`."""
        mean, space = self.before_flow(records.visits)
        solver, residuals = self.solver(records), (records.values - mean).mT
        return Conditional.of(space, solver, records.seen, residuals, links, wanted, noise)

    def score(self, records: Records, fillings: int = 1) -> Tensor:
        mean = self.before_flow(records.visits)[0]
        return log_likelihood(self.solver(records), (records.values - mean).mT)

    def draw(self, visits: Visits, draws: int, noise: bool, random: Randomness) -> Tensor:
        mean, space = self.before_flow(visits)
        curve, error = kalman.draw(space, random.normal(Purpose.PATH, space.shocks, draws))
        return mean + (curve + error if noise else curve).mT

    def draw_given(
        self, records: Records, wanted: np.ndarray, draws: int, noise: bool, random: Randomness
    ) -> Tensor:
        if not records.few:
            return self._conditioned(records, wanted, draws, noise, random, Purpose.PATH)
        mean, space = self.before_flow(records.visits)
        found = self.conditional(records, space.noise[..., :0], wanted, noise)
        normals = random.for_subject(Purpose.PATH, found.root.shape[1], draws)
        drawn = found.draws(mean.new_empty(len(mean), 0, draws), normals)
        return records.visits.at(mean, wanted) + drawn

    def fill(self, records: Records, draws: int, random: Randomness) -> Records:
        """The records with the empty cells of their measured visits drawn."""
        if not records.gaps.any():
            return records
        everywhere = np.ones(records.visits.shape, dtype=bool)
        drawn = self._conditioned(records, everywhere, draws, True, random, Purpose.FILL)
        return records.filled(drawn.unflatten(0, records.visits.shape))

    def _conditioned(
        self,
        records: Records,
        wanted: np.ndarray,
        draws: int,
        noise: bool,
        random: Randomness,
        purpose: Purpose,
    ) -> Tensor:
        mean, space = self.before_flow(records.visits)
        prior = kalman.draw(space, random.normal(purpose, space.shocks, draws))
        values = (records.blurred(draws, random) - mean).mT
        drawn = conditioned(self.solver(records), prior, values, wanted, noise)[0]
        return records.visits.at(mean, wanted) + drawn.mT
