"""The law of a Gaussian process."""

import numpy as np
from torch import Tensor

from pfm_lightning.model.laws.interface import Law, Purpose, Randomness, Records, Visits
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.model.process import kalman
from pfm_lightning.model.process.solver import conditioned, log_likelihood
from pfm_lightning.model.process.state_space import StateSpace


class GaussianLaw(Law):
    """X(t) = m(t) + a centred Gaussian process. Everything is exact."""

    def __init__(self, model: PanelModel) -> None:
        self.model = model

    def before_flow(self, visits: Visits) -> tuple[Tensor, StateSpace]:
        def compute() -> tuple[Tensor, StateSpace]:
            mean = self.model.process.mean(visits.context).view(*visits.shape, 1, -1)
            return mean, visits.by_subject(self.model.covariance(visits.context))

        return visits.once(self.model, compute)

    def score(self, records: Records, fillings: int = 1) -> Tensor:
        mean, space = self.before_flow(records.visits)
        return log_likelihood(records.solver(space), (records.values - mean).mT)

    def draw(self, visits: Visits, draws: int, noise: bool, random: Randomness) -> Tensor:
        mean, space = self.before_flow(visits)
        curve, error = kalman.draw(space, random.normal(Purpose.PATH, space.shocks, draws))
        return mean + (curve + error if noise else curve).mT

    def draw_given(
        self, records: Records, wanted: np.ndarray, draws: int, noise: bool, random: Randomness
    ) -> Tensor:
        return self._conditioned(records, wanted, draws, noise, random, Purpose.PATH)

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
        values = (records.noisy_values(draws, random) - mean).mT
        drawn = conditioned(records.solver(space), prior, values, wanted, noise)[0]
        return records.visits.at(mean, wanted) + drawn.mT
