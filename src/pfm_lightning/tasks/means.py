"""The population's mean at given times, in the user's units, with its error by the delta method."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.console import tracked
from pfm_lightning.data.invariants import at_time
from pfm_lightning.model.laws.interface import Visits
from pfm_lightning.model.process.volatility import Sizes
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.randomness import EvenRandomness

_DRAWS, _GROUPS = 4096, 256
_FINE, _COARSE = 4096, 49
# In standard deviations: the normal that is set aside to smooth steps, and the reach of the grid.
_SMOOTHING, _REACH = 0.2, 1.2
_NUDGE = 0.02


@dataclass(frozen=True)
class Population:
    """n kinds of subject: encoded static `covariates`, `labels` and `weights` that add up to 1.

    `plan` [T, n, v] has their time-varying covariates, if the model has any.
    """

    covariates: Floats
    labels: Ints
    weights: Floats
    plan: Floats | None


@dataclass(frozen=True)
class Means:
    """Means at T times, and what they are off by. Differences of means are `Means` again."""

    each: Floats  # [T, n, p] of each kind of subject
    shared: Floats  # [T, p, R] for each shock to the parameters
    apart: Floats  # [T, p, 2] for bends that no visit shows, here and at a time compared with

    def __sub__(self, other: "Means") -> "Means":
        return Means(self.each - other.each, self.shared - other.shared, self.apart - other.apart)

    def since_last(self) -> "Means":
        """The changes from the last time, at the others."""
        apart = np.stack(np.broadcast_arrays(self.apart[:-1, :, 0], self.apart[-1:, :, 0]), -1)
        return Means(self.each[:-1] - self.each[-1], self.shared[:-1] - self.shared[-1], apart)

    def summary(self, weights: Floats, sampled: float) -> tuple[Floats, Floats]:
        """[T, p] estimates and standard errors. The `weights` come from so many subjects."""
        estimate = weights @ self.each
        mix = weights @ np.square(self.each - estimate[:, None]) / sampled
        variance = np.square(self.shared).sum(-1) + np.square(self.apart).sum(-1) + mix
        return estimate, np.sqrt(variance)


@torch.no_grad()
def means(fitted: Fitted, times: Floats, population: Population) -> Means:
    """The mean of what would be measured at `times`."""
    model, features = fitted.subject_model, len(fitted.schema.features)
    error = model.parameter_error
    each = np.empty((len(times), len(population.labels), features))
    shared = np.zeros((len(times), features, error.mean_root.shape[-1]))
    slopes = np.zeros((len(times), features))
    for label in np.unique(population.labels).tolist():
        rows = np.flatnonzero(population.labels == label)
        weights = population.weights[rows]
        deviations, scale_errors = _spread(fitted, times, label)
        for step, time in tracked(enumerate(times), "Times"):
            plan = None if population.plan is None else population.plan[step, rows]
            at = fitted.context(np.full(len(rows), time), population.covariates[rows], label, plan)
            design = error.orders.design(model.process, at)
            latent = (model.process.mean(at) + design @ error.shift).cpu().numpy()
            each[step, rows], slope, by_scale = _expected(fitted, latent, deviations[step])
            pull = design.T @ fitted.tensor(weights[:, None] * slope)
            shared[step] += torch.einsum("ma,mar->ar", pull, error.mean_root).cpu().numpy()
            shared[step] += (weights @ by_scale)[:, None] * scale_errors[step]
            slopes[step] += weights @ slope
    unseen = slopes * model.error.between_knots(model.basis, fitted.tensor(times)).cpu().numpy()
    apart = np.stack([unseen, 0 * unseen], axis=-1)
    for feature, domain in enumerate(fitted.schema.domains):
        for time, value in domain.pinned:
            at_it = at_time(times, time)
            each[at_it, :, feature], shared[at_it, feature], apart[at_it, feature] = value, 0, 0
    return Means(each, shared, apart)


def _spread(fitted: Fitted, times: Floats, label: int) -> tuple[Floats, Floats]:
    """[T, G, p] equally likely deviations from the mean, and [T, p, R] their log size's error."""
    model, nothing = fitted.subject_model, np.zeros((len(times), fitted.schema.static_width))
    visits = Visits(fitted.context(times, nothing, label), label, (len(times), 1))
    drawn = model.law_of_means().draw(visits, _DRAWS, True, EvenRandomness(visits, 1))[:, 0]
    drawn = drawn - drawn.mean(1, keepdim=True)
    grouped = drawn.sort(1).values.unflatten(1, (_GROUPS, -1)).mean(2)
    spread: Tensor = drawn.std(1)
    space = visits.by_subject(model.covariance(visits.context, Sizes()))
    links, root = model.score_links(space, label)[1][:, 0], model.parameter_error.loading_root
    basis = model.process.kernel.basis(visits.context.times)[:, : len(root)]
    errors = torch.einsum("tm,tak,makr->tar", basis, links, root) / spread[..., None] ** 2
    deviations = grouped * (spread / grouped.std(1, correction=0))[:, None]
    return deviations.cpu().numpy(), errors.cpu().numpy()


def _expected(fitted: Fitted, latent: Floats, deviations: Floats) -> Floats:
    """[3, n, p] the mean cell around each of `latent`, and its slopes by that and log spread."""
    from scipy.ndimage import gaussian_filter1d

    spreads = deviations.std(0)
    reach = np.abs(deviations).max(0) + _REACH * spreads
    fine = np.linspace(latent.min(0) - reach, latent.max(0) + reach, _FINE)
    cells, result = fitted.observation.decode(fitted.tensor(fine)), np.empty((3, *latent.shape))
    for a, (grid, spread) in enumerate(zip(fine.T, spreads, strict=True)):
        nudge, rest = _NUDGE * spread, deviations[:, a] * np.sqrt(1 - _SMOOTHING**2)
        centres = np.linspace(latent[:, a].min() - nudge, latent[:, a].max() + nudge, _COARSE)
        found = []
        for scale in np.exp([0, _NUDGE]):
            width = scale * _SMOOTHING * spread / (grid[1] - grid[0])
            smooth = gaussian_filter1d(cells[:, a], width, mode="nearest")
            points = centres[:, None] + scale * rest
            found += [np.interp(points + move, grid, smooth).mean(1) for move in (0, nudge, -nudge)]
        parts = found[0], (found[1] - found[2]) / (2 * nudge), (found[3] - found[0]) / _NUDGE
        result[:, :, a] = [np.interp(latent[:, a], centres, part) for part in parts]
    return result
