"""The estimate of a model's `Correction`, from its training records."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Ints
from pfm_lightning.data.disclosure import FEWEST_SUBJECTS
from pfm_lightning.data.groups import subgroup_weights
from pfm_lightning.data.panel import Panel
from pfm_lightning.inference import knots
from pfm_lightning.inference.completed import Completed
from pfm_lightning.inference.means import bounds_of
from pfm_lightning.inference.regression import RIDGE, Regression, solve
from pfm_lightning.inference.sandwich import Knot, surprise_of
from pfm_lightning.inference.subgroups import products
from pfm_lightning.model.process.correction import Correction, Equations
from pfm_lightning.model.process.scores import root
from pfm_lightning.tasks.batches import merge
from pfm_lightning.tasks.classification import class_probabilities
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.residuals import summed
from pfm_lightning.tasks.synthesis import draw_classes

_USUAL_SIZE, _LARGEST_SIZE, _FEWEST_KNOTS = 400, 3000, 2
# Cells times coefficients, of all corrections after the first.
_FURTHER_NUMBERS = 100_000_000
# The means of fewer subjects would say too much about them.
_FEWEST_FOR_A_CENTRE = 10


@torch.no_grad()
def correct(fitted: Fitted, everyone: Panel) -> int:
    """Set the corrections, and say on how many subjects they rest: none if they are too large.

    Subjects without a visit count in the population that means are taken over.
    """
    model, features = fitted.subject_model, everyone.values.shape[1]
    whole, first = with_drawn_classes(fitted, everyone), model.correction
    # One visit each, with the time-varying covariates at their usual start.
    subjects, seen = whole.all_at(np.zeros(1)), whole.select(_seen(everyone, False))
    del model.further_corrections[:]
    first.products, *further = products(fitted, seen)
    columns = first.columns(model.process, fitted.context_of(subjects)).shape[1]
    if _FEWEST_KNOTS * features * columns > _LARGEST_SIZE:
        return 0
    placed = _placed(fitted, seen)
    size, records = len(placed.times) * features, _Records(fitted, whole, everyone, placed)
    lower, upper = np.transpose([bounds_of(domain) for domain in fitted.schema.domains])
    unbounded = np.flatnonzero(((seen.exact < lower) | (seen.exact > upper)).any(0))

    def estimate(correction: Correction, count: int, labelled_only: bool) -> Correction:
        panel = whole.select(_seen(everyone, labelled_only))
        correction.knots = fitted.tensor(knots.by_feature(placed.times, panel, count))
        correction.labelled_only = correction.knots.new_ones(int(labelled_only))
        _solve(records.regression(correction))
        _centre(fitted, correction, subjects, everyone.labels if labelled_only else whole.labels)
        correction.spread = fitted.tensor(np.ma.masked_invalid(panel.values).std(0).filled(0))
        correction.unbounded = correction.spread.new_tensor(unbounded)
        correction.subjects = correction.spread.new_tensor([len(everyone)])
        return correction

    def add(recipes: Tensor, count: int, labelled_only: bool) -> None:
        correction = Correction()
        correction.products = recipes
        model.further_corrections.append(estimate(correction, count, labelled_only))

    estimate(first, columns, False)
    model.parameter_error.centre = fitted.tensor(everyone.covariates.mean(0))
    # Corrections with and without only a few subjects would differ by those subjects' values.
    if unlabelled := len(seen) - len(_seen(everyone, True)) >= FEWEST_SUBJECTS:
        add(first.products, columns, True)
    spent, cells = 0, (seen.counts + len(placed.times)).sum() * features
    for recipes, labelled_only in product(further, [False, True][: 1 + unlabelled]):
        count = columns - len(first.products) + len(recipes)
        spent += cells * max(size * count, _USUAL_SIZE)
        if spent < _FURTHER_NUMBERS and size * count <= _LARGEST_SIZE:
            with suppress(torch.linalg.LinAlgError):
                add(recipes, count, labelled_only)
    return len(everyone)


@torch.no_grad()
def compare(fitted: Fitted, everyone: Panel, other: Panel) -> None:
    """Set what the corrections of `everyone` would be `otherwise`, with the `other` values.

    Only the units that differ are gone through again.
    """
    model, whole = fitted.subject_model, with_drawn_classes(fitted, everyone)
    placed = _placed(fitted, whole.select(_seen(everyone, False)))
    differ = (np.isnan(everyone.values) != np.isnan(other.values)).any(1)
    affected = np.flatnonzero(np.isin(whole.units, whole.units[whole.owners[differ]]))
    records, given = _Records(fitted, whole, everyone, placed), everyone.select(affected)
    panels = whole, replace(other, labels=whole.labels)
    both = [_Records(fitted, panel.select(affected), given, placed) for panel in panels]
    for correction in (model.correction, *model.further_corrections):
        found = changed = correction.equations or records.regression(correction).equations()
        if len(_seen(given, bool(len(correction.labelled_only)))):
            old, new = (part.regression(correction, found).equations() for part in both)
            changed = found._replace(
                derivative=found.derivative - old.derivative + new.derivative,
                sides=found.sides - old.sides + new.sides,
            )
        moves = solve(changed, correction)[1] - solve(found, correction)[1]
        correction.otherwise = moves[..., 0].cpu()


def with_drawn_classes(fitted: Fitted, panel: Panel) -> Panel:
    """Each subject without a label gets a class that is drawn given its record."""
    drawn = draw_classes(panel, class_probabilities(fitted, panel), 1, 0)
    return replace(panel, labels=drawn[:, 0])


def _seen(panel: Panel, labelled_only: bool) -> Ints:
    return np.flatnonzero((panel.counts > 0) & ((panel.labels >= 0) | (not labelled_only)))


def _placed(fitted: Fitted, panel: Panel) -> knots.Knots:
    model, context = fitted.subject_model, fitted.context_of(panel.all_at(np.zeros(1)))
    columns = model.correction.columns(model.process, context).shape[1]
    return knots.place_knots(panel, columns, _most_knots(panel, panel.values.shape[1] * columns))


@dataclass(frozen=True)
class _Records:
    """Those of `whole`, completed once for all corrections. `given` has the labels as read."""

    fitted: Fitted
    whole: Panel
    given: Panel
    placed: knots.Knots
    _done: dict[bool, tuple[Completed, Ints]] = field(default_factory=dict)

    def regression(self, correction: Correction, whole: Equations | None = None) -> Regression:
        if (labelled_only := bool(len(correction.labelled_only))) not in self._done:
            panel = self.whole.select(_seen(self.given, labelled_only))
            merged = merge(panel, knots.missed_visits(panel, self.placed), reuse_visits=True)[0]
            completed = Completed(self.fitted, replace(merged, clusters=None))
            self._done[labelled_only] = completed, panel.units[merged.owners]
        return Regression(*self._done[labelled_only], correction, whole)


def _solve(regression: Regression) -> None:
    correction, features = regression.correction, len(regression.correction.knots)
    correction.equations = regression.equations()
    inverse, found = solve(correction.equations, correction)
    influences = regression.scores(found[..., 0]) @ inverse.T
    parts = [
        _errors(regression, a, found[a, ..., 0], influence, (rows @ rows.T) * RIDGE)
        for a, (influence, rows) in enumerate(
            zip(influences.chunk(features, 1), _own_blocks(inverse, features), strict=True)
        )
    ]
    errors, freedom, censored = (torch.stack(part) for part in zip(*parts, strict=True))
    if not (found.isfinite().all() and errors.isfinite().all()):
        raise torch.linalg.LinAlgError("the correction is not finite")
    correction.root, correction.freedom, correction.censored = root(errors), freedom, censored
    correction.coefficients, correction.response = found[..., 0].clone(), found[..., 1:].clone()


def _centre(fitted: Fitted, correction: Correction, subjects: Panel, labels: Ints) -> None:
    schema = fitted.schema
    columns = correction.columns(fitted.model.process, fitted.context_of(subjects))
    correction.centre = columns.mean(0)
    sums = summed(columns - correction.centre, fitted.tensor(subjects.units)) / len(columns)
    correction.centre_root = root(sums.T @ sums * len(sums) / (len(sums) - 1))
    weights = subgroup_weights(schema, replace(subjects, labels=labels), _FEWEST_FOR_A_CENTRE)
    correction.subgroup_centres = fitted.tensor(weights) @ columns


def _most_knots(panel: Panel, width: int) -> int:
    """Planned visits get their own for as long as that can be solved at all."""
    planned = min(len(knots.planned_times(panel)), _LARGEST_SIZE // width)
    return max(_USUAL_SIZE // width, planned * (planned <= knots.MOST_KNOTS), _FEWEST_KNOTS)


def _own_blocks(inverse: Tensor, features: int) -> list[Tensor]:
    return [rows.chunk(features, 1)[a] for a, rows in enumerate(inverse.chunk(features))]


def _errors(
    regression: Regression, feature: int, coefficients: Tensor, influences: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """One feature's covariance, its degrees of freedom, and the coefficients of the censored share.

    `prior` is what the coefficients' prior adds to the covariance, for values of variance 1.
    """
    completed = regression.completed
    hats = regression.correction.hats(completed.context.times, slice(feature, feature + 1))[:, 0]
    panel, tensor = completed.panel, completed.fitted.tensor
    measured, exact = ~np.isnan(panel.values[:, feature]), ~completed.unknown[:, feature]
    corrected = (hats * (regression.columns @ coefficients.T)).sum(1).cpu().numpy()
    residuals = (completed.residuals[:, feature] - corrected) * exact
    influences, instruments = (
        influences.unflatten(1, coefficients.shape).clone(),
        regression.instruments(feature),
    )
    count = int(hats.any(0).sum())
    variance, surprise = 0.0, 0.0
    if exact.any():
        variance = float(np.mean(residuals[exact] ** 2))
        surprise = surprise_of(panel.values[exact, feature], residuals[exact], count)
    unseen = [prior.new_zeros(coefficients.shape[1], coefficients.shape[1])] * len(coefficients)
    freedom, censored = torch.ones_like(coefficients), torch.zeros_like(coefficients)
    for k, weights in enumerate(hats.T):
        if not (near := (weights > 0) & tensor(measured)).any():
            continue
        knot = Knot(
            regression.columns[near],
            (weights[:, None] * instruments)[near],
            tensor(regression.units)[near],
        )
        influences[:, k], unseen[k] = (
            knot.unshrunk(influences[:, k]),
            knot.unseen(tensor(residuals)[near] ** 2, variance, surprise),
        )
        freedom[k], censored[k] = (
            knot.freedom(),
            knot.coefficients(tensor(1.0 * panel.sides[:, feature])[near]),
        )
    influences, spread = (
        influences.flatten(1),
        np.var(panel.values[measured, feature]) if measured.any() else 0,
    )
    return (
        influences.T @ influences + torch.block_diag(*unseen) + float(spread) * prior,
        freedom,
        censored,
    )
