"""The step that fits the hazards, given the Gaussian process."""

import math
from collections.abc import Iterator
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.occasions import early_peak, find_occasions
from pfm_lightning.data.panel import Panel
from pfm_lightning.fit.events.departures import best_departure, courses_over, depart
from pfm_lightning.fit.events.likelihood import RIDGE, Draws, Maximum, maximise, smoothest
from pfm_lightning.fit.work import Report, Work
from pfm_lightning.model.process.hazard import NODES
from pfm_lightning.model.process.scores import curve_links, root
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.tasks.batches import class_batches
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.posterior import Posterior
from pfm_lightning.tasks.residuals import summed

_MOST_NUMBERS, _FEWEST_DRAWS, _MOST_DRAWS = 2_000_000, 16, 32
_MOST_SLOPES, _MOST_DEPARTURES, _FEWEST_VALUES = 3, 3, 10
_LEAST_DESIGN_EFFECT = 0.7


def hazards(work: Work) -> Report:
    """Once more, now that the variance groups are known."""
    return fit_hazards(work, choose=True)[0]


@torch.no_grad()
def fit_hazards(work: Work, choose: bool, plain: bool = False) -> tuple[Report, float]:
    """On all subjects: the report, and what was gained.

    To `choose` is to decide anew how smooth the baselines are, and which slopes and departures
    enter; if `plain`, none does. Every process does the same on the same records.
    """
    fitted, panel, variances = work.fitted, work.panel, work.member.variances
    hazard, outcomes = fitted.subject_model.hazard, cast(Floats, work.fit.cohort.panel.outcomes)
    features, fresh = panel.values.shape[1], not hazard.known
    _place(fitted, outcomes)
    if fresh:
        occasions = find_occasions(work.fit.cohort.panel)
        hazard.peak = fitted.tensor(early_peak(outcomes, occasions, float(hazard.nodes[2])))
        hazard.occasions = fitted.tensor(occasions)
        terms = 2 * features + fitted.schema.covariate_width + fitted.classes - 1
        empty = hazard.nodes.new_zeros(NODES + terms, len(fitted.schema.kinds))
        hazard.baseline, hazard.coefficients = empty[:NODES], empty[NODES:]
    count = np.clip(_MOST_NUMBERS // (NODES * features * len(panel)), _FEWEST_DRAWS, _MOST_DRAWS)
    draws = list(_draws(fitted, panel, int(count) // 2 * 2))
    events = torch.stack([each.outcomes.events.sum((0, 1, 2)) for each in draws]).sum(0)
    if fresh:
        exposure = sum(
            (each.outcomes.exposures + each.outcomes.windows).sum((0, 1, 2)) + 1e-9
            for each in draws
        )
        hazard.baseline += ((events + 0.5) / exposure).log()
    slopes = hazard.coefficients[features : 2 * features].T != 0
    if choose:
        depart(hazard, None)
        hazard.courses = courses_over(fitted.tensor(outcomes[outcomes[:, 2] > 0, 1]), hazard.nodes)
        slopes = torch.zeros_like(slopes)
    gained, extend = 0.0, choose and not plain
    for turn in range(_MOST_DEPARTURES + 1):
        point = torch.cat([hazard.baseline, hazard.coefficients]).T.contiguous()
        active = torch.ones_like(point, dtype=torch.bool)
        active[:, NODES + features : NODES + 2 * features] = slopes
        if choose:
            point, variances["baseline"] = smoothest(draws, point, active)
        found = maximise(draws, point, active, variances["baseline"])
        found = (
            _with_slopes(draws, found, active, variances["baseline"], events) if extend else found
        )
        hazard.baseline, hazard.coefficients = (
            part.clone() for part in found.point.T.tensor_split([NODES])
        )
        gained += found.gain
        if not extend or turn == _MOST_DEPARTURES:
            break
        if (further := best_departure(draws, found.point, fitted.sources)) is None:
            break
        depart(hazard, further)
    units = fitted.tensor(panel.units)[torch.cat([each.subjects for each in draws])]
    weights = torch.cat([each.weights for each in draws])
    is_plain = panel.clusters is None and panel.weights is None
    whole = _covariance(found, active, None if is_plain else units, weights)
    blocks = whole.view(*active.shape, *active.shape).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    hazard.covariance = blocks[:, NODES:, NODES:].clone()
    hazard.root = root(whole).unflatten(0, active.shape).contiguous()
    hazard.units = fitted.tensor(_units(fitted, panel)) / hazard.spreads[0, :, None]
    return found.report, gained


def _with_slopes(
    draws: list[Draws], found: Maximum, active: Tensor, variances: Tensor, events: Tensor
) -> Maximum:
    """A slope becomes `active` if it passes the Bayesian information criterion, and the more so
    the more there are."""
    price = events.clamp(min=50).log() + 2 * math.log(draws[0].curves.shape[-1])
    for _ in range(_MOST_SLOPES):
        inside, information = active.flatten(), found.information
        across = information[:, inside]
        left = information.diagonal() - (
            torch.linalg.solve(across[inside], across.T).T * across
        ).sum(1)
        gains = (found.gradient**2 / left.clamp(min=RIDGE)).view_as(active) - price[:, None]
        if (gains := torch.where(active, -1, gains)).max() <= 0:
            break
        active.view(-1)[gains.argmax()] = True
        further = maximise(draws, found.point, active, variances)
        found = further._replace(gain=found.gain + further.gain)
    return found


def _covariance(found: Maximum, active: Tensor, clusters: Tensor | None, weights: Tensor) -> Tensor:
    """Of the whole point, with what any `clusters` and the `weights` add to a sandwich."""
    inside, whole = active.flatten(), torch.zeros_like(found.information)
    inverse = torch.linalg.inv(found.information[inside][:, inside])
    if clusters is not None:
        lower = torch.linalg.cholesky((inverse + inverse.T) / 2)
        scores = (found.scores - found.scores.mean(0))[:, inside] @ lower
        sums = summed(scores, clusters)
        # The estimate has taken up about two of the clusters' degrees of freedom.
        added = sums.T @ sums * len(sums) / max(len(sums) - 2, 1) - scores.T / weights @ scores
        sizes, axes = torch.linalg.eigh(added)
        inverse = (lower @ axes) * (1 + sizes).clamp(min=_LEAST_DESIGN_EFFECT) @ (lower @ axes).T
    whole[inside[:, None] & inside] = inverse.flatten()
    return whole


def _place(fitted: Fitted, outcomes: Floats) -> None:
    """Lay out the nodes, and standardise the curves as the process now has them."""
    hazard, process = fitted.subject_model.hazard, fitted.model.process
    first, last = outcomes[:, 0].min(), outcomes[:, 1].max()
    hazard.nodes = fitted.tensor(np.linspace(first, max(last, first + 1e-6), NODES))
    hazard.centre = process.kernel.basis(hazard.nodes) @ process.trend[0]
    typical = fitted.subject_model.kernel_at(hazard.nodes, int(fitted.frequencies.argmax()))
    nodes = StateSpace(*(part[None] for part in typical))
    joint = curve_links(nodes, hazard.identity(), nodes)[0].unflatten(2, hazard.centre.shape)
    covariance = joint.diagonal(dim1=1, dim2=3)
    variances = covariance.diagonal().mean(1), covariance.diff(dim=0).diff(dim=1).diagonal().mean(1)
    # Where subjects hardly differ, a hazard ratio for what little there is would be all noise.
    floor = 0.01 * nodes.marginal()[0].diagonal(dim1=1, dim2=2).mean(0)
    hazard.spreads = torch.stack([variances[0] + floor, variances[1] + floor / NODES**2]).sqrt()


def _draws(fitted: Fitted, panel: Panel, count: int) -> Iterator[Draws]:
    hazard, outcomes = fitted.subject_model.hazard, cast(Floats, panel.outcomes)
    size, sampling = hazard.centre.numel(), fitted.tensor(panel.subject_weights)
    # They add up to the effective number of subjects, so that a likelihood's tests about hold.
    sampling = sampling * sampling.sum() / sampling.square().sum()
    draws = max(count, size**2 // 100)
    keeps = len(panel) * count * size <= _MOST_NUMBERS
    for label, batch in class_batches(panel, fitted.classes, draws):
        curves, others = Posterior(fitted, batch, label).curves(count)
        ends = hazard.outcomes(fitted.tensor(outcomes[batch.subjects]))
        subjects = fitted.tensor(batch.subjects)
        yield Draws(hazard, subjects, curves, others, ends, keeps, sampling[subjects])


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
        for kind, slopes in enumerate(found, start=1):
            used = last & (kinds[panel.owners[seen]] == kind)
            used |= len(np.unique(values[used])) < _FEWEST_VALUES
            slopes[a, best] = np.polyfit(scales[best][used], latent[seen, a][used], 1)[0]
    return found
