"""The paper's law: a flow moves each visit, and a latent Gaussian process ties them together."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Law, Purpose, Randomness, Records, Visits
from pfm_lightning.model.process import kalman
from pfm_lightning.model.process.solver import conditioned, log_likelihood
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.paper.model.visit_map import VisitMap

if TYPE_CHECKING:
    from pfm_lightning.paper.model.visit_model import VisitModel


@dataclass(frozen=True)
class _Antithetic:
    """The same pairs of opposite normals for every subject, so that a score is repeatable."""

    visits: Visits

    def normal(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        shape = (1, self.visits.shape[1], shocks, draws // 2)
        half = np.random.default_rng(1).standard_normal(shape)
        return self.visits.tensor(np.concatenate([half, -half], axis=-1))

    def for_subject(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        return self.normal(purpose, shocks, draws)[:, 0]


def _resample(log_weights: Tensor) -> Tensor:
    """[n, S] which versions to keep; equal weights keep each one once."""
    draws = log_weights.shape[1]
    # Weights too uneven to leave enough distinct versions are flattened, towards the Gaussian.
    spread = log_weights.std(1, correction=0, keepdim=True).clamp(min=1)
    edges = (log_weights / spread).softmax(1).cumsum(1)
    marks = (torch.arange(draws, dtype=edges.dtype, device=edges.device) + 0.5) / draws
    return torch.searchsorted(edges, marks.repeat(len(edges), 1)).clamp(max=draws - 1)


class CopulaLaw(Law):
    """X(t) = m(t) + L(t)·φₜ(Z(t)), with Z a Gaussian process.

    The flow needs whole visits, so empty cells are proposed by the model's other Gaussian process
    and then reweighted.
    """

    def __init__(self, model: "VisitModel") -> None:
        self.model, self.proposal = model, GaussianLaw(model)
        shape, self.has_flow = model.architecture, model.uses_flow
        solver = shape.solver_steps * shape.flow_depth * shape.flow_width**2 / (8 * 2 * 32**2)
        self.cost = max(1.0, solver * self.has_flow)

    def latent(self, visits: Visits) -> StateSpace:
        """The process Z."""
        return visits.by_subject(self.model.latent(visits.context, visits.label))

    def pull_back(self, records: Records) -> tuple[Tensor, Tensor]:
        """Z at the measured visits, and log|det ∂z/∂x| [n, J, S]; zero at the others."""
        visits, flat = records.visits, records.values.flatten(0, 1)
        positions = visits.positions(records.measured)
        latent, log_det = torch.zeros_like(flat), torch.zeros_like(flat[..., 0])
        moved, change = self._map(visits, positions).pull_back(flat[positions])
        latent[positions], log_det[positions] = moved, change.expand(-1, flat.shape[1])
        return latent.view(records.values.shape), log_det.view(records.values.shape[:3])

    def score_whole_visits(self, records: Records) -> Tensor:
        """[n, S] `score` of records without gaps."""
        return self._joint(records, *self.pull_back(records))

    def score(self, records: Records, fillings: int) -> Tensor:
        if not records.gaps.any():
            return self.score_whole_visits(records)
        filled = self.proposal.fill(records, fillings, _Antithetic(records.visits))
        log_weights = self.score_whole_visits(filled) - self.proposal.score(filled)
        return self.proposal.score(records) + log_weights

    def draw(self, visits: Visits, draws: int, noise: bool, random: Randomness) -> Tensor:
        return self._draw(visits, draws, noise, random, roughly=False)

    def draw_roughly(self, visits: Visits, draws: int, random: Randomness) -> Tensor:
        return self._draw(visits, draws, True, random, roughly=True)

    def draw_given(
        self, records: Records, wanted: np.ndarray, draws: int, noise: bool, random: Randomness
    ) -> Tensor:
        visits, filled = records.visits, self.proposal.fill(records, draws, random)
        latent, log_det = self.pull_back(filled)
        if records.gaps.any():
            log_weights = self._joint(filled, latent, log_det) - self.proposal.score(filled)
            kept = _resample(log_weights * visits.tensor(records.gaps)[:, None])
            latent = latent.take_along_dim(kept[:, None, :, None], dim=2)
        space, positions = self.latent(visits), visits.positions(wanted)
        normals = random.normal(Purpose.PATH, space.shocks, draws)
        prior = kalman.draw(space, normals)
        drawn = conditioned(filled.solver(space), prior, latent.mT, wanted, noise)[0]
        return self._map(visits, positions).push(drawn.mT)

    def before_flow(self, visits: Visits) -> tuple[Tensor, StateSpace]:
        space = self.latent(visits)
        mean, root = (part.unflatten(0, visits.shape) for part in self._map(visits).affine())
        return mean, space.mapped(root.matmul)

    @property
    def at_one_time(self) -> Law:
        return _SingleVisits(self.model)

    def estimate_score(self, records: Records, probes: Tensor) -> Tensor:
        latent, log_det = self._map(records.visits).pull_back(records.values[:, 0], probes)
        return self._joint(records, latent[:, None], log_det[:, None]).expand(-1, probes.shape[1])

    def _draw(
        self, visits: Visits, draws: int, noise: bool, random: Randomness, roughly: bool
    ) -> Tensor:
        space = self.latent(visits)
        curve, error = kalman.draw(space, random.normal(Purpose.PATH, space.shocks, draws))
        latent = (curve + error if noise else curve).mT
        return self._map(visits).push(latent.flatten(0, 1), roughly).view(latent.shape)

    def _map(self, visits: Visits, positions: Tensor | slice = slice(None)) -> VisitMap:
        return VisitMap(self.model, visits.context.take(positions), visits.label)

    def _joint(self, records: Records, latent: Tensor, log_det: Tensor) -> Tensor:
        solver = records.solver(self.latent(records.visits))
        return log_likelihood(solver, latent.mT) + log_det.sum(1)


class _SingleVisits(CopulaLaw):
    """The flow of N(0, I). The paper's kernel is fitted freely, so its Z(t) is only near that."""

    def latent(self, visits: Visits) -> StateSpace:
        times, features = visits.context.times, self.model.architecture.features
        noise = torch.eye(features, dtype=times.dtype, device=times.device)
        noise = noise.expand(*visits.shape, -1, -1)
        none = noise[..., :0]
        return StateSpace(none, none, none, noise, times.new_zeros(*visits.shape, 2))

    def _joint(self, records: Records, latent: Tensor, log_det: Tensor) -> Tensor:
        measured = records.visits.tensor(records.measured)[..., None]
        return (kalman.standard_log_density(latent) * measured + log_det).sum(1)
