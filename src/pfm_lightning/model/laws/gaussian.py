"""The law of a Gaussian process."""

import numpy as np
from torch import Tensor

from pfm_lightning.model.laws.interface import Law, Purpose, Randomness, Records, Visits
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.model.process import kalman
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.model.process.volatility import Sizes


class GaussianLaw(Law):
    """X(t) = m(t) + a centred Gaussian process. Everything is exact."""

    def __init__(self, model: PanelModel, sizes: Sizes | None = None) -> None:
        self.model, self.sizes = model, sizes or Sizes()

    def before_flow(self, visits: Visits) -> tuple[Tensor, StateSpace]:
        mean = self.model.process.mean(visits.context).view(*visits.shape, 1, -1)
        return mean, visits.by_subject(self.model.covariance(visits.context, self.sizes))

    def score(self, records: Records, fillings: int = 1) -> Tensor:
        mean, space = self.before_flow(records.visits)
        seen = records.visits.tensor(records.seen)
        return kalman.log_likelihood(space, (records.values - mean).mT, seen, records.blur)

    def draw(self, visits: Visits, draws: int, noise: bool, random: Randomness) -> Tensor:
        mean, space = self.before_flow(visits)
        curve, error = kalman.draw(space, random.normal(Purpose.PATH, space.shocks, draws))
        return mean + (curve + error if noise else curve).mT

    def draw_given(
        self, records: Records, wanted: np.ndarray, draws: int, noise: bool, random: Randomness
    ) -> Tensor:
        drawn = self._every_cell(records, draws, noise, random, Purpose.PATH)
        return drawn.flatten(0, 1)[records.visits.positions(wanted)]

    def fill(self, records: Records, draws: int, random: Randomness) -> Records:
        """The records with the empty cells of their measured visits drawn."""
        if not records.gaps.any():
            return records
        return records.filled(self._every_cell(records, draws, True, random, Purpose.FILL))

    def _every_cell(
        self, records: Records, draws: int, noise: bool, random: Randomness, purpose: Purpose
    ) -> Tensor:
        mean, space = self.before_flow(records.visits)
        curve, error = kalman.draw(space, random.normal(purpose, space.shocks, draws))
        misses = (records.blurred(draws, random) - mean).mT - curve - error
        seen = records.visits.tensor(records.seen)
        curve, error, _ = kalman.regress(space, misses, seen, records.blur, curve, error)
        return mean + (curve + error if noise else curve).mT
