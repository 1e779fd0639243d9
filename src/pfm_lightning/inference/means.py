"""The population's mean at given times, in the user's units, with its error by the delta method."""

from dataclasses import dataclass, fields

import numpy as np
import torch

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.console import tracked
from pfm_lightning.data.invariants import at_time
from pfm_lightning.inference.expectations import expected_cells
from pfm_lightning.legacy import means as format2
from pfm_lightning.model.process.context import Context
from pfm_lightning.tasks.fitted import Fitted

_CELLS_AT_ONCE = 200_000


@dataclass(frozen=True)
class Population:
    """n kinds of subject: encoded static `covariates`, `labels` and `weights` that add up to 1.

    `plan` [T, v] has their time-varying covariates, if the model has any.
    """

    covariates: Floats
    labels: Ints
    weights: Floats
    plan: Floats | None = None

    def at(self, fitted: Fitted, times: Floats, steps: slice) -> Context:
        """All subjects at the first of these `steps` of `times`, then at the second, and so on."""
        count, times = len(self.labels), times[steps]
        plan = None if self.plan is None else self.plan[steps].repeat(count, 0)
        covariates, labels = (
            np.tile(self.covariates, (len(times), 1)),
            np.tile(self.labels, len(times)),
        )
        return fitted.context(times.repeat(count), covariates, labels, plan)


@dataclass(frozen=True)
class Means:
    """Means at T times, and what they are off by. Differences of means are `Means` again."""

    each: Floats  # [T, n, p] of each kind of subject
    shared: Floats  # [T, p, R] for each shock to the parameters
    apart: Floats  # [T, p, 2] for bends that no visit shows, here and at a time compared with
    design: Floats  # [T, p, K·C] for each coefficient of the correction
    censored: Floats  # [T, p, 2] the shares of values whose limits leave it open downwards, upwards

    def __sub__(self, other: "Means") -> "Means":
        linear = (getattr(self, f.name) - getattr(other, f.name) for f in fields(self)[:-1])
        each, shared, apart, design = linear
        return Means(
            each, shared, apart, design, np.maximum(self.censored, other.censored[..., ::-1])
        )

    def since_last(self) -> "Means":
        """The changes from the last time, at the others."""
        apart = np.stack(np.broadcast_arrays(self.apart[:-1, :, 0], self.apart[-1:, :, 0]), -1)
        each, shared, design = (own[:-1] - own[-1] for own in (self.each, self.shared, self.design))
        censored = np.maximum(self.censored[:-1], self.censored[-1, :, ::-1])
        return Means(each, shared, apart, design, censored)


@torch.no_grad()
def means(fitted: Fitted, times: Floats, population: Population) -> Means:
    """The mean of what would be measured at `times`."""
    model, features, weights = fitted.subject_model, len(fitted.schema.features), population.weights
    error, correction, tensor = model.parameter_error, model.correction, fitted.tensor
    each, slopes = np.empty((2, len(times), len(weights), features))
    shared = np.zeros((len(times), features, error.mean_root.shape[-1]))
    design = np.zeros((len(times), features, correction.coefficients[:1].numel()))
    if error.through_flow:
        _as_in_format_2(fitted, times, population, each, slopes, shared)
    size = max(_CELLS_AT_ONCE // each[0].size, 1)
    for steps in tracked([slice(k, k + size) for k in range(0, len(times), size)], "Times"):
        at, shape = population.at(fitted, times, steps), each[steps].shape
        if not error.through_flow:
            each[steps], slopes[steps], *_ = (
                own.reshape(shape) for own in expected_cells(fitted, at)
            )
        pulls = error.orders.design(model.process, at).view(*shape[:2], -1).mT
        pulls = pulls @ tensor(weights[:, None] * slopes[steps])
        shared[steps] += torch.einsum("tma,mar->tar", pulls, error.mean_root).cpu().numpy()
        if correction.known:
            hats = correction.hats(tensor(times[steps]))
            columns = correction.columns(model.process, at).view(*shape[:2], -1)
            each[steps] += (
                (columns @ torch.einsum("tak,akc->tca", hats, correction.coefficients))
                .cpu()
                .numpy()
            )
            design[steps] = (
                (hats[..., None] * (tensor(weights) @ columns)[:, None, None])
                .flatten(2)
                .cpu()
                .numpy()
            )
    if correction.known:
        shared += np.einsum("tad,adr->tar", design, correction.response.flatten(1, 2).cpu().numpy())
    unseen = weights @ slopes * model.error.between_knots(model.basis, tensor(times)).cpu().numpy()
    apart = np.stack([unseen, 0 * unseen], axis=-1)
    for a, domain in enumerate(fitted.schema.domains):
        for time, value in domain.pinned:
            at_it = at_time(times, time)
            each[at_it, :, a], shared[at_it, a], apart[at_it, a], design[at_it, a] = value, 0, 0, 0
    sides = (design * correction.censored.view(features, design.shape[-1]).cpu().numpy()).sum(-1)
    return Means(each, shared, apart, design, np.stack([-sides, sides], axis=-1).clip(0, 1))


def _as_in_format_2(
    fitted: Fitted,
    times: Floats,
    population: Population,
    each: Floats,
    slopes: Floats,
    shared: Floats,
) -> None:
    """Fill in the means and their slopes, and add the error of the spread to what is `shared`."""
    model, error = fitted.subject_model, fitted.subject_model.parameter_error
    for label in np.unique(population.labels).tolist():
        rows = np.flatnonzero(population.labels == label)
        deviations, scale_errors = format2.deviations_at(fitted, times, label)
        for step in range(len(times)):
            at = population.at(fitted, times, slice(step, step + 1)).take(fitted.tensor(rows))
            latent = model.process.mean(at) + error.orders.design(model.process, at) @ error.shift
            found = format2.expected_cells(fitted, latent.cpu().numpy(), deviations[step])
            each[step, rows], slopes[step, rows] = found[:2]
            shared[step] += (population.weights[rows] @ found[2])[:, None] * scale_errors[step]
