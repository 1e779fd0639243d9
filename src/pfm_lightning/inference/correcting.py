"""The estimate of a model's `Correction`, from its training records."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.inference import knots
from pfm_lightning.inference.completed import Completed
from pfm_lightning.inference.regression import RIDGE, Regression
from pfm_lightning.inference.sandwich import Knot, surprise_of
from pfm_lightning.model.process.scores import root
from pfm_lightning.model.terms.interactions import Interactions
from pfm_lightning.tasks.completion import merge
from pfm_lightning.tasks.costs import record_costs
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.residuals import beyond, summed

_USUAL_SIZE, _LARGEST_SIZE, _FEWEST_KNOTS = 400, 3000, 2
# Roughly the seconds of it all.
_MOST_SECONDS, _FEWEST_SUBJECTS = 20.0, 1000
_SUBJECTS_A_PRODUCT, _MOST_PRODUCTS, _FEWEST_IN_A_SUBGROUP = 40, 12, 10


@torch.no_grad()
def correct(fitted: Fitted, panel: Panel, left_out: Floats) -> int:
    """Set the correction, and say on how many subjects it rests: none if it is too large.

    `left_out` [N, p] has the values that were taken for errors, and is empty elsewhere.
    """
    model, features = fitted.subject_model, panel.values.shape[1]
    # One visit each, with the time-varying covariates at their usual start.
    correction, subjects = model.correction, panel.all_at(np.zeros(1))
    correction.products = _subgroups(fitted, subjects)
    columns = correction.columns(model.process, fitted.context_of(subjects))
    width = features * columns.shape[1]
    if _FEWEST_KNOTS * width > _LARGEST_SIZE:
        return 0
    placed = knots.place_knots(panel, columns.shape[1], _most_knots(panel, width))
    chosen = _affordable(panel, len(placed.times), width)
    panel, left_out = panel.select(chosen), left_out[panel.visits_of(chosen)]
    correction.knots = fitted.tensor(knots.by_feature(placed.times, panel, columns.shape[1]))

    missed = knots.missed_visits(panel, placed)
    whole = merge(panel, missed, reuse_visits=True)[0]
    completed = Completed(fitted, replace(whole, clusters=None))
    wrong = merge(replace(panel, values=left_out), missed, reuse_visits=True)[0].values
    regression = Regression(completed, panel.units[whole.owners])
    inverse, found = regression.solve(
        np.nan_to_num(wrong - completed.expected.mean - completed.residuals)
    )
    influences = regression.scores(found[..., 0]) @ inverse.T
    parts = [
        _errors(regression, a, found[a, ..., 0], own, (rows @ rows.T) * RIDGE)
        for a, (own, rows) in enumerate(
            zip(influences.chunk(features, 1), _own_blocks(inverse, features), strict=True)
        )
    ]
    errors, freedom, censored = (torch.stack(part) for part in zip(*parts, strict=True))
    if not (found.isfinite().all() and errors.isfinite().all()):
        raise torch.linalg.LinAlgError("the correction is not finite")
    correction.root, correction.freedom, correction.censored = root(errors), freedom, censored
    correction.coefficients, correction.response = found[..., 0].clone(), found[..., 2:].clone()
    correction.spread = fitted.tensor(np.ma.masked_invalid(panel.values).std(0).filled(0))
    correction.left_out = _rounded(found[..., 1])
    correction.centre, units = columns.mean(0), fitted.tensor(subjects.units)
    sums = summed(columns - correction.centre, units) / len(columns)
    correction.centre_root = root(sums.T @ sums * len(sums) / (len(sums) - 1))
    correction.subjects = columns.new_tensor([len(panel)])
    return len(panel)


def _most_knots(panel: Panel, width: int) -> int:
    """Planned visits get their own for as long as that can be solved at all."""
    planned = min(len(knots.planned_times(panel)), _LARGEST_SIZE // width)
    return max(_USUAL_SIZE // width, planned * (planned <= knots.MOST_KNOTS), _FEWEST_KNOTS)


def _affordable(panel: Panel, count: int, width: int) -> np.ndarray:
    """All subjects, or of very many a random part."""
    cells = (panel.counts + count).sum() * panel.values.shape[1]
    seconds = 10 * record_costs(panel).sum() + cells * count * width / 2e7
    most = max(int(len(panel) * _MOST_SECONDS / seconds), _FEWEST_SUBJECTS)
    return np.sort(np.random.default_rng(0).permutation(len(panel))[:most])


def _subgroups(fitted: Fitted, subjects: Panel) -> Tensor:
    """Recipes for the products of all discrete covariates, if there is room for them.

    An effect then has its own estimate in each subgroup, even if they hardly differ.
    """
    model, context = fitted.subject_model, fitted.context_of(subjects)
    model.correction.products = context.times[:0]
    known, found = model.correction.columns(model.process, context), [context.times[:0]]
    discrete = [source for source in fitted.sources if not source.numeric]
    for sources, recipes in Interactions.candidates(discrete, context.inputs):
        levels = [
            context.inputs[:, own.columns].unique(dim=0, return_inverse=True)[1] for own in sources
        ]
        sizes = [int(own.max()) + 1 for own in levels]
        counts = (levels[0] * sizes[1] + levels[1]).bincount(minlength=sizes[0] * sizes[1])
        new = beyond(Interactions.columns_of(recipes, context.inputs), known).any()
        if new and counts.min() >= _FEWEST_IN_A_SUBGROUP:
            found.append(recipes)
    room = min(len(subjects) // _SUBJECTS_A_PRODUCT, _MOST_PRODUCTS)
    return torch.cat(found) if sum(map(len, found)) <= room else found[0]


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


def _rounded(values: Tensor) -> Tensor:
    """To five bits, so that a single wrong cell does not give away its subject's covariates."""
    mantissas, exponents = torch.frexp(values)
    return torch.ldexp((32 * mantissas).round() / 32, exponents)
