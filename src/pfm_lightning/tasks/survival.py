"""What a subject's visits say of its hazards, and what staying event-free says of its curves."""

import functools
from collections.abc import Iterator
from typing import cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.console import tracked
from pfm_lightning.data.panel import Panel
from pfm_lightning.model.flow.score_flow import FEW_POINTS
from pfm_lightning.model.flow.tabulated import Posterior
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Purpose, Randomness, Records
from pfm_lightning.model.laws.subject_flow import SubjectFlowLaw
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.hazard import NODES, Forecast, forecast, rates
from pfm_lightning.model.process.solver import unexplained
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.model.process.volatility import Sizes
from pfm_lightning.tasks.batches import Batch, batches
from pfm_lightning.tasks.classification import class_probabilities
from pfm_lightning.tasks.fitted import Fitted

_DRAWS, _TILT_DRAWS, _STEPS_A_NODE = 512, 128, 4
CANDIDATES = 128


@functools.cache
def paired_normals(count: int, draws: int) -> Floats:
    """[count, draws] fixed, evenly spread normals, each with its mirror image."""
    sobol = torch.quasirandom.SobolEngine(count, scramble=True, seed=0)
    half = torch.special.ndtri(sobol.draw(draws // 2, dtype=torch.float64)).numpy().T
    return np.hstack([half, -half])


def node_context(fitted: Fitted, panel: Panel, subjects: Ints, labels: Ints | int) -> Context:
    """[n·Q] the hazard's nodes, with each subject's time-varying covariates carried forward."""
    nodes, plan = fitted.subject_model.hazard.nodes.cpu().numpy(), None
    if panel.varying is not None:
        own = panel.select(subjects)
        passed = np.zeros((len(own), len(nodes)), np.int64)
        np.add.at(passed, own.owners, own.times[:, None] <= nodes)
        filled = pd.DataFrame(own.varying).groupby(own.owners).ffill().to_numpy()
        plan = filled[(own.offsets[:-1, None] + (passed - 1).clip(0)).ravel()]
    owners, classes = subjects.repeat(NODES), np.broadcast_to(labels, len(subjects)).repeat(NODES)
    clusters = None if panel.clusters is None else panel.clusters[owners]
    times = np.tile(nodes, len(subjects))
    return fitted.context(times, panel.covariates[owners], classes, plan, clusters)


def node_kernel(fitted: Fitted, batch: Batch, label: int, sizes: Sizes) -> StateSpace:
    """The process at the nodes, as [n, Q], or as [1, Q] if it is the same for all subjects."""
    kernel, context = (
        fitted.model.process.kernel,
        node_context(fitted, batch.panel, batch.subjects, label),
    )
    space = kernel(context if kernel.differs_at(context) else context.take(slice(NODES)))
    space = fitted.subject_model.volatility.scaled(space, sizes)
    return StateSpace(*(part.unflatten(0, (-1, NODES)) for part in space))


def forecast_of(
    fitted: Fitted,
    batch: Batch,
    records: Records,
    weights: Tensor,
    sizes: Sizes,
    law: SubjectFlowLaw | None = None,
) -> Forecast:
    """For the variance group of these `sizes`, and with the scores of its `law` if one is given."""
    label, (mean, space) = (
        records.visits.label,
        GaussianLaw(fitted.model, sizes).before_flow(records.visits),
    )
    nodes, residuals = node_kernel(fitted, batch, label, sizes), (records.values - mean)[:, :, 0]
    scores = None if law is None else (law.links(label, nodes), law.links(label, space))
    return forecast(nodes, weights, space, residuals, records.solver(space), scores)


def _group_draws(
    fitted: Fitted, batch: Batch, records: Records, weights: Tensor, sizes: Sizes, normals: Tensor
) -> tuple[Tensor, Tensor]:
    """`mixed_draws` for one variance group, and the records' log-likelihood [n] in it."""
    if not fitted.model.uses_flow:
        found = forecast_of(fitted, batch, records, weights, sizes)
        return found.draws(normals), found.log_likelihood
    law = SubjectFlowLaw(fitted.subject_model, sizes)
    found, count = (
        forecast_of(fitted, batch, records, weights, sizes, law),
        law.flow.rotation.shape[1],
    )
    mean, root = found.mean[:, :count, None], found.root[:, :count, :count]
    posterior, whose = Posterior(mean.mT, root @ root.mT), law.whose(records.visits)
    own, rest = normals.tensor_split([4 * count])
    scores = law.flow.draws_given(posterior, *whose, own.view(1, 4, count, -1), normals.shape[1])
    # Given the scores, the curves are as Gaussian as ever.
    white = torch.linalg.solve_triangular(root, scores - mean, upper=False)
    drawn = found.draws(torch.cat([white, rest.expand(len(white), -1, -1)], dim=1))
    return drawn, found.log_likelihood + law.flow.log_gain(posterior, *whose, FEW_POINTS)[:, 0]


def mixed_draws(fitted: Fitted, batch: Batch, label: int, weights: Tensor, draws: int) -> Tensor:
    """[n, S, Q, ·] the weighted sums of the curves at the nodes, given the records."""
    records, model = batch.records(fitted, label)[0], fitted.subject_model
    shares, sizes = zip(*model.volatility.groups, strict=True)
    count = 1 + 4 * model.flow.rotation.shape[1] * model.uses_flow + weights.shape[-1]
    normals = fitted.tensor(paired_normals(count, draws))
    found = [_group_draws(fitted, batch, records, weights, each, normals[1:]) for each in sizes]
    joint = torch.stack([each[1] for each in found], 1) + fitted.tensor(np.log(shares))
    chosen = (torch.special.ndtr(normals[0]) > joint.softmax(1).cumsum(1)[:, :-1, None]).sum(1)
    drawn = found[0][0]
    for group, each in enumerate(found[1:], start=1):
        drawn = torch.where(chosen[..., None, None] == group, each[0], drawn)
    return drawn


def scores_given_outcomes(
    fitted: Fitted, batch: Batch, records: Records, law: SubjectFlowLaw
) -> tuple[Posterior, Tensor]:
    """`law.posterior`, with how each record ends weighed in and then matched by its moments."""
    hazard, count = fitted.subject_model.hazard, law.flow.rotation.shape[1]
    found = forecast_of(fitted, batch, records, hazard.weights(), law.base.sizes, law)
    normals = fitted.tensor(paired_normals(found.mean.shape[1], _DRAWS))
    logs = hazard.logs(
        expected_channels(fitted, batch, records.visits.label) + found.draws(normals)
    )
    outcomes = hazard.outcomes(fitted.tensor(cast(Floats, batch.panel.outcomes)[batch.subjects]))
    each, root = outcomes.log_likelihood(logs), found.root[:, :count, :count]
    # Exactly white, so that an end which says nothing changes nothing.
    own = normals[:count]
    own = torch.linalg.solve_triangular(
        torch.linalg.cholesky(own @ own.T / _DRAWS), own, upper=False
    )
    weights = each.softmax(1)[:, None]
    shift = (weights * own).sum(-1, keepdim=True)
    variances, axes = torch.linalg.eigh((weights * own) @ own.T - shift * shift.mT)
    root, mean = root @ axes * variances.clamp(0.1, 1).sqrt()[:, None], (root @ shift).mT
    posterior = Posterior(found.mean[:, None, :count] + mean, root @ root.mT)
    return posterior, (found.log_likelihood + each.logsumexp(1))[:, None]


def expected_channels(fitted: Fitted, batch: Batch, label: int) -> Tensor:
    """[n, 1, Q, ·] the hazards' channels before any visit is known."""
    context = node_context(fitted, batch.panel, batch.subjects, label)
    return fitted.subject_model.hazard.expected(fitted.model.process.mean(context), context)


@torch.no_grad()
def risks(fitted: Fitted, panel: Panel, landmark: float, horizons: Floats) -> Floats:
    """[n, H, K] each kind's chance by the `horizons`, for subjects event-free at the `landmark`."""
    hazard = fitted.subject_model.hazard
    chances = np.zeros((len(panel), len(horizons), hazard.baseline.shape[1]))
    total, shares = np.zeros(len(panel)), class_probabilities(fitted, panel)
    for label, own in enumerate(shares.T):
        for batch in tracked(batches(panel, np.flatnonzero(own), _DRAWS), "Risks"):
            drawn = mixed_draws(fitted, batch, label, hazard.weights(), _DRAWS)
            hazards = rates(hazard.logs(expected_channels(fitted, batch, label) + drawn))
            entry = fitted.tensor(panel.times[batch.visits[:, 0]])
            before = hazard.exposures(entry, entry.new_tensor(landmark))[:, None, :, None]
            # Having come this far speaks for the curves with a low hazard.
            passed = -(hazards * before).sum((2, 3))
            alive, survived = passed.softmax(1), passed.exp().mean(1).cpu().numpy() + 1e-200
            found = torch.stack(list(_incidences(fitted, hazards, landmark, horizons)), dim=2)
            weight = own[batch.subjects] * survived
            averaged = (alive[..., None, None] * found).sum(1).cpu().numpy()
            chances[batch.subjects] += weight[:, None, None] * averaged
            total[batch.subjects] += weight
    return chances / np.where(total > 0, total, np.nan)[:, None, None]


def _incidences(
    fitted: Fitted, hazards: Tensor, start: float, horizons: Floats
) -> Iterator[Tensor]:
    """[n, S, K] for each horizon. Within a short step, the kinds share out the events by hazard."""
    hazard = fitted.subject_model.hazard
    for horizon in horizons.tolist():
        steps = 1 + int(_STEPS_A_NODE * (horizon - start) / float(hazard.step)) * (
            hazards.shape[-1] > 1
        )
        edges = torch.linspace(
            start, horizon, steps + 1, dtype=hazards.dtype, device=hazards.device
        )
        added = hazard.exposures(edges[:-1], edges[1:]) @ hazards
        every = added.sum(-1, keepdim=True)
        struck = (every - every.cumsum(2)).exp() * -(-every).expm1()
        yield (struck * added / (every + 1e-300)).sum(2)


def _possible_channels(fitted: Fitted, batch: Batch, records: Records) -> tuple[Tensor, Tensor]:
    """[n, S, Q, ·] given the records, and their covariance with the curves at the visits."""
    found = forecast_of(fitted, batch, records, fitted.subject_model.hazard.weights(), Sizes())
    drawn = found.draws(fitted.tensor(paired_normals(found.mean.shape[1], _TILT_DRAWS)))
    return expected_channels(fitted, batch, records.visits.label) + drawn, found.links


def _moves(
    fitted: Fitted, records: Records, wanted: np.ndarray, links: Tensor, gradients: Tensor
) -> Tensor:
    """By Stein's identity, a weight on the channels moves a mean by its covariance with them,
    times the weighted mean of the log-weight's `gradients` [n, J, ·]."""
    solver = records.solver(GaussianLaw(fitted.model).before_flow(records.visits)[1])
    links = unexplained(solver, links, wanted, noise=False)
    return (links @ records.visits.at(gradients, wanted)[..., None]).mT


def _exposures(fitted: Fitted, batch: Batch, followed: Floats) -> Tensor:
    """[n, J, Q] to each visit. `followed` [·, 2] has all subjects' first and last measured one."""
    first, last = fitted.tensor(followed[batch.subjects]).split(1, dim=1)
    times = fitted.tensor(batch.panel.times[batch.visits])
    return fitted.subject_model.hazard.exposures(first, times.maximum(last))


def survivors(
    fitted: Fitted,
    batch: Batch,
    records: Records,
    places: tuple[np.ndarray, np.ndarray],
    followed: Floats,
    draws: int,
    noise: bool,
    random: Randomness,
) -> Tensor:
    """[M, draws, p] given no event until each visit. `places` are the wanted visits and the nodes.

    A shift would put draws between the branches of a flow. So a curve stays for as long as it is
    likely to have lasted, and then a longer-lived one takes its place.
    """
    (wanted, nodes), hazard, count = places, fitted.subject_model.hazard, max(draws, CANDIDATES)
    drawn = fitted.law.draw_given(records, wanted, count, noise, random)
    curves = fitted.law.draw_given(records, nodes, count, False, random).unflatten(0, (-1, NODES))
    context = node_context(fitted, batch.panel, batch.subjects, records.visits.label)
    hazards = rates(hazard.logs(hazard.expected(curves.transpose(1, 2), context))).sum(-1)
    alive = records.visits.at(-_exposures(fitted, batch, followed) @ hazards.mT, wanted)
    weights, owners = count * alive.softmax(1), fitted.tensor(np.nonzero(wanted)[0])
    stay, pick = torch.special.ndtr(random.for_subject(Purpose.EVENT, 2, draws))[owners].unbind(1)
    edges = (weights - 1).clamp(min=0).cumsum(1)
    others = torch.searchsorted(edges, pick * edges[:, -1:]).clamp(max=count - 1)
    own = torch.arange(draws, device=edges.device)
    return drawn.take_along_dim(torch.where(stay < weights[:, :draws], own, others)[..., None], 1)


def survival_moves(
    fitted: Fitted, batch: Batch, records: Records, wanted: np.ndarray, followed: Floats
) -> Tensor:
    """[M, 1, p] how far the mean of each `wanted` visit moves, given no event until then."""
    hazard, (channels, links) = (
        fitted.subject_model.hazard,
        _possible_channels(fitted, batch, records),
    )
    hazards, exposures = rates(hazard.logs(channels)), _exposures(fitted, batch, followed)
    alive = (-exposures @ hazards.sum(-1).mT).softmax(-1)
    slopes = alive @ hazard.by_channel(hazards, channels).flatten(2)
    gradients = -slopes * exposures.repeat_interleave(channels.shape[-1], -1)
    return _moves(fitted, records, wanted, links, gradients)


def outcome_moves(fitted: Fitted, batch: Batch, records: Records, wanted: np.ndarray) -> Tensor:
    """[M, 1, p] how far it moves, given how the record ends."""
    hazard, (channels, links) = (
        fitted.subject_model.hazard,
        _possible_channels(fitted, batch, records),
    )
    outcomes = hazard.outcomes(fitted.tensor(cast(Floats, batch.panel.outcomes)[batch.subjects]))
    logs = hazard.logs(channels)
    slopes = hazard.by_channel(outcomes.gradients(logs), channels).flatten(2)
    gradients = outcomes.log_likelihood(logs).softmax(1)[:, None] @ slopes
    return _moves(fitted, records, wanted, links, gradients.expand(-1, wanted.shape[1], -1))
