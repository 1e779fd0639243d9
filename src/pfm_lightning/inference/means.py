"""The population's mean at given times, in the user's units, with its error by the delta method."""

import numpy as np
import torch

from pfm_lightning.arrays import Floats
from pfm_lightning.console import tracked
from pfm_lightning.data.detection import at_time
from pfm_lightning.data.domains import Domain
from pfm_lightning.inference.expectations import expected_cells
from pfm_lightning.inference.linear import UNBOUNDED, Means
from pfm_lightning.inference.populations import Population
from pfm_lightning.tasks.fitted import Fitted

_CELLS_AT_ONCE = 200_000
# Where more than this share of the values lie beyond a limit, nothing says how far. The interval is
# then opened on that side, by up to so many standard deviations of the feature.
MOSTLY_CENSORED, _BEYOND_A_LIMIT = 0.5, 3.0


@torch.no_grad()
def means(fitted: Fitted, times: Floats, population: Population) -> Means:
    """The mean of what would be measured at `times`."""
    model, features, weights = fitted.subject_model, len(fitted.schema.features), population.weights
    error, correction, tensor = model.parameter_error, population.correction, fitted.tensor
    each, slopes = np.empty((2, len(times), len(weights), features))
    shared = np.zeros((len(times), features, error.mean_root.shape[-1]))
    design = np.zeros((len(times), features, correction.coefficients[:1].numel()))
    size = max(_CELLS_AT_ONCE // each[0].size, 1)
    for steps in tracked([slice(k, k + size) for k in range(0, len(times), size)], "Times"):
        at, shape = population.at(fitted, times, steps), each[steps].shape
        each[steps], slopes[steps], *_ = (own.reshape(shape) for own in expected_cells(fitted, at))
        pulls = error.orders.design(model.process, at).view(*shape[:2], -1).mT
        pulls = pulls @ tensor(weights[:, None] * slopes[steps])
        shared[steps] += torch.einsum("tma,mar->tar", pulls, error.mean_root).cpu().numpy()
        hats = correction.hats(tensor(times[steps]))
        columns = correction.columns(model.process, at).view(*shape[:2], -1)
        coefficients = torch.einsum("tak,akc->tca", hats, correction.coefficients)
        each[steps] += (columns @ coefficients).cpu().numpy()
        averages = (tensor(weights) @ columns)[:, None, None]
        design[steps] = (hats[..., None] * averages).flatten(2).cpu().numpy()
    shared += np.einsum("tad,adr->tar", design, correction.response.flatten(1, 2).cpu().numpy())
    unseen = weights @ slopes * model.error.between_knots(model.basis, tensor(times)).cpu().numpy()
    apart = np.stack([unseen, 0 * unseen], axis=-1)
    for a, domain in enumerate(fitted.schema.domains):
        for time, value in domain.pinned:
            at_it = at_time(times, time)
            each[at_it, :, a], shared[at_it, a], apart[at_it, a], design[at_it, a] = value, 0, 0, 0
    sides = (design * correction.censored.view(features, design.shape[-1]).cpu().numpy()).sum(-1)
    shares = np.stack([-sides, sides], axis=-1).clip(MOSTLY_CENSORED, 1)
    opened = ((shares - MOSTLY_CENSORED) / (1 - MOSTLY_CENSORED)) ** 2 * [-1, 1] * _BEYOND_A_LIMIT
    opened *= correction.spread.cpu().numpy()[:, None]
    centre, bounds = weights @ each, np.array([*map(bounds_of, fitted.schema.domains)], float)
    bounds[correction.unbounded.long().cpu().numpy()] = -UNBOUNDED, UNBOUNDED
    shared = np.concatenate([shared, population.sampling(fitted, each - centre[:, None])], -1)
    ends = np.broadcast_to(bounds, opened.shape)
    return Means(correction, centre, shared, design, apart, opened, ends, np.abs(sides).clip(0, 1))


def bounds_of(domain: Domain) -> tuple[float, float]:
    """The least and the most that a mean could be."""
    if domain.levels:
        return domain.levels[0], domain.levels[-1]
    return (
        -UNBOUNDED if domain.lower is None else domain.lower,
        UNBOUNDED if domain.upper is None else domain.upper,
    )
