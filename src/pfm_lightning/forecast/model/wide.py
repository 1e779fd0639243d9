"""The cheap model of a wide table: every feature by itself, with time scales of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.config.networks import OwnNetworks
from pfm_lightning.data.domains import Domain
from pfm_lightning.errors import InputError
from pfm_lightning.forecast.model.filters import Scales, log_likelihoods, scales_from
from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Law, Purpose, Randomness, Records, Visits
from pfm_lightning.model.network import StackedMLP
from pfm_lightning.model.observation.dequantised import Dequantised
from pfm_lightning.model.observation.interface import Observation
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.model.process import kalman
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.onward import doubt_of
from pfm_lightning.model.process.solver import conditioned, solver_of
from pfm_lightning.model.process.state_space import StateSpace

INDEPENDENT = "For a table this wide, the forecast preset models each feature by itself."


def refuse_independent(record: Mapping[str, Any], wanted: str) -> None:
    """Refuse what needs the features' correlations, if this is the `record` of a wide model."""
    if record.get("independent_features"):
        raise InputError(
            f"{INDEPENDENT} It lacks their correlations, so it gives no {wanted}. Fit with the "
            "default preset."
        )


@dataclass(frozen=True)
class _Midpoints(Dequantised):
    """A whole number stands for the middle of its interval, as it does in the filters."""

    def sampled(self, cells: Floats) -> np.ndarray:
        return np.zeros(cells.shape, dtype=bool)


class WideModel(PanelModel):
    """Of `process` it takes the mean alone, and it has no flow of its own."""

    log_scales: Tensor

    def __init__(self, architecture: Architecture, networks: OwnNetworks) -> None:
        super().__init__(architecture, networks)
        # Distributed training refuses a stage without any weight.
        self.field = StackedMLP(1, [1, 1], architecture.activation)
        self.register_buffer(
            "log_scales", torch.zeros(6, architecture.features, dtype=torch.float64)
        )

    @property
    def scales(self) -> Scales:
        return scales_from(self.log_scales)

    def law(self) -> Law:
        return _IndependentLaw(self)

    def observation(self, domains: Sequence[Domain]) -> Observation:
        return _Midpoints(domains, self.warp)

    def adopt_process(self) -> None:
        """Nothing is derived from it."""

    def covariance(self, context: Context) -> StateSpace:
        (spreads, rates, noise), times = self.scales, context.times[:, None]
        level, fast, slow = spreads.diag_embed()
        parts = level, torch.cat([fast, slow], 1), level[:, :0], noise.diag()
        factors, rough, smooth, error = (part.expand(len(times), -1, -1) for part in parts)
        return StateSpace(
            factors, rough, smooth, error, torch.cat([times * rates[1:].flatten(), times], 1)
        )


class _IndependentLaw(GaussianLaw):
    """Each subject's features are solved as so many subjects with one feature."""

    model: WideModel
    independent = True

    def _apart(self, visits: Visits) -> tuple[Tensor, StateSpace]:
        """The mean [n, J, 1, p], and the process of n·p series."""
        (count, length), (spreads, rates, noise) = visits.shape, self.model.scales
        mean = self.model.process.mean(visits.context).view(count, length, 1, -1)
        loadings = spreads[:1].T, spreads[1:].T, spreads[:0].T, noise[:, None]
        factors, rough, smooth, error = (
            part.repeat(count, 1)[:, None, None].expand(-1, length, -1, -1) for part in loadings
        )
        if visits.context.beyond is not None:
            doubts = doubt_of(self.model.process.mean, visits.context).view(mean.shape)
            error = error.hypot(_series(doubts))
        clock = visits.context.times.view(count, 1, length, 1) * rates.roll(-1, 0).T[:, None]
        return mean, StateSpace(factors, rough, smooth, error, clock.flatten(0, 1))

    def _prior(
        self, visits: Visits, space: StateSpace, draws: int, random: Randomness
    ) -> tuple[Tensor, Tensor]:
        features = self.model.architecture.features
        normals = random.normal(Purpose.PATH, features * space.shocks, draws).expand(
            *visits.shape, -1, -1
        )
        return kalman.draw(
            space, normals.unflatten(2, (features, -1)).transpose(1, 2).flatten(0, 1)
        )

    def score(self, records: Records, fillings: int = 1) -> Tensor:
        visits = records.visits
        mean = self.model.process.mean(visits.context).view(*visits.shape, 1, -1)
        times, seen = visits.context.times.view(visits.shape), visits.tensor(records.seen)
        return log_likelihoods(times, records.values - mean, seen, self.model.scales)

    def draw(self, visits: Visits, draws: int, noise: bool, random: Randomness) -> Tensor:
        mean, space = self._apart(visits)
        curve, error = self._prior(visits, space, draws, random)
        drawn = (curve + error if noise else curve)[:, :, 0].unflatten(0, (len(mean), -1))
        return mean + drawn.permute(0, 2, 3, 1)

    def draw_given(
        self, records: Records, wanted: np.ndarray, draws: int, noise: bool, random: Randomness
    ) -> Tensor:
        visits, (mean, space) = records.visits, self._apart(records.visits)
        prior, asked = self._prior(visits, space, draws, random), wanted.repeat(mean.shape[-1], 0)
        solver = solver_of(space, _seen(records))
        drawn = conditioned(solver, prior, _series(records.values - mean), asked, noise)[0][:, 0]
        rows = (asked.cumsum() - 1).reshape(len(wanted), -1, wanted.shape[1]).swapaxes(1, 2)[wanted]
        return visits.at(mean, wanted) + drawn[visits.tensor(rows)].mT


def _series(values: Tensor) -> Tensor:
    """[n·p, J, 1, S] from [n, J, S, p]."""
    return values.permute(0, 3, 1, 2).flatten(0, 1)[:, :, None]


def _seen(records: Records) -> np.ndarray:
    return records.seen.swapaxes(1, 2).reshape(-1, records.seen.shape[1], 1)
