"""A correction's covariance and degrees of freedom, from its regression."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.data.covariates import columns_of
from pfm_lightning.inference.regression import Regression
from pfm_lightning.inference.sandwich import Knot, surprise_of
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.correction import RIDGE, Correction
from pfm_lightning.model.process.scores import root
from pfm_lightning.tasks.fitted import Fitted

# In all, and times the units and the knots.
_MOST_DIRECTIONS, _MOST_SHARES = 400, 20_000_000


class Errors(NamedTuple):
    """Of one feature's D coefficients."""

    influences: Tensor  # [units, D]
    further: Tensor  # [D, D] the covariance that those do not show


def near_knots(regression: Regression, feature: int) -> Iterator[tuple[int, Tensor, Knot]]:
    """Each knot's place, the visits with a value near it, and their least squares."""
    panel, tensor = regression.completed.panel, regression.completed.fitted.tensor
    hats = regression.correction.hats(tensor(panel.times), slice(feature, feature + 1))[:, 0]
    measured, instruments = ~np.isnan(panel.values[:, feature]), regression.instruments(feature)
    rows = tensor(regression.units), tensor(panel.subject_weights[panel.owners])
    for k, weights in enumerate(hats.T):
        if (near := (weights > 0) & tensor(measured)).any():
            weighted = weights[near, None] * instruments[near]
            yield k, near, Knot(regression.columns[near], weighted, *(x[near] for x in rows))


def errors_of(regression: Regression, feature: int, influences: Tensor, prior: Tensor) -> Errors:
    """From the units' plain `influences`. This also sets the feature's `censored` share.

    `prior` is what the coefficients' prior adds to the covariance, for values of variance 1.
    """
    completed, correction = regression.completed, regression.correction
    panel, tensor, coefficients = completed.panel, completed.fitted.tensor, correction.coefficients
    hats = correction.hats(completed.context.times, slice(feature, feature + 1))[:, 0]
    corrected = (hats * (regression.columns @ coefficients[feature].T)).sum(1).cpu().numpy()
    exact, values = ~completed.unknown[:, feature], panel.values[:, feature]
    residuals, variance, surprise = (completed.residuals[:, feature] - corrected) * exact, 0.0, 0.0
    if exact.any():
        variance = float(np.mean(residuals[exact] ** 2))
        surprise = surprise_of(values[exact], residuals[exact], int(hats.any(0).sum()))
    count, width = coefficients.shape[1:]
    influences = influences.unflatten(1, (count, width)).clone()
    unseen, sides = prior.new_zeros(count, width, width), tensor(1.0 * panel.sides[:, feature])
    for k, near, knot in near_knots(regression, feature):
        influences[:, k] = knot.unshrunk(influences[:, k])
        unseen[k] = knot.unseen(tensor(residuals)[near] ** 2, variance, surprise)
        correction.censored[feature, k] = knot.coefficients(sides[near])
    spread = float(np.ma.masked_invalid(values).var() or 0)
    return Errors(influences.flatten(1), torch.block_diag(*unseen) + spread * prior)


def set_errors(regression: Regression, errors: list[Errors]) -> None:
    """The correction's `root`, and all that its degrees of freedom follow from."""
    correction, panel = regression.correction, regression.completed.panel
    covariances = torch.stack(
        [each.influences.T @ each.influences + each.further for each in errors]
    )
    if not (correction.coefficients.isfinite().all() and covariances.isfinite().all()):
        raise torch.linalg.LinAlgError("the correction is not finite")
    correction.root, (features, count) = root(covariances), correction.knots.shape
    units = int(regression.units.max()) + 1
    most = int(np.clip(_MOST_SHARES // (units * count), 1, _MOST_DIRECTIONS))
    asked = correction.directions = _directions(regression.completed.fitted, correction)[:most]
    correction.overlaps = asked.new_zeros(features, len(asked), count, count)
    correction.unknown = asked.new_zeros(features, count, *[asked.shape[1]] * 2)
    correction.visits = asked.new_zeros(features, count)
    for a in range(panel.values.shape[1]):
        shares = asked.new_zeros(len(asked), count, units)
        hats = correction.hats(regression.context.times, slice(a, a + 1))[:, 0]
        for k, near, knot in near_knots(regression, a):
            found = knot.shares(asked).T
            shares[:, k, : found.shape[1]] = found.nan_to_num()
            correction.unknown[a, k] = RIDGE * knot.inverse
            correction.visits[a, k] = hats[near, k] @ knot.sampling
        correction.overlaps[a] = shares @ shares.mT
    correction.visits /= correction.visits.sum(1, keepdim=True).clamp(min=1e-300)


def _directions(fitted: Fitted, correction: Correction) -> Tensor:
    """[J, C] the mean, each level's mean and their differences, and the same within subgroups."""
    schema, process, contrasts = fitted.schema, fitted.model.process, fitted.model.contrasts
    width, varying = schema.covariate_width, schema.varying * (correction.averages < 2)
    settings = [torch.nn.functional.pad(contrasts, (width, 0))]
    for covariate, place in columns_of(schema.covariates + varying):
        values = covariate.common_values
        encoded = np.zeros((len(values) if len(covariate.few_values) else 2, settings[0].shape[1]))
        if len(covariate.few_values):
            encoded[:, place] = covariate.encode(values) @ covariate.pooling
        else:
            encoded[:, place.start] = -1, 1
        settings.append(fitted.tensor(encoded))
    settings, pairs = [rows for rows in settings if len(rows) > 1], correction.pairs(process)
    sets = [contrasts.new_zeros(1, width + contrasts.shape[1]), *settings]
    for first, second in product(settings, repeat=2):
        places = (rows.any(0).nonzero()[:, 0].tolist() for rows in (first, second))
        if any((min(pair), max(pair)) in pairs for pair in product(*places)):
            sets += [first + row for row in second]
    found = []
    for rows in sets:
        # Such a subject's time of entry is unknown, and so counts as the usual one.
        nothing = rows.new_full((len(rows), 1), torch.nan)
        context = Context(nothing[:, 0], rows[:, :width], rows[:, width:], None, nothing)
        means = correction.columns(process, context)
        found.append([*means, *(one - other for one, other in combinations(means, 2))])
    # If there are too many, those of a covariate with many levels are the ones to go.
    return torch.stack([row for rows in sorted(found, key=len) for row in rows])
