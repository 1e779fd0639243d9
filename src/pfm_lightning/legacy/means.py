"""The means of format 2, which go through the flow and are not corrected by the data."""

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.model.laws.interface import Visits
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.randomness import EvenRandomness

_DRAWS, _GROUPS = 4096, 256
_FINE, _COARSE = 4096, 49
# In standard deviations: the normal that is set aside to smooth steps, and the reach of the grid.
_SMOOTHING, _REACH = 0.2, 1.2
_NUDGE = 0.02


def deviations_at(fitted: Fitted, times: Floats, label: int) -> tuple[Floats, Floats]:
    """[T, G, p] equally likely deviations from the mean, and [T, p, R] their log size's error."""
    model, nothing = fitted.subject_model, np.zeros((len(times), fitted.schema.static_width))
    visits = Visits(fitted.context(times, nothing, label), label, (len(times), 1))
    drawn = model.law().draw(visits, _DRAWS, True, EvenRandomness(visits, 1))[:, 0]
    drawn = drawn - drawn.mean(1, keepdim=True)
    grouped = drawn.sort(1).values.unflatten(1, (_GROUPS, -1)).mean(2)
    spread: Tensor = drawn.std(1)
    space = visits.by_subject(model.covariance(visits.context))
    links, root = model.score_links(space, label)[:, 0], model.parameter_error.loading_root
    basis = model.process.kernel.basis(visits.context.times)[:, : len(root)]
    errors = torch.einsum("tm,tak,makr->tar", basis, links, root) / spread[..., None] ** 2
    deviations = grouped * (spread / grouped.std(1, correction=0))[:, None]
    return deviations.cpu().numpy(), errors.cpu().numpy()


def expected_cells(fitted: Fitted, latent: Floats, deviations: Floats) -> Floats:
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


def interval(bounds: Floats, centre: Floats, half: Floats) -> Floats:
    """[2, T] an interval that is symmetric on the log or logit scale, and so within the bounds."""
    half = half * np.array([[-1], [1]])
    below, above = (np.abs(centre - end) + 1e-300 for end in bounds)
    # The factor on the odds of the distances to the two bounds.
    growth = np.expm1(np.clip(half / below + half / above, -30, 30))
    return np.asarray(centre + growth / (1 / below + (1 + growth) / above))
