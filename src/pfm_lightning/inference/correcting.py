"""The estimate of a model's `Correction`, from its training records."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.data.groups import subgroups_of
from pfm_lightning.data.panel import Panel
from pfm_lightning.inference import knots
from pfm_lightning.inference.completed import Completed
from pfm_lightning.inference.means import bounds_of
from pfm_lightning.inference.regression import RIDGE, Regression
from pfm_lightning.inference.sandwich import Knot, surprise_of
from pfm_lightning.inference.subgroups import products
from pfm_lightning.inference.unlabelled import copied_columns, with_drawn_classes
from pfm_lightning.model.process.correction import Correction
from pfm_lightning.model.process.scores import root
from pfm_lightning.tasks.completion import merge
from pfm_lightning.tasks.costs import record_costs
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.residuals import summed

_USUAL_SIZE, _LARGEST_SIZE, _FEWEST_KNOTS = 400, 3000, 2
# Roughly the seconds of all corrections after the first.
_FURTHER_SECONDS = 5.0
# The means of fewer subjects would say too much about them.
_FEWEST_FOR_A_CENTRE = 10


@torch.no_grad()
def correct(fitted: Fitted, everyone: Panel) -> int:
    """Set the corrections, and say on how many subjects they rest: none if they are too large.

    Subjects without a visit count in the population that means are taken over.
    """
    model, features = fitted.subject_model, everyone.values.shape[1]
    everyone = with_drawn_classes(fitted, everyone)
    panel = everyone.select(np.flatnonzero(everyone.counts))
    # One visit each, with the time-varying covariates at their usual start.
    first, subjects = model.correction, everyone.all_at(np.zeros(1))
    del model.further_corrections[:]
    first.products, *further = products(fitted, panel.select(np.flatnonzero(panel.labels >= 0)))
    first.unlabelled = copied_columns(fitted, first, subjects)
    columns = _columns(fitted, first, subjects).shape[1]
    if _FEWEST_KNOTS * features * columns > _LARGEST_SIZE:
        return 0
    placed = _placed(fitted, panel)
    size, completed = len(placed.times) * features, _completed(fitted, panel, placed)
    lower, upper = np.transpose([bounds_of(domain) for domain in fitted.schema.domains])
    unbounded = np.flatnonzero(((panel.exact < lower) | (panel.exact > upper)).any(0))

    def estimate(correction: Correction, count: int) -> Correction:
        correction.knots = fitted.tensor(knots.by_feature(placed.times, panel, count))
        _solve(Regression(completed, panel.units[completed.panel.owners], correction))
        _centre(fitted, correction, subjects)
        correction.spread = fitted.tensor(np.ma.masked_invalid(panel.values).std(0).filled(0))
        correction.unbounded = correction.spread.new_tensor(unbounded)
        correction.subjects = correction.spread.new_tensor([len(everyone)])
        return correction

    estimate(first, columns)
    model.parameter_error.centre = fitted.tensor(everyone.covariates.mean(0))
    spent = 0.0
    for recipes in further:
        correction = Correction().to(model.device)
        correction.products = recipes
        correction.unlabelled = copied_columns(fitted, correction, subjects)
        count = _columns(fitted, correction, subjects).shape[1]
        spent += _seconds(panel, len(placed.times), size * count)
        if spent < _FURTHER_SECONDS and size * count <= _LARGEST_SIZE:
            with suppress(torch.linalg.LinAlgError):
                model.further_corrections.append(estimate(correction, count))
    return len(everyone)


@torch.no_grad()
def compare(fitted: Fitted, everyone: Panel, other: Panel) -> None:
    """Set what the corrections of `everyone` would be `otherwise`, with the `other` values."""
    model, everyone = fitted.subject_model, with_drawn_classes(fitted, everyone)
    seen = np.flatnonzero(everyone.counts)
    panels = [replace(own, labels=everyone.labels).select(seen) for own in (everyone, other)]
    placed, units = _placed(fitted, panels[0]), panels[0].units
    both = [_completed(fitted, panel, placed) for panel in panels]
    for correction in (model.correction, *model.further_corrections):
        regressions = (Regression(own, units[own.panel.owners], correction) for own in both)
        given, changed = (own.solve()[1][..., 0].cpu() for own in regressions)
        correction.otherwise = changed - given


def _columns(fitted: Fitted, correction: Correction, subjects: Panel) -> Tensor:
    return correction.columns(fitted.model.process, fitted.context_of(subjects), subjects.labels)


def _placed(fitted: Fitted, panel: Panel) -> knots.Knots:
    columns = _columns(fitted, fitted.subject_model.correction, panel.all_at(np.zeros(1))).shape[1]
    return knots.place_knots(panel, columns, _most_knots(panel, panel.values.shape[1] * columns))


def _completed(fitted: Fitted, panel: Panel, placed: knots.Knots) -> Completed:
    whole = merge(panel, knots.missed_visits(panel, placed), reuse_visits=True)[0]
    return Completed(fitted, replace(whole, clusters=None))


def _solve(regression: Regression) -> None:
    correction, features = regression.correction, regression.hats.shape[1]
    inverse, found = regression.solve()
    # Where no unlabelled subject is seen, the model speaks for them, and not a vague prior.
    vague = torch.ones_like(found[0, ..., 0])
    vague[:, vague.shape[1] - len(correction.unlabelled) :] = 0
    influences = regression.scores(found[..., 0]) @ inverse.T
    blocks = [vague.view(-1, 1) * rows for rows in _own_blocks(inverse, features)]
    parts = [
        _errors(regression, a, found[a, ..., 0], own, (rows @ rows.T) * RIDGE)
        for a, (own, rows) in enumerate(zip(influences.chunk(features, 1), blocks, strict=True))
    ]
    errors, freedom, censored = (torch.stack(part) for part in zip(*parts, strict=True))
    if not (found.isfinite().all() and errors.isfinite().all()):
        raise torch.linalg.LinAlgError("the correction is not finite")
    correction.root, correction.freedom, correction.censored = root(errors), freedom, censored
    correction.coefficients, correction.response = found[..., 0].clone(), found[..., 1:].clone()


def _centre(fitted: Fitted, correction: Correction, subjects: Panel) -> None:
    schema = fitted.schema
    columns = _columns(fitted, correction, subjects)
    correction.centre = columns.mean(0)
    sums = summed(columns - correction.centre, fitted.tensor(subjects.units)) / len(columns)
    correction.centre_root = root(sums.T @ sums * len(sums) / (len(sums) - 1))
    subgroups = subgroups_of(schema)
    correction.subgroup_centres = columns.new_zeros(len(subgroups), columns.shape[1])
    for centre, own in zip(correction.subgroup_centres, subgroups, strict=True):
        members = own.group.members(schema, subjects.covariates, subjects.labels)
        if members.sum() >= _FEWEST_FOR_A_CENTRE:
            centre.copy_(columns[fitted.tensor(members)].mean(0))


def _most_knots(panel: Panel, width: int) -> int:
    """Planned visits get their own for as long as that can be solved at all."""
    planned = min(len(knots.planned_times(panel)), _LARGEST_SIZE // width)
    return max(_USUAL_SIZE // width, planned * (planned <= knots.MOST_KNOTS), _FEWEST_KNOTS)


def _seconds(panel: Panel, count: int, size: int) -> float:
    """Of a correction with `count` knots, and `size` coefficients in all."""
    cells = (panel.counts + count).sum() * panel.values.shape[1]
    return float(10 * record_costs(panel).sum() + cells * size / 2e7)


def _own_blocks(inverse: Tensor, features: int) -> list[Tensor]:
    return [rows.chunk(features, 1)[a] for a, rows in enumerate(inverse.chunk(features))]


def _errors(
    regression: Regression, feature: int, coefficients: Tensor, influences: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """One feature's covariance, its degrees of freedom, and the coefficients of the censored share.

    `prior` is what the coefficients' prior adds to the covariance, for values of variance 1.
    """
    completed, hats = regression.completed, regression.hats[:, feature]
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
