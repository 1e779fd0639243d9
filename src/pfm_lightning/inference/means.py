"""Whom a mean is taken over, and that mean in the user's units, with its error."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.console import tracked
from pfm_lightning.data.covariates import encode_covariates
from pfm_lightning.data.detection import at_time
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.groups import Group, Subgroup, subgroups_of
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.inference.expectations import expected_cells
from pfm_lightning.inference.linear import UNBOUNDED, Means
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.populations import read_subjects, whole_plan
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.correction import Correction
from pfm_lightning.tasks.fitted import Fitted

_DRAWN_SUBJECTS, _CELLS_AT_ONCE = 2048, 200_000
# Where more than this share of the values lie beyond a limit, nothing says how far. The interval is
# then opened on that side, by up to so many standard deviations of the feature.
MOSTLY_CENSORED, _BEYOND_A_LIMIT = 0.5, 3.0


@dataclass(frozen=True)
class Population:
    """n kinds of subject: encoded static `covariates`, `labels` and `weights` that add up to 1.

    Attributes:
        correction: The one that its means use.
        whole: The training population that it is made of, unless it is a table of the user's.
        plan: [T, v] the time-varying covariates, if the model has any.
    """

    covariates: Floats
    labels: Ints
    weights: Floats
    correction: Correction
    whole: "Population | None" = None
    plan: Floats | None = None

    def at(self, fitted: Fitted, times: Floats, steps: slice) -> Context:
        """All subjects at the first of these `steps` of `times`, then at the second, and so on."""
        count, times = len(self.labels), times[steps]
        plan = None if self.plan is None else self.plan[steps].repeat(count, 0)
        covariates = np.tile(self.covariates, (len(times), 1))
        labels = np.tile(self.labels, len(times))
        return fitted.context(times.repeat(count), covariates, labels, plan)

    def regression(self, fitted: Fitted) -> tuple[Floats, Floats]:
        """[n, C] the correction's columns, and [C, n] from a value for each subject to its
        coefficients on them. An empty column has none."""
        context = self.at(fitted, np.zeros(1), slice(1))
        columns = self.correction.columns(fitted.model.process, context).detach().cpu().numpy()
        weighted = columns.T * self.weights
        return columns, np.linalg.pinv(weighted @ columns, rcond=1e-4, hermitian=True) @ weighted

    def weighted_to(self, fitted: Fitted, centre: Floats) -> "Population":
        """With the weights that give the correction's columns these means."""
        columns, regression = self.regression(fitted)
        weights = self.weights + (centre - self.weights @ columns) @ regression
        return replace(self, weights=weights / weights.sum())

    def sampling(self, fitted: Fitted, deviations: Floats) -> Floats:
        """[T, p, ·] how another sample of covariates would move the means from which the subjects
        have these `deviations` [T, n, p]. A table of subjects is taken as it is."""
        if (whole := self.whole) is None:
            return deviations[:, :0].swapaxes(1, 2)
        members = self.weights != 0
        deviations = deviations * (members / (whole.weights @ members))[:, None]
        columns, regression = whole.regression(fitted)
        coefficients, subjects = regression @ deviations, float(self.correction.subjects)
        parts = (
            self.correction.centre_root.cpu().numpy() @ coefficients,
            np.sqrt(np.abs(whole.weights) / subjects)[:, None]
            * (deviations - columns @ coefficients),
        )
        return np.concatenate(parts, axis=1).swapaxes(1, 2)


def populations(
    fitted: Fitted, over: Any, correction: Correction, subgroups: list[Subgroup]
) -> list[Population | None]:
    """The subjects of the table `over`, or else drawn ones with the training subjects' means.

    With `subgroups` there is one for each, or None where it has no member.
    """
    schema, given = fitted.schema, _subjects(fitted, over, correction)
    whole = given if over is not None else _calibrated(fitted, given)
    places = [subgroup[:2] for subgroup in subgroups_of(schema)]

    def part(subgroup: Subgroup) -> Population | None:
        members = subgroup.group.members(schema, given.covariates, given.labels)
        if not (weights := given.weights * members).any():
            return None
        covariates, labels = subgroup.group.set_in(schema, whole.covariates, whole.labels)
        found = Population(covariates, labels, weights / weights.sum(), correction, whole.whole)
        if over is not None:
            return found
        centre = correction.subgroup_centres[places.index(subgroup[:2])].cpu().numpy()
        return found.weighted_to(fitted, centre) if centre.any() else found

    return [*map(part, subgroups)] or [whole]


def _subjects(fitted: Fitted, over: Any, correction: Correction) -> Population:
    schema, rng = fitted.schema, np.random.default_rng(0)
    count = _DRAWN_SUBJECTS if schema.covariates else 1
    values, labels = [np.full(count, np.nan) for _ in schema.covariates], np.full(count, -1)
    if over is not None:
        values, labels = read_subjects(over, schema)
    if fitted.covariate_model is not None:
        values = fitted.covariate_model.draw(values, labels, rng)[0]
    encoded, nobody = encode_covariates(schema.covariates, values, len(labels)), np.zeros(0)
    panel = Panel(
        labels, np.zeros(len(labels) + 1, np.int64), nobody, nobody, nobody, encoded, labels
    )
    known = labels[:, None] == np.arange(fitted.classes)
    shares = np.where(labels[:, None] < 0, np.exp(fitted.log_priors(panel)), known)
    shares /= shares.sum(1, keepdims=True)
    if over is None:
        shares *= fitted.frequencies / shares.mean(0)
    rows, classes = np.nonzero(shares)
    return Population(encoded[rows], classes, shares[rows, classes] / shares.sum(), correction)


def _calibrated(fitted: Fitted, drawn: Population) -> Population:
    """Moved to the training means of the covariates, and weighted to those of all other terms."""
    centre = fitted.subject_model.parameter_error.centre.cpu().numpy()
    drawn = replace(drawn, covariates=drawn.covariates + centre - drawn.weights @ drawn.covariates)
    drawn = drawn.weighted_to(fitted, drawn.correction.centre.cpu().numpy())
    return replace(drawn, whole=drawn)


def with_group(
    schema: Schema, population: Population, group: Group, times: Floats, plan: Floats | None
) -> Population:
    """With what the `group` sets. The `plan` may lack the last of the `times`."""
    fixed = [group.covariates.get(covariate.name, np.zeros(0)) for covariate in schema.covariates]
    checks.warn_of_unseen_covariates(schema.covariates, fixed)
    covariates, labels = group.set_in(schema, population.covariates, population.labels)
    if plan is not None:
        plan = np.pad(plan, ((0, len(times) - len(plan)), (0, 0)), constant_values=np.nan)
    one = np.zeros(1, np.int64)
    schedule = Panel(
        one, np.array([0, len(times)]), times, times, times, np.zeros((1, 0)), one, varying=plan
    )
    plan = whole_plan(schedule, schema, group.covariates)
    return replace(population, covariates=covariates, labels=labels, plan=plan)


@torch.no_grad()
def means(fitted: Fitted, times: Floats, population: Population) -> Means:
    """The mean of what would be measured at `times`, with its error by the delta method."""
    model, features, weights = fitted.subject_model, len(fitted.schema.features), population.weights
    error, correction, tensor = model.parameter_error, population.correction, fitted.tensor
    each, slopes = np.empty((2, len(times), len(weights), features))
    shared = np.zeros((len(times), features, error.mean_root.shape[-1]))
    design = np.zeros((len(times), features, correction.coefficients[:1].numel()))
    size = max(_CELLS_AT_ONCE // each[0].size, 1)
    for steps in tracked([slice(k, k + size) for k in range(0, len(times), size)], "Times"):
        at, shape = population.at(fitted, times, steps), each[steps].shape
        each[steps], slopes[steps], *_ = (
            part.reshape(shape) for part in expected_cells(fitted, at)
        )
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
