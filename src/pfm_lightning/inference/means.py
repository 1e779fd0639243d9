"""Whom a mean is taken over, and that mean in the user's units, with its error."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.console import tracked
from pfm_lightning.data.covariates import encode_covariates
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.groups import Group, Subgroup, is_grouping, subgroups_of
from pfm_lightning.data.invariants import at_time
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.inference.linear import UNBOUNDED, Means
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.populations import read_subjects, whole_plan
from pfm_lightning.ingest.schedules import blank_panel
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.correction import Correction
from pfm_lightning.model.process.onward import doubt_of
from pfm_lightning.tasks.expectations import expected_cells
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
        entries: [n] their times of entry.
        plan: [T, n or 1, 3·v] the time-varying covariates and their `Panel.changes`, if they count.
    """

    covariates: Floats
    labels: Ints
    weights: Floats
    entries: Floats
    correction: Correction
    whole: "Population | None" = None
    plan: Floats | None = None

    def at(self, fitted: Fitted, times: Floats, steps: slice) -> Context:
        """All subjects at the first of these `steps` of `times`, then at the second, and so on."""
        count, times, plan = len(self.labels), times[steps], None
        covariates, history = (
            np.tile(x, (len(times), 1)) for x in (self.covariates, self.entries[:, None])
        )
        if self.plan is not None:
            rows = np.broadcast_to(self.plan[steps], (len(times), count, self.plan.shape[2]))
            plan, changes = np.split(rows.reshape(len(history), -1), [rows.shape[2] // 3], axis=1)
            history = history if self.correction.averages else np.hstack([history, changes])
        labels = np.tile(self.labels, len(times))
        return fitted.context(times.repeat(count), covariates, labels, plan, history=history)

    def apart(self, schema: Schema, frequencies: Floats) -> dict[str, float]:
        """By name, how far the shares of the levels are from those in training, in all."""
        usual = [
            *(share for c in schema.covariates if is_grouping(c) for share in c.shares),
            *frequencies,
        ]
        found: dict[str, float] = {}
        for (name, _, group), share in zip(subgroups_of(schema), usual, strict=False):
            members = group.members(schema, self.covariates, self.labels)
            found[name] = found.get(name, 0) + float(abs(self.weights @ members - share))
        return found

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
    fitted: Fitted, given: Population, drawn: bool, subgroups: list[Subgroup]
) -> list[Population | None]:
    """The `given` subjects; if they were `drawn`, with the training subjects' means.

    With `subgroups` there is one for each, or None where it has no member.
    """
    schema, correction = fitted.schema, given.correction
    whole = _calibrated(fitted, given) if drawn else given
    places = [subgroup[:2] for subgroup in subgroups_of(schema)]

    def part(subgroup: Subgroup) -> Population | None:
        members = subgroup.group.members(schema, given.covariates, given.labels)
        if not (weights := given.weights * members).any():
            return None
        covariates, labels = subgroup.group.set_in(schema, whole.covariates, whole.labels)
        found = replace(
            whole, covariates=covariates, labels=labels, weights=weights / weights.sum()
        )
        if not drawn:
            return found
        centre = correction.subgroup_centres[places.index(subgroup[:2])].cpu().numpy()
        return found.weighted_to(fitted, centre) if centre.any() else found

    return [*map(part, subgroups)] or [whole]


def subjects_of(fitted: Fitted, over: Any) -> Population:
    """Those of the table `over`, or else drawn ones. What a table lacks is drawn too."""
    schema, rng = fitted.schema, np.random.default_rng(0)
    enters = schema.follow_up is not None and fitted.model.process.has("entry")
    count = _DRAWN_SUBJECTS if schema.covariates or schema.courses or enters else 1
    weights = np.ones(count)
    values, labels = [np.full(count, np.nan) for _ in schema.covariates], np.full(count, -1)
    if over is not None:
        values, labels, weights = read_subjects(over, schema)
    if fitted.covariate_model is not None:
        values = fitted.covariate_model.draw(values, labels, rng)[0]
    encoded, nobody = encode_covariates(schema.covariates, values, len(labels)), np.zeros(0)
    panel = Panel(
        labels, np.zeros(len(labels) + 1, np.int64), nobody, nobody, nobody, encoded, labels
    )
    known = labels[:, None] == np.arange(fitted.classes)
    shares = np.where(labels[:, None] < 0, np.exp(fitted.log_priors(panel)), known)
    shares *= weights[:, None] / shares.sum(1, keepdims=True)
    if over is None:
        shares *= fitted.frequencies / shares.mean(0)
    rows, classes = np.nonzero(shares)
    entries = np.full(len(labels), np.nan)
    if enters and schema.follow_up is not None:
        entries = rng.permutation(
            schema.follow_up.entry.at((np.arange(len(labels)) + 0.5) / len(labels))
        )
    weights, correction = shares[rows, classes] / shares.sum(), fitted.subject_model.correction
    return Population(encoded[rows], classes, weights, entries[rows], correction)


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
    found = replace(population, covariates=covariates, labels=labels)
    if not schema.varying or population.correction.averages == 2:
        return found
    order, one = np.argsort(times, kind="stable"), np.zeros(1, np.int64)
    if plan is not None:
        plan = np.pad(plan, ((0, len(times) - len(plan)), (0, 0)), constant_values=np.nan)[order]
    schedule = blank_panel(one, np.array([0, len(times)]), times[order], times[order], schema)
    schedule = replace(schedule, varying=plan)
    schedule = replace(schedule, varying=whole_plan(schedule, schema, group.covariates))
    if np.isnan(cast(Floats, schedule.varying)).any():
        # Drawn for the subjects as they are, and so alike in all groups.
        schedule = schedule.select(one.repeat(len(labels)))
        schedule = replace(schedule, covariates=population.covariates, labels=population.labels)
        schedule = schema.with_courses(schedule, np.random.default_rng(0))
    rows = np.hstack(cast(list[Floats], [schedule.varying, schedule.changes]))
    rows = rows.reshape(len(schedule), len(times), -1)
    return replace(found, plan=rows.swapaxes(0, 1)[order.argsort()])


@torch.no_grad()
def means(fitted: Fitted, times: Floats, population: Population) -> Means:
    """The mean of what would be measured at `times`, with its error by the delta method."""
    model, features, weights = fitted.subject_model, len(fitted.schema.features), population.weights
    error, correction, tensor = model.parameter_error, population.correction, fitted.tensor
    each, slopes = np.empty((2, len(times), len(weights), features))
    shared = np.zeros((len(times), features, correction.response.shape[-1]))
    design = np.zeros((len(times), features, correction.coefficients[:1].numel()))
    doubts = np.zeros((len(times), features, 2))
    size = max(_CELLS_AT_ONCE // each[0].size, 1)
    for steps in tracked([slice(k, k + size) for k in range(0, len(times), size)], "Times"):
        at, shape = population.at(fitted, times, steps), each[steps].shape
        each[steps], slopes[steps], *_ = (
            part.reshape(shape) for part in expected_cells(fitted, at)
        )
        pulls = error.orders.design(model.process, at).view(*shape[:2], -1).mT
        pulls = pulls @ tensor(weights[:, None] * slopes[steps])
        moves = torch.einsum("tma,mar->tar", pulls, error.mean_root).cpu().numpy()
        shared[steps, :, : moves.shape[-1]] = moves
        if at.beyond is not None:
            moves = doubt_of(model.process.mean, at).view(shape).cpu().numpy()
            moves, later = weights @ (slopes[steps] * moves), times[steps, None] > 1
            # Either end has a factor of its own.
            doubts[steps] = np.stack([moves * ~later, moves * later], -1)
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
        given: list[tuple[float, Floats | float]] = [*domain.pinned]
        if base := domain.baseline:
            entries, known = np.full(len(weights), np.nan), population.covariates
            found = ((t, base.values(np.full(len(weights), t), entries, known)) for t in times)
            given += [(time, values) for time, values in found if not np.isnan(values).any()]
        for time, value in given:
            at_it = at_time(times, time)
            each[at_it, :, a], shared[at_it, a], apart[at_it, a], design[at_it, a] = value, 0, 0, 0
    sides = (design * correction.censored.view(features, design.shape[-1]).cpu().numpy()).sum(-1)
    shares = np.stack([-sides, sides], axis=-1).clip(MOSTLY_CENSORED, 1)
    opened = ((shares - MOSTLY_CENSORED) / (1 - MOSTLY_CENSORED)) ** 2 * [-1, 1] * _BEYOND_A_LIMIT
    opened *= correction.spread.cpu().numpy()[:, None]
    centre, bounds = weights @ each, np.array([*map(bounds_of, fitted.schema.domains)], float)
    bounds[correction.unbounded.long().cpu().numpy()] = -UNBOUNDED, UNBOUNDED
    sampling = population.sampling(fitted, each - centre[:, None])
    shared = np.concatenate([shared, sampling, doubts], -1)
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
