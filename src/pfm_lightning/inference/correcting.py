"""The estimate of a model's `Correction`, from its training records."""

import copy
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.disclosure import FEWEST_SUBJECTS
from pfm_lightning.data.groups import subgroup_weights
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schedule import MOST_VISITS, planned_times
from pfm_lightning.inference import knots
from pfm_lightning.inference.averaging import average, averagings
from pfm_lightning.inference.completed import Completed
from pfm_lightning.inference.errors import Errors, errors_of, set_errors
from pfm_lightning.inference.means import bounds_of
from pfm_lightning.inference.regression import Regression, solve
from pfm_lightning.inference.subgroups import products
from pfm_lightning.io.categories import find_ids
from pfm_lightning.model.process.correction import RIDGE, Correction, Equations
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
def correct(
    fitted: Fitted, everyone: Panel, marks: Panel | None, for_subgroups: bool = True
) -> list[list[Errors]]:
    """Set the corrections, and give the errors of the first and of those that average it.

    There are none if it would be too large. Subjects without a visit count in the population that
    means are taken over. `marks` may know time-varying covariates at visits that were missed.
    """
    model, features = fitted.subject_model, everyone.values.shape[1]
    whole, first = with_drawn_classes(fitted, everyone), model.correction
    # One visit each, with the time-varying covariates at their usual start.
    subjects, seen = whole.all_at(np.zeros(1)), whole.select(_seen(everyone, False))
    del model.further_corrections[:]
    first.products, *further = products(fitted, seen)
    columns = first.columns(model.process, fitted.context_of(subjects)).shape[1]
    if _FEWEST_KNOTS * features * columns > _LARGEST_SIZE:
        return []
    placed = _placed(fitted, seen)
    size, records = len(placed.times) * features, _Records(fitted, whole, everyone, placed, marks)
    lower, upper = np.transpose([bounds_of(domain) for domain in fitted.schema.domains])
    unbounded = np.flatnonzero(((seen.exact < lower) | (seen.exact > upper)).any(0))

    def estimate(correction: Correction, count: int, labelled_only: bool) -> list[list[Errors]]:
        panel = whole.select(_seen(everyone, labelled_only))
        correction.knots = fitted.tensor(knots.by_feature(placed.times, panel, count))
        correction.labelled_only = correction.knots.new_ones(int(labelled_only))
        found = [_solve(regression := records.regression(correction))]
        _centre(fitted, correction, subjects, everyone.labels if labelled_only else whole.labels)
        correction.spread = fitted.tensor(np.ma.masked_invalid(panel.values).std(0).filled(0))
        correction.unbounded = correction.spread.new_tensor(unbounded)
        model.further_corrections.extend([correction] * (correction is not first))
        for level in _averaged(fitted):
            short = copy.deepcopy(correction)
            short.averaged, short.equations = short.knots.new_tensor([level]), None
            found.append(average(each := averagings(regression, short), found[0]))
            set_errors(each[0].short, found[-1])
            model.further_corrections.append(short)
        return found

    def add(recipes: Tensor, count: int, labelled_only: bool) -> None:
        correction = Correction()
        correction.products = recipes
        estimate(correction, count, labelled_only)

    errors = estimate(first, columns, False)
    centre = np.average(everyone.covariates, 0, everyone.subject_weights)
    model.parameter_error.centre = fitted.tensor(centre)
    # Corrections with and without only a few subjects would differ by those subjects' values.
    if unlabelled := len(seen) - len(_seen(everyone, True)) >= FEWEST_SUBJECTS:
        add(first.products, columns, True)
    spent, cells = 0, (seen.counts + len(placed.times)).sum() * features
    for recipes, labelled_only in product(further * for_subgroups, [False, True][: 1 + unlabelled]):
        count = columns - len(first.products) + len(recipes)
        spent += cells * max(size * count, _USUAL_SIZE)
        if spent < _FURTHER_NUMBERS and size * count <= _LARGEST_SIZE:
            with suppress(torch.linalg.LinAlgError):
                add(recipes, count, labelled_only)
    return errors


def _averaged(fitted: Fitted) -> list[int]:
    """What further versions each correction needs; see `Correction.averaged`."""
    return [1] * fitted.model.process.has("since") + [2] * bool(fitted.schema.courses)


@torch.no_grad()
def compare(fitted: Fitted, everyone: Panel, other: Panel, marks: Panel | None) -> None:
    """Set what the corrections of `everyone` would be `otherwise`, with the `other` values.

    Only the units that differ are gone through again.
    """
    model, whole = fitted.subject_model, with_drawn_classes(fitted, everyone)
    placed = _placed(fitted, whole.select(_seen(everyone, False)))
    differ = (np.isnan(everyone.values) != np.isnan(other.values)).any(1)
    affected = np.flatnonzero(np.isin(whole.units, whole.units[whole.owners[differ]]))
    records, given = _Records(fitted, whole, everyone, placed, marks), everyone.select(affected)
    panels, full = (whole, replace(other, labels=whole.labels)), model.correction
    both = [_Records(fitted, panel.select(affected), given, placed, marks) for panel in panels]
    for correction in model.corrections:
        if correction.averages:
            pairs = zip(
                averagings(records.regression(full), correction), full.otherwise, strict=True
            )
            moves = torch.stack([each.follows.cpu() @ move.flatten() for each, move in pairs])
            correction.otherwise = moves.view_as(full.otherwise)
            continue
        found = changed = correction.equations or records.regression(correction).equations()
        if len(_seen(given, bool(len(correction.labelled_only)))):
            old, new = (part.regression(correction, found).equations() for part in both)
            changed = found._replace(
                derivative=found.derivative - old.derivative + new.derivative,
                sides=found.sides - old.sides + new.sides,
            )
        moves = solve(changed, correction)[1] - solve(found, correction)[1]
        full, correction.otherwise = correction, moves[..., 0].cpu()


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
    marks: Panel | None
    _done: dict[bool, tuple[Completed, Ints]] = field(default_factory=dict)

    def regression(self, correction: Correction, whole: Equations | None = None) -> Regression:
        if (labelled_only := bool(len(correction.labelled_only))) not in self._done:
            panel = self.whole.select(chosen := _seen(self.given, labelled_only))
            missed = knots.missed_visits(panel, self.placed)
            if self.marks is not None:
                marks = self.marks.select(find_ids(panel.ids, self.marks.ids))
                marks, places = merge(marks, missed, reuse_visits=True)
                missed = replace(missed, varying=cast(Floats, marks.varying)[places])
            merged = merge(panel, missed, reuse_visits=True)[0]
            completed = Completed(self.fitted, replace(merged, clusters=None))
            self._done[labelled_only] = completed, self.whole.units[chosen][merged.owners]
        return Regression(*self._done[labelled_only], correction, whole)


def _solve(regression: Regression) -> list[Errors]:
    correction, features = regression.correction, len(regression.correction.knots)
    correction.equations = regression.equations()
    inverse, found = solve(correction.equations, correction)
    correction.coefficients, correction.response = found[..., 0].clone(), found[..., 1:].clone()
    correction.censored = torch.zeros_like(correction.coefficients)
    influences, errors = regression.scores(correction.coefficients) @ inverse.T, []
    for a, (part, rows) in enumerate(
        zip(influences.chunk(features, 1), inverse.chunk(features), strict=True)
    ):
        rows = rows.chunk(features, 1)[a]
        errors.append(errors_of(regression, a, part, RIDGE * rows @ rows.T))
    set_errors(regression, errors)
    return errors


def _centre(fitted: Fitted, correction: Correction, subjects: Panel, labels: Ints) -> None:
    columns = correction.columns(fitted.model.process, fitted.context_of(subjects))
    shares = fitted.tensor(subjects.subject_weights / subjects.subject_weights.sum())
    correction.centre = shares @ columns
    correction.subjects = 1 / shares.square().sum()[None]
    sums = summed(shares[:, None] * (columns - correction.centre), fitted.tensor(subjects.units))
    correction.centre_root = root(sums.T @ sums * len(sums) / (len(sums) - 1))
    weights = subgroup_weights(
        fitted.schema, replace(subjects, labels=labels), _FEWEST_FOR_A_CENTRE
    )
    correction.subgroup_centres = fitted.tensor(weights) @ columns


def _most_knots(panel: Panel, width: int) -> int:
    """Planned visits get their own for as long as that can be solved at all."""
    planned = min(len(planned_times(panel)), _LARGEST_SIZE // width)
    return max(_USUAL_SIZE // width, planned * (planned <= MOST_VISITS), _FEWEST_KNOTS)
