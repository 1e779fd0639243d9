"""The likelihood of how records end, averaged over the possible curves, and its maximum."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pfm_lightning.console import tracked
from pfm_lightning.fit.curves.smoothness import Curves, likeliest_variances
from pfm_lightning.fit.work import Report
from pfm_lightning.model.priors import WIDE
from pfm_lightning.model.process.hazard import NODES, Hazard, Outcomes
from pfm_lightning.parallel import added_up

_MOST_STEPS, _TOLERANCE, _MOST_LOST = 30, 0.005, 0.9
# The precisions of a log hazard ratio for one standard deviation, and of a departure from it.
RIDGE, _DEPARTURE = 0.4, 3.0
# Variances: of a log baseline's level and slope, and the most of its second differences.
_LINE, _BENDS, _LEAST_VARIANCE = (400.0, 4.0), 0.3, 1e-6


@dataclass
class Draws:
    """S draws of n `subjects`' centred `curves` [n, S, Q, p], and their `others` [n, 1, Q, c].

    A point is [K, Q + m + E]: each kind's baseline at the nodes, and its coefficients.
    It `keeps` its terms, unless the cohort is so large that they would fill the memory. Its
    subjects count by their `weights` [n].
    """

    hazard: Hazard
    subjects: Tensor
    curves: Tensor
    others: Tensor
    outcomes: Outcomes
    keeps: bool
    weights: Tensor
    _kept: tuple[Tensor, Tensor] | None = None

    def terms(self) -> tuple[Tensor, Tensor]:
        """[n, S, Q, m + E], and the splines' inputs."""
        if self._kept and self._kept[0].shape[-1] == len(self.hazard.coefficients):
            return self._kept
        found = self.hazard.terms(self.curves, self.others)
        self._kept = found if self.keeps else None
        return found

    def weighed(self, point: Tensor, terms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """[n, S] each draw's log-likelihood; and [n, S, Q, K] its gradient and expected events."""
        logs = point[:, :NODES].T + torch.tensordot(terms, point[:, NODES:].T, 1)
        outcomes = self.outcomes
        return outcomes.log_likelihood(logs), outcomes.gradients(logs), outcomes.expected(logs)

    def derivatives(self, point: Tensor) -> tuple[Tensor, ...]:
        """The log-likelihood, each subject's gradient, the information had the curves been seen,
        and what is lost of that."""
        terms = self.terms()[0]
        by_draw, slopes, expected = self.weighed(point, terms)
        value = self.weights @ (by_draw.logsumexp(1) - math.log(by_draw.shape[1]))
        weights = self.weights[:, None] * by_draw.softmax(1)
        each = torch.cat([slopes.mT, slopes.mT @ terms], dim=-1).flatten(2)
        means = (weights[..., None] * each).sum(1)
        lost = (weights[..., None] * each).flatten(0, 1).T @ each.flatten(0, 1)
        lost = lost - means.T / self.weights @ means
        blocks = []
        for count in (expected * weights[..., None, None]).unbind(-1):
            weighted = count[..., None] * terms
            across = weighted.sum((0, 1))
            inner = weighted.flatten(0, 2).T @ terms.flatten(0, 2)
            rows = torch.cat([count.sum((0, 1)).diag(), across], 1), torch.cat([across.T, inner], 1)
            blocks.append(torch.cat(rows))
        return value, means, torch.block_diag(*blocks), lost


class Maximum(NamedTuple):
    """Of the penalised likelihood. `scores` has each subject's gradient, in the draws' order."""

    point: Tensor
    gradient: Tensor
    information: Tensor
    scores: Tensor
    report: Report
    gain: float


def maximise(draws: list[Draws], point: Tensor, active: Tensor, variances: Tensor) -> Maximum:
    """Newton's method on the `active` entries, with a step cut until it gains.

    `variances` [K, Q] are those of the baselines' `_axes`.
    """
    penalty, inside = _penalty(draws[0].hazard, variances), active.flatten()
    trial, values, left, steps = point * active, [-math.inf], math.inf, 0
    while steps < _MOST_STEPS and left > _TOLERANCE:
        found = [each.derivatives(trial) for each in tracked(draws, "Hazards")]
        likelihood, full, lost = added_up((part[0], *part[2:]) for part in found)
        value = float(likelihood - trial.flatten() @ penalty @ trial.flatten() / 2)
        steps += 1
        if not value > values[-1]:
            trial = point + (trial - point) / 3
            continue
        point, values, scores = trial, [*values, value], torch.cat([part[1] for part in found])
        gradient = scores.sum(0) - penalty @ point.flatten()
        information, move = _observed(full, lost, penalty) + penalty, torch.zeros_like(gradient)
        move[inside] = torch.linalg.solve(information[inside][:, inside], gradient[inside])
        left = float(move @ gradient) / 2
        trial = point + move.view_as(point) / move.abs().max().clamp(min=1)
    report = Report(len(scores), left <= _TOLERANCE, steps, values[-1])
    return Maximum(point, gradient, information, scores, report, values[-1] - values[1])


def _baseline(like: Tensor) -> tuple[Tensor, Tensor]:
    """Its level, its slope, and then bends from the smoothest on; and generous variances."""
    steps = torch.eye(NODES).to(like).diff(dim=0)
    bends = steps.diff(dim=0)
    roughness, curves = torch.linalg.eigh(bends.T @ bends + 1e-6 * steps.T @ steps)
    variances = like.new_tensor(_LINE), (_BENDS / roughness[2:] / NODES).clamp(max=WIDE)
    return curves * NODES**0.5, torch.cat(variances)


def _axes(hazard: Hazard) -> Tensor:
    """The columns that a point is made of."""
    terms, kinds = hazard.coefficients.shape
    return torch.block_diag(
        *[_baseline(hazard.nodes)[0], torch.eye(terms).to(hazard.nodes)] * kinds
    )


def _all_variances(hazard: Hazard, baselines: Tensor) -> Tensor:
    others = torch.full_like(hazard.coefficients.T, 1 / _DEPARTURE)
    others[:, : hazard.plain_terms] = 1 / RIDGE
    return torch.cat([baselines, others], dim=1).flatten()


def _penalty(hazard: Hazard, baselines: Tensor) -> Tensor:
    inverse = torch.linalg.inv(_axes(hazard))
    return inverse.T / _all_variances(hazard, baselines) @ inverse


def smoothest(draws: list[Draws], point: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """The maximum under generous variances of the baselines, and the likeliest within those."""
    hazard, inside = draws[0].hazard, active.flatten()
    axes, generous = _axes(hazard), _baseline(point)[1].expand(len(point), -1)
    point, gradient, information, *_ = maximise(draws, point, active, generous)
    linear = (information @ point.flatten() + gradient) * inside
    information = (information - _penalty(hazard, generous)) * inside * inside[:, None]
    places = torch.arange(point.numel(), device=point.device).view_as(point)[:, 2:NODES, None]
    quadratic = (axes.T @ information @ axes)[None], (linear @ axes)[None]
    start = _all_variances(hazard, generous)[None]
    found = likeliest_variances(*quadratic, start, [Curves(places, 1.0)], steps=6).view_as(point)
    return point, found[:, :NODES].clamp(min=_LEAST_VARIANCE).minimum(generous)


def _observed(full: Tensor, lost: Tensor, penalty: Tensor) -> Tensor:
    """`full` less `lost`, kept positive, which far from the maximum it need not be."""
    root = torch.linalg.cholesky(full + penalty)
    half = torch.linalg.solve_triangular(root, lost, upper=False)
    shares, axes = torch.linalg.eigh(torch.linalg.solve_triangular(root, half.T, upper=False))
    return full - (root @ axes * shares.clamp(0, _MOST_LOST)) @ (root @ axes).T
