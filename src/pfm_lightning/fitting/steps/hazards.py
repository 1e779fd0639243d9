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
from pfm_lightning.fitting.evidence import Curves, likeliest_variances
from pfm_lightning.fitting.steps.interface import Report, Work
from pfm_lightning.model.priors import WIDE
from pfm_lightning.model.process.hazard import NODES, Hazard, Outcomes, curve_links, rates
from pfm_lightning.model.process.volatility import Sizes
from pfm_lightning.parallel import added_up
from pfm_lightning.tasks.batches import class_batches
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.survival import mixed_draws, node_context, node_kernel

_MOST_NUMBERS, _FEWEST_DRAWS, _MOST_DRAWS = 10_000_000, 16, 64
_MOST_STEPS, _TOLERANCE, _MOST_SLOPES = 30, 0.005, 3
# The precision of a log hazard ratio for one standard deviation.
_RIDGE = 0.4
# Variances: of a log baseline's level and slope, and the most of its second differences.
_LINE, _BENDS, _LEAST_VARIANCE = (400.0, 4.0), 0.3, 1e-6
_FEWEST_VALUES, _MOST_LOST = 10, 0.9


class _Draws(NamedTuple):
    """S draws of n subjects' centred `curves` [n, S, Q, p], and their `others` [n, 1, Q, c].

    A point is [K, Q + m]: each kind's baseline at the nodes, and its coefficients.
    """

    hazard: Hazard
    curves: Tensor
    others: Tensor
    outcomes: Outcomes

    def derivatives(self, point: Tensor) -> tuple[Tensor, ...]:
        """The log-likelihood, its gradient, the information had the curves been seen, and what is
        lost of that."""
        # [n, S, Q, m], which for all subjects at once would fill the memory.
        others = self.others.expand(-1, self.curves.shape[1], -1, -1)
        terms = torch.cat([self.hazard.standardised(self.curves), others], dim=-1)
        logs = point[:, :NODES].T + torch.tensordot(terms, point[:, NODES:].T, 1)
        by_draw = self.outcomes.log_likelihood(logs)
        value, weights = (
            (by_draw.logsumexp(1) - math.log(by_draw.shape[1])).sum(),
            by_draw.softmax(1),
        )
        slopes = self.outcomes.gradients(logs)
        each = torch.cat([slopes.mT, slopes.mT @ terms], dim=-1).flatten(2)
        means = (weights[..., None] * each).sum(1)
        lost = (weights[..., None] * each).flatten(0, 1).T @ each.flatten(0, 1) - means.T @ means
        blocks = []
        for own in (rates(logs) * self.outcomes.exposures * weights[..., None, None]).unbind(-1):
            weighted = own[..., None] * terms
            across = weighted.sum((0, 1))
            inner = weighted.flatten(0, 2).T @ terms.flatten(0, 2)
            rows = torch.cat([own.sum((0, 1)).diag(), across], 1), torch.cat([across.T, inner], 1)
            blocks.append(torch.cat(rows))
        return value, means.sum(0), torch.block_diag(*blocks), lost


def hazards(work: Work) -> Report:
    """Once more, now that the variance groups are known."""
    return fit_hazards(work, choose=True)[0]


@torch.no_grad()
def fit_hazards(work: Work, choose: bool) -> tuple[Report, float]:
    """On all subjects: the report, and what was gained.

    To `choose` is to decide anew how smooth the baselines are, and which slopes enter. Every
    process does the same on the same records, so nothing is exchanged.
    """
    fitted, panel, variances = work.fitted, work.panel, work.member.variances
    hazard, kinds = fitted.subject_model.hazard, len(fitted.schema.kinds)
    features, fresh = panel.values.shape[1], not hazard.known
    terms = 2 * features + fitted.schema.covariate_width + fitted.classes - 1
    _place(fitted, cast(Floats, work.fit.cohort.panel.outcomes))
    if fresh:
        hazard.baseline, hazard.coefficients = (
            hazard.nodes.new_zeros(k, kinds) for k in (NODES, terms)
        )
    count = np.clip(_MOST_NUMBERS // (NODES * features * len(panel)), _FEWEST_DRAWS, _MOST_DRAWS)
    draws = list(_draws(fitted, panel, int(count) // 2 * 2))
    events = torch.stack([each.outcomes.events.sum((0, 1, 2)) for each in draws]).sum(0)
    if fresh:
        hazard.baseline += (
            (events + 0.5) / sum(each.outcomes.exposures.sum() + 1e-9 for each in draws)
        ).log()
    point = torch.cat([hazard.baseline, hazard.coefficients]).T.contiguous()
    active = torch.ones_like(point, dtype=torch.bool)
    slopes = slice(NODES + features, NODES + 2 * features)
    active[:, slopes] = False if choose else point[:, slopes] != 0
    # A slope must pass the Bayesian information criterion, and the more so the more there are.
    price = (
        (events.clamp(min=50).log() + 2 * math.log(features))[:, None].expand_as(point).flatten()
    )
    if choose:
        generous = _prior(point)[1]
        point, gradient, information, *_ = _maximise(draws, point, active, generous)
        variances["baseline"] = _likeliest_variances(point, gradient, information, active.flatten())
    gained = 0.0
    for turn in range(_MOST_SLOPES + 1):
        inside = active.flatten()
        point, gradient, information, report, gain = _maximise(
            draws, point, active, variances["baseline"]
        )
        gained += gain
        covariance = torch.linalg.inv(information[inside][:, inside])
        left = information.diagonal() - (
            information[:, inside] @ covariance * information[:, inside]
        ).sum(1)
        gains = torch.where(inside, -1, gradient**2 / left.clamp(min=_RIDGE) - price)
        if turn == _MOST_SLOPES or not choose or gains.max() <= 0:
            break
        active.view(-1)[gains.argmax()] = True
    whole = torch.zeros_like(information)
    whole[inside[:, None] & inside] = covariance.flatten()
    blocks = whole.view(*point.shape, *point.shape).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    hazard.baseline, hazard.coefficients = point.T[:NODES].clone(), point.T[NODES:].clone()
    hazard.covariance = blocks[:, NODES:, NODES:].clone()
    hazard.units = fitted.tensor(_units(fitted, panel)) / hazard.spreads[0, :, None]
    return report, gained


def _identity(hazard: Hazard) -> Tensor:
    """Weights that pick out each feature's curve at each node."""
    return torch.eye(hazard.centre.numel()).to(hazard.centre).view(*hazard.centre.shape, -1)


def _place(fitted: Fitted, outcomes: Floats) -> None:
    """Lay out the nodes, and standardise the curves as the process now has them."""
    hazard, process = fitted.subject_model.hazard, fitted.model.process
    first, last = outcomes[:, 0].min(), outcomes[:, 1].max()
    hazard.nodes = fitted.tensor(np.linspace(first, max(last, first + 1e-6), NODES))
    hazard.centre = process.kernel.basis(hazard.nodes) @ process.trend[0]
    nodes = node_kernel(fitted, int(fitted.frequencies.argmax()), Sizes())
    joint = curve_links(nodes, _identity(hazard), nodes)[0].unflatten(2, hazard.centre.shape)
    own = joint.diagonal(dim1=1, dim2=3)
    variances = own.diagonal().mean(1), own.diff(dim=0).diff(dim=1).diagonal().mean(1)
    # Where subjects hardly differ, a hazard ratio for what little there is would be all noise.
    floor = 0.01 * nodes.marginal()[0].diagonal(dim1=1, dim2=2).mean(0)
    hazard.spreads = torch.stack([variances[0] + floor, variances[1] + floor / NODES**2]).sqrt()


def _draws(fitted: Fitted, panel: Panel, count: int) -> Iterator[_Draws]:
    hazard, outcomes = fitted.subject_model.hazard, cast(Floats, panel.outcomes)
    weights = _identity(hazard)
    draws = max(count, weights.shape[-1] ** 2 // 100)
    for label, batch in class_batches(panel, fitted.classes, draws):
        context = node_context(fitted, panel, batch.subjects, label)
        mean = fitted.model.process.mean(context).view(-1, 1, *hazard.centre.shape)
        drawn = mixed_draws(fitted, batch.records(fitted, label)[0], weights, count)
        curves = mean - hazard.centre + drawn.unflatten(2, mean.shape[2:])
        others = torch.cat([context.covariates, context.contrasts], 1).unflatten(0, (-1, 1, NODES))
        yield _Draws(
            hazard, curves, others, hazard.outcomes(fitted.tensor(outcomes[batch.subjects]))
        )


class _Maximum(NamedTuple):
    """Of the penalised likelihood."""

    point: Tensor
    gradient: Tensor
    information: Tensor
    report: Report
    gain: float


def _maximise(draws: list[_Draws], point: Tensor, active: Tensor, variances: Tensor) -> _Maximum:
    """Newton's method on the `active` entries, with a step cut until it gains."""
    penalty, inside = _penalty(point, variances), active.flatten()
    trial, values, left, steps = point * active, [-math.inf], math.inf, 0
    while steps < _MOST_STEPS and left > _TOLERANCE:
        likelihood, score, full, lost = added_up(
            each.derivatives(trial) for each in tracked(draws, "Hazards")
        )
        value, steps = (
            float(likelihood - trial.flatten() @ penalty @ trial.flatten() / 2),
            steps + 1,
        )
        if not value > values[-1]:
            trial = point + (trial - point) / 3
            continue
        point, values = trial, [*values, value]
        gradient, information = (
            score - penalty @ point.flatten(),
            _observed(full, lost, penalty) + penalty,
        )
        move = torch.zeros_like(score)
        move[inside] = torch.linalg.solve(information[inside][:, inside], gradient[inside])
        left, trial = (
            float(move @ gradient) / 2,
            point + move.view_as(point) / move.abs().max().clamp(min=1),
        )
    report = Report(sum(len(each.curves) for each in draws), left <= _TOLERANCE, steps, values[-1])
    return _Maximum(point, gradient, information, report, values[-1] - values[1])


def _prior(point: Tensor) -> tuple[Tensor, Tensor]:
    """Columns that a point is made of, and generous variances of their coefficients.

    A baseline's are its level, its slope, and then bends from the smoothest on.
    """
    steps = torch.eye(NODES).to(point).diff(dim=0)
    roughness, curves = torch.linalg.eigh(
        steps.diff(dim=0).T @ steps.diff(dim=0) + 1e-6 * steps.T @ steps
    )
    others = point.new_ones(point.shape[1] - NODES)
    baseline = torch.cat(
        [point.new_tensor(_LINE), (_BENDS / roughness[2:] / NODES).clamp(max=WIDE)]
    )
    axes = torch.block_diag(*[curves * NODES**0.5, others.diag()] * len(point))
    return axes, torch.cat([baseline, others / _RIDGE]).repeat(len(point))


def _penalty(point: Tensor, variances: Tensor) -> Tensor:
    inverse = torch.linalg.inv(_prior(point)[0])
    return inverse.T / variances @ inverse


def _likeliest_variances(
    point: Tensor, gradient: Tensor, information: Tensor, active: Tensor
) -> Tensor:
    """From the `gradient` and `information` under the generous ones, which they never exceed."""
    axes, generous = _prior(point)
    linear = (information @ point.flatten() + gradient) * active
    information = (information - _penalty(point, generous)) * active * active[:, None]
    places = torch.arange(point.numel(), device=point.device).view_as(point)[:, 2:NODES, None]
    quadratic = (axes.T @ information @ axes)[None], (linear @ axes)[None]
    found = likeliest_variances(*quadratic, generous[None], [Curves(places, 1.0)], steps=6)[0]
    return found.clamp(min=_LEAST_VARIANCE).minimum(generous)


def _observed(full: Tensor, lost: Tensor, penalty: Tensor) -> Tensor:
    """`full` less `lost`, kept positive, which far from the maximum it need not be."""
    root = torch.linalg.cholesky(full + penalty)
    half = torch.linalg.solve_triangular(root, lost, upper=False)
    shares, axes = torch.linalg.eigh(torch.linalg.solve_triangular(root, half.T, upper=False))
    return full - (root @ axes * shares.clamp(0, _MOST_LOST)) @ (root @ axes).T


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
