"""The hazards, by the likelihood of how records end, averaged over the possible curves."""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.console import tracked
from pfm_lightning.data.panel import Panel
from pfm_lightning.model.process.hazard import NODES, Hazard, Outcomes, curve_links, rates
from pfm_lightning.model.process.volatility import Sizes
from pfm_lightning.tasks.batches import class_batches
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.survival import mixed_draws, node_context, node_kernel

_MOST_NUMBERS, _FEWEST_DRAWS, _MOST_DRAWS = 30_000_000, 16, 96
_MOST_STEPS, _TOLERANCE, _MOST_SLOPES = 12, 0.05, 3
# Precisions: of a log hazard ratio for one standard deviation, and of the baseline's steps.
_RIDGE, _STEADY, _BENDS = 0.4, 4.0, (3.0, 30.0, 300.0, 3000.0)
_FEWEST_VALUES, _MOST_LOST = 10, 0.9


class _Draws(NamedTuple):
    """n subjects' `terms` [n, S, Q, m] of the hazard for S draws of their curves."""

    terms: Tensor
    outcomes: Outcomes

    def logs(self, point: Tensor) -> Tensor:
        return point[:, :NODES].T + torch.tensordot(self.terms, point[:, NODES:].T, 1)

    def log_likelihood(self, point: Tensor) -> Tensor:
        return self.outcomes.log_likelihood(self.logs(point)).logsumexp(1).sum()

    def derivatives(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient, the information had the curves been seen, and what is lost of it."""
        logs = self.logs(point)
        weights = self.outcomes.log_likelihood(logs).softmax(1)
        pulls = self.outcomes.gradients(logs)
        each = torch.cat([pulls.mT, pulls.mT @ self.terms], dim=-1).flatten(2)
        means = (weights[..., None] * each).sum(1)
        lost = (weights[..., None] * each).flatten(0, 1).T @ each.flatten(0, 1) - means.T @ means
        blocks = []
        for own in (rates(logs) * self.outcomes.exposures * weights[..., None, None]).unbind(-1):
            weighted = own[..., None] * self.terms
            across = weighted.sum((0, 1))
            inner = weighted.flatten(0, 2).T @ self.terms.flatten(0, 2)
            rows = torch.cat([own.sum((0, 1)).diag(), across], 1), torch.cat([across.T, inner], 1)
            blocks.append(torch.cat(rows))
        return means.sum(0), torch.block_diag(*blocks), lost


@torch.no_grad()
def fit_hazard(fitted: Fitted, panel: Panel, span: tuple[float, float], seed: int) -> None:
    """Every process does the same on the same records, so nothing is exchanged."""
    hazard, kinds = fitted.model.hazard, len(fitted.schema.kinds)
    features, fresh = panel.values.shape[1], not hazard.known
    terms = 2 * features + fitted.schema.covariate_width + fitted.classes - 1
    affordable = _MOST_NUMBERS // (NODES * terms)
    chosen = np.random.default_rng(seed).permutation(len(panel))[: affordable // _FEWEST_DRAWS]
    panel = panel.select(np.sort(chosen))
    _place(fitted, span)
    if fresh:
        hazard.baseline, hazard.coefficients = (
            hazard.nodes.new_zeros(k, kinds) for k in (NODES, terms)
        )
    draws = list(_draws(fitted, panel, min(affordable // len(panel), _MOST_DRAWS) // 2 * 2))
    events = torch.stack([each.outcomes.events.sum((0, 1, 2)) for each in draws]).sum(0)
    if fresh:
        hazard.baseline += (
            (events + 0.5) / sum(each.outcomes.exposures.sum() + 1e-9 for each in draws)
        ).log()
    point = torch.cat([hazard.baseline, hazard.coefficients]).T.contiguous()
    active = torch.ones_like(point, dtype=torch.bool)
    active[:, NODES + features : NODES + 2 * features] = False
    # A slope must pass the Bayesian information criterion, and the more so the more there are.
    price = (
        (events.clamp(min=50).log() + 2 * math.log(features))[:, None].expand_as(point).flatten()
    )
    for turn in range(_MOST_SLOPES + 1):
        point, gradient, information = _maximise(draws, point * active, active.flatten())
        inside = active.flatten()
        covariance = torch.linalg.inv(information[inside][:, inside])
        left = information.diagonal() - (
            information[:, inside] @ covariance * information[:, inside]
        ).sum(1)
        gains = torch.where(inside, -1, gradient**2 / left.clamp(min=_RIDGE) - price)
        if turn == _MOST_SLOPES or gains.max() <= 0:
            break
        active.view(-1)[gains.argmax()] = True
    whole = torch.zeros_like(information)
    whole[inside[:, None] & inside] = covariance.flatten()
    blocks = whole.view(*point.shape, *point.shape).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    hazard.baseline, hazard.coefficients = point.T[:NODES].clone(), point.T[NODES:].clone()
    hazard.covariance = blocks[:, NODES:, NODES:].clone()
    hazard.units = fitted.tensor(_units(fitted, panel)) / hazard.spreads[0, :, None]


def _identity(hazard: Hazard) -> Tensor:
    """Weights that pick out each feature's curve at each node."""
    return torch.eye(hazard.centre.numel()).to(hazard.centre).view(*hazard.centre.shape, -1)


def _place(fitted: Fitted, span: tuple[float, float]) -> None:
    """Lay out the nodes, and standardise the curves as the process now has them."""
    hazard, process = fitted.model.hazard, fitted.model.process
    hazard.nodes = fitted.tensor(np.linspace(span[0], max(span[1], span[0] + 1e-6), NODES))
    hazard.centre = process.kernel.basis(hazard.nodes) @ process.trend[0]
    nodes = node_kernel(fitted, int(fitted.frequencies.argmax()), Sizes())
    joint = curve_links(nodes, _identity(hazard), nodes)[0].unflatten(2, hazard.centre.shape)
    own = joint.diagonal(dim1=1, dim2=3)
    variances = own.diagonal().mean(1), own.diff(dim=0).diff(dim=1).diagonal().mean(1)
    # Where subjects hardly differ, a hazard ratio for what little there is would be all noise.
    floor = 0.01 * nodes.marginal()[0].diagonal(dim1=1, dim2=2).mean(0)
    hazard.spreads = torch.stack([variances[0] + floor, variances[1] + floor / NODES**2]).sqrt()


def _draws(fitted: Fitted, panel: Panel, count: int) -> Iterator[_Draws]:
    hazard, outcomes = fitted.model.hazard, cast(Floats, panel.outcomes)
    weights = _identity(hazard)
    draws = max(count, weights.shape[-1] ** 2 // 100)
    for label, batch in class_batches(panel, fitted.classes, draws):
        context = node_context(fitted, panel, batch.subjects, label)
        mean = fitted.model.process.mean(context).view(-1, 1, *hazard.centre.shape)
        drawn = mixed_draws(fitted, batch.records(fitted, label)[0], weights, count)
        curves = hazard.standardised(mean - hazard.centre + drawn.unflatten(2, mean.shape[2:]))
        others = torch.cat([context.covariates, context.contrasts], 1).unflatten(0, (-1, 1, NODES))
        terms = torch.cat([curves, others.expand(-1, count, -1, -1)], dim=-1)
        yield _Draws(terms, hazard.outcomes(fitted.tensor(outcomes[batch.subjects])))


def _penalty(point: Tensor, bend: float) -> Tensor:
    steps = torch.eye(NODES).to(point).diff(dim=0)
    bends = steps.diff(dim=0)
    smooth = _STEADY * steps.T @ steps + bend * bends.T @ bends + 1e-4 * torch.eye(NODES).to(point)
    block = torch.block_diag(smooth, _RIDGE * torch.eye(point.shape[1] - NODES).to(point))
    return torch.block_diag(*[block] * len(point))


def _maximise(draws: list[_Draws], point: Tensor, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Newton's method on the `active` entries; the point, its gradient and its information."""

    def objective(trial: Tensor, penalty: Tensor) -> Tensor:
        found = torch.stack([each.log_likelihood(trial) for each in draws]).sum()
        return found - trial.flatten() @ penalty @ trial.flatten() / 2

    for _ in tracked(range(_MOST_STEPS), "Hazards"):
        parts = zip(*(each.derivatives(point) for each in draws), strict=True)
        score, full, lost = (torch.stack(part).sum(0) for part in parts)
        observed = _observed(full, lost, _penalty(point, _BENDS[0]))
        penalty = _likeliest_penalty(point, score, observed, active)
        gradient, information = score - penalty @ point.flatten(), observed + penalty
        move = torch.zeros_like(score)
        move[active] = torch.linalg.solve(information[active][:, active], gradient[active])
        if move @ gradient < _TOLERANCE:
            break
        here, move = objective(point, penalty), move.view_as(point) / move.abs().max().clamp(min=1)
        trials = (point + move / 3**cuts for cuts in range(4))
        if (better := next((t for t in trials if objective(t, penalty) > here), None)) is None:
            break
        point = better
    return point, gradient, information


def _observed(full: Tensor, lost: Tensor, penalty: Tensor) -> Tensor:
    """`full` less `lost`, kept positive, which far from the maximum it need not be."""
    root = torch.linalg.cholesky(full + penalty)
    half = torch.linalg.solve_triangular(root, lost, upper=False)
    shares, axes = torch.linalg.eigh(torch.linalg.solve_triangular(root, half.T, upper=False))
    return full - (root @ axes * shares.clamp(0, _MOST_LOST)) @ (root @ axes).T


def _likeliest_penalty(point: Tensor, score: Tensor, information: Tensor, active: Tensor) -> Tensor:
    """The smoothness of the baselines with the most evidence, on the quadratic at `point`."""
    pull, inner = (information @ point.flatten() + score)[active], information[active][:, active]

    def evidence(penalty: Tensor) -> float:
        own = penalty[active][:, active]
        return float(
            pull @ torch.linalg.solve(inner + own, pull) + own.logdet() - (inner + own).logdet()
        )

    return max((_penalty(point, bend) for bend in _BENDS), key=evidence)


def _units(fitted: Fitted, panel: Panel) -> Floats:
    """[K, p, 2] the slope of the model's scale on each feature, or on its logarithm to base 2.

    The scale bends, so it is taken where it matters: at the last values of those with the event.
    """
    kinds = cast(Floats, panel.outcomes)[:, 2]
    found = np.zeros((len(fitted.schema.kinds), panel.values.shape[1], 2))
    latent = fitted.observation.encode(panel.exact, 0.5)[0].cpu().numpy()
    for a, domain in enumerate(fitted.schema.domains):
        seen = np.flatnonzero(~np.isnan(panel.exact[:, a]))
        if domain.graded or not len(seen) or not np.ptp(values := panel.exact[:, a][seen]):
            continue
        scales = [values, np.log2(values)] if values.min() > 0 else [values]
        fits = [
            np.corrcoef(scale, latent[seen, a])[0, 1] - 0.02 * k for k, scale in enumerate(scales)
        ]
        best, last = int(np.argmax(fits)), np.diff(panel.owners[seen], append=-1) != 0
        for kind, own in enumerate(found, start=1):
            used = last & (kinds[panel.owners[seen]] == kind)
            used |= len(np.unique(values[used])) < _FEWEST_VALUES
            own[a, best] = np.polyfit(scales[best][used], latent[seen, a][used], 1)[0]
    return found
