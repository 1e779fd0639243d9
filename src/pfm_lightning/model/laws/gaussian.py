"""The law of a Gaussian process."""

import numpy as np
from torch import Tensor

from pfm_lightning.model.laws.interface import Law, Purpose, Randomness, Records, Visits
from pfm_lightning.model.process import kalman
from pfm_lightning.model.process.gaussian import GaussianProcess
from pfm_lightning.model.process.kalman import StateSpace


class GaussianLaw(Law):
    """X(t) = m(t) + a centred Gaussian process. Everything is exact."""

    def __init__(self, process: GaussianProcess) -> None:
        self.process = process

    def before_flow(self, visits: Visits) -> tuple[Tensor, StateSpace]:
        mean = self.process.mean(visits.context).view(*visits.shape, 1, -1)
        return mean, visits.by_subject(self.process.kernel(visits.context))

    def score(self, records: Records, fillings: int = 1) -> Tensor:
        mean, space = self.before_flow(records.visits)
        seen = records.visits.tensor(records.seen)
        return kalman.log_likelihood(space, (records.values - mean).mT, seen)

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
        seen, normals = (
            records.visits.tensor(records.seen),
            random.normal(purpose, space.shocks, draws),
        )
        curve, error = kalman.condition(space, (records.values - mean).mT, seen, normals)
        return mean + (curve + error if noise else curve).mT
