"""What each cell says of a change in its mean or spread, and score tests made of that.

These are derivatives of the likelihood of whole records. Unlike plain residuals, they have mean
zero also when subjects leave because of values already seen.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.terms.interface import Target
from pfm_lightning.tasks.batches import Cap, some_subjects
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.posterior import Posterior, each_posterior

_TESTED = Cap(400, 4000, values=250_000)
# A column of which others leave less than this share is theirs.
_NOTHING_LEFT = 1e-3
_NUMBERS_AT_ONCE = 4_000_000


class CellScores(NamedTuple):
    """At the N visits of `panel`, with zero in the empty cells.

    Attributes:
        by_target: [N, p] the derivatives by each linear predictor.
        precision: [N, p] that of each cell, given all others.
        spread: [N, p] the standard deviation of each cell, given none.
    """

    panel: Panel
    context: Context
    by_target: dict[Target, Tensor]
    precision: Tensor
    spread: Tensor


def tested_subjects(panel: Panel) -> Ints:
    """All, or of a large cohort enough to find what matters."""
    return some_subjects(panel, _TESTED)


@torch.no_grad()
def cell_scores(fitted: Fitted, panel: Panel) -> CellScores:
    """Under the Gaussian process, for subjects whose classes are known."""
    found = fitted.tensor(np.zeros((5, *panel.values.shape)))

    def score(posterior: Posterior) -> None:
        batch, records = posterior.batch, posterior.records
        residuals, space, solver = posterior.gaussian
        solved = solver.weights(torch.cat([residuals, space.factors], -1))
        precision = solver.diagonal()
        weights, site_var = solved[..., 0], 0 if records.site_var is None else records.site_var
        whole = (residuals[..., 0] - site_var * weights) * weights - 1 + site_var * precision
        effects = (space.factors * weights[..., None]).sum((1, 2), keepdim=True)
        between = (space.factors * (effects * weights[..., None] - solved[..., 1:])).sum(-1)
        each = torch.stack([weights, whole, whole - between, precision, space.variances().sqrt()])
        each = torch.where(fitted.tensor(records.seen), each, 0).nan_to_num(0, 0, 0)
        found[:, fitted.tensor(batch.visits[batch.present])] = each[:, fitted.tensor(batch.present)]

    list(each_posterior(fitted, panel, score, "Residuals", fitted.model.architecture.process_rank))
    by_target: dict[Target, Tensor] = {
        "mean": found[0],
        "log_spread": found[1],
        "log_scale": found[2],
    }
    return CellScores(panel, fitted.context_of(panel), by_target, found[3], found[4])


def beyond(columns: Tensor, known: Tensor, weights: Tensor | None = None) -> Tensor:
    """[N, C] what `known` [N, ·] leaves of `columns`, with rows that count by `weights` [N]."""
    root = torch.ones_like(columns[:, :1]) if weights is None else weights.sqrt()[:, None]
    gram = (root * known).T @ (root * known)
    gram = gram + 1e-9 * (gram.diagonal() + 1).diag()
    left = columns - known @ torch.linalg.solve(gram, (root**2 * known).T @ columns)
    shares = (root * left).square().sum(0) / (root * columns).square().sum(0).clamp(min=1e-300)
    return left * (shares > _NOTHING_LEFT)


def summed(values: Tensor, groups: Tensor) -> Tensor:
    """[G, ...] the sums of `values` [N, ...] by `groups` [N], which count from 0."""
    return values.new_zeros(int(groups.max()) + 1, *values.shape[1:]).index_add_(0, groups, values)


def typical_size(design: Tensor) -> Tensor:
    """[C] that of each column's entries, where it has any."""
    return (design.pow(4).sum(0) / design.square().sum(0).clamp(min=1e-150)).sqrt()


def score_tests(design: Tensor, scores: Tensor, owners: Tensor, units: Tensor) -> Tensor:
    """[C, p] z for adding each column of `design` [N, C] to each predictor with `scores` [N, p].

    The variance is the data's own: between the subjects who are the rows' `owners`, or between
    those subjects' `units` if that is larger.
    """
    found = []
    for part in design.split(max(_NUMBERS_AT_ONCE // scores.numel(), 1), dim=1):
        each = summed(part[:, :, None] * scores[:, None], owners)
        between = summed(each - each.mean(0), units[: len(each)]).square().sum(0)
        # About one more subject's worth, so that scores that all but vanish prove nothing.
        variance = each.square().sum(0).maximum(between) + typical_size(part)[:, None] ** 2
        found.append(each.sum(0) / variance.sqrt().clamp(min=1e-150))
    return torch.cat(found)
