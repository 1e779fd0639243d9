"""Synthetic subjects at any times, or in whole studies, with visits of their own and an end."""

import copy
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.follow_up import FollowUp
from pfm_lightning.data.invariants import imposed_on_new, tamed
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.model.laws.interface import Purpose
from pfm_lightning.model.process.hazard import rates
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.posterior import Posterior, at_visits, each_posterior
from pfm_lightning.tasks.randomness import SubjectRandomness, subject_generator
from pfm_lightning.tasks.survival import node_context, with_nodes

_STEPS_A_NODE, _CANDIDATES = 8, 24
# In latent standard deviations, how far out a value is never absurd.
_USUAL = 3.5
# Subjects whose time at risk is laid out together, which takes 40 kB each.
_AT_ONCE, _VISITS_AT_ONCE = 200, 20_000


def draw_classes(panel: Panel, probabilities: Floats, draws: int, seed: int) -> Ints:
    """[n, draws] classes by `probabilities` [n, K], or the subject's own class where known."""
    classes = np.repeat(np.maximum(panel.labels, 0)[:, None], draws, axis=1)
    if probabilities.shape[1] > 1:
        edges = probabilities.cumsum(1)[:, :-1]
        for subject in np.flatnonzero(panel.labels < 0):
            uniform = subject_generator(panel.ids[subject], (seed, Purpose.CLASS)).random(draws)
            classes[subject] = np.searchsorted(edges[subject], uniform)
    return classes


def drawn_classes(fitted: Fitted, schedule: Panel, seed: int) -> Ints:
    """[n] the classes of synthetic subjects: as given, or else by their covariates."""
    priors = np.tile(fitted.frequencies, (len(schedule), 1))
    unknown = np.flatnonzero(schedule.labels < 0)
    if fitted.covariate_model is not None:
        priors[unknown] = np.exp(fitted.log_priors(schedule.select(unknown)))
    return draw_classes(schedule, priors, 1, seed)[:, 0]


def with_drawn_clusters(
    fitted: Fitted, schedule: Panel, rng: np.random.Generator
) -> tuple[Fitted, Panel]:
    """A model that knows the clusters of `schedule` exactly, by one draw of each one's effects."""
    effects = fitted.model.process.kernel.clusters
    if schedule.clusters is None or not len(effects.covariance):
        return fitted, schedule
    present, clusters = np.unique(schedule.clusters, return_inverse=True)
    normals = fitted.tensor(rng.standard_normal((len(present), len(effects.covariance), 1)))
    model = copy.deepcopy(fitted.model)
    model.process.kernel.clusters.settle(fitted.tensor(present), normals)
    return replace(fitted, model=model), replace(schedule, clusters=clusters)


@torch.no_grad()
def latent_values(fitted: Fitted, schedule: Panel, noise: bool, seed: int) -> Floats:
    """[N, p] draws on the law's scale, for subjects whose classes are known."""
    values = np.empty(schedule.values.shape)

    def draw(posterior: Posterior) -> None:
        batch = posterior.batch
        # Arms that are drawn with one seed must not be copies of each other.
        random = SubjectRandomness(fitted, batch, (seed, posterior.label), by_covariates=True)
        drawn = posterior.law.draw(posterior.visits, 1, noise, random)
        values[batch.visits[batch.present]] = drawn[:, :, 0].cpu().numpy()[batch.present]

    list(each_posterior(fitted, schedule, draw, "Draws", 1))
    return values


@torch.no_grad()
def synthesise(fitted: Fitted, schedule: Panel, noise: bool, seed: int) -> tuple[Floats, Ints]:
    """Values [N, p] for the visits of `schedule`, and each subject's class."""
    labels = drawn_classes(fitted, schedule, seed)
    latent = latent_values(fitted, replace(schedule, labels=labels), noise, seed)
    values = fitted.observation.decode(fitted.tensor(latent), noise)
    # Had everyone stayed, or past the fitted times, values may well lie beyond all real ones.
    far = (tamed(fitted.schema.domains, values) != values).any(1)
    if far.any():
        context = fitted.context_of(replace(schedule, labels=labels)).take(fitted.tensor(far))
        mean, spread = fitted.model.process.mean(context), fitted.model.covariance(context)
        reach = _USUAL * spread.variances().sqrt()
        usual = fitted.observation.decode(torch.stack([mean - reach, mean + reach]), False)
        values[far] = tamed(fitted.schema.domains, values[far], usual)
    return imposed_on_new(fitted.schema.domains, schedule, values), labels


@torch.no_grad()
def followed(
    fitted: Fitted, subjects: Panel, noise: bool, seed: int, rng: np.random.Generator, missing: bool
) -> Panel:
    """`subjects`, who have one row each, with drawn classes, visits, values and outcomes.

    Whole courses are drawn first. Subjects then leave as the real ones did, given their values.
    """
    schema, follow_up = fitted.schema, cast(FollowUp, fitted.schema.follow_up)
    subjects = replace(subjects, labels=drawn_classes(fitted, subjects, seed))
    last = float(fitted.subject_model.hazard.nodes[-1]) if schema.kinds else 1.0
    offsets, times, ends = follow_up.draw(static := schema.predictors(subjects), last, rng)
    # Two visits may be rounded to one time.
    study = _scheduled(fitted, subjects, offsets, times).distinct_times()
    study = schema.with_courses(study, rng)
    if schema.kinds:
        study = _until_events(fitted, subjects, study, ends, noise, seed, rng)
    else:
        study = replace(study, values=_unshrunk(fitted, study, noise, seed))
    values = tamed(schema.domains, fitted.observation.decode(fitted.tensor(study.values), noise))
    values = imposed_on_new(schema.domains, study, values)
    if schema.design is None:
        return replace(study, values=values)
    if noise:
        values = np.column_stack([*map(schema.rounded, schema.features, values.T)])
    empty = schema.design.draw_empty(replace(study, values=schema.as_read(values)), static, rng)
    seen = replace(study, values=schema.as_read(values, empty))
    stayed = schema.design.draw_stayed(seen, static, empty, rng)
    return (seen if missing else replace(study, values=values)).keep_visits(stayed)


def _unshrunk(fitted: Fitted, schedule: Panel, noise: bool, seed: int) -> Floats:
    """`latent_values` for a study that others will analyse: weak effects keep their size."""
    values, error = latent_values(fitted, schedule, noise, seed), fitted.parameter_error
    if error is None or fitted.schema.design is None:
        return values
    context, starts = fitted.context_of(schedule), range(0, len(values), _VISITS_AT_ONCE)
    for rows in (slice(start, start + _VISITS_AT_ONCE) for start in starts):
        design = error.orders.design(fitted.model.process, context.take(rows))
        values[rows] += (design @ error.shift).cpu().numpy()
    return values


def _until_events(
    fitted: Fitted,
    subjects: Panel,
    planned: Panel,
    ends: Floats,
    noise: bool,
    seed: int,
    rng: np.random.Generator,
) -> Panel:
    """The `planned` visits that take place, with outcomes, and with values on the law's scale."""
    schema, follow_up = fitted.schema, cast(FollowUp, fitted.schema.follow_up)
    whole, at_nodes = with_nodes(fitted, planned)
    curves = _unshrunk(fitted, whole, False, seed)
    entry = planned.first_times
    struck, kinds = _first_events(fitted, planned, curves[at_nodes], entry, ends, rng)
    ends, kinds = _as_dated(fitted, planned, struck, kinds, ends)
    ends = np.maximum(schema.axis.scale(written(fitted, ends, up=kinds > 0)), entry)
    closing = rng.random(len(ends)) < np.array(follow_up.closing)[kinds]
    kept, times = _taking_place(whole, at_nodes, ends, closing, (kinds > 0) & (ends > entry))
    study = _scheduled(fitted, subjects, offsets_from(np.bincount(whole.owners[kept])), times)
    latent = _unshrunk(fitted, whole, True, seed) if noise else curves
    outcomes = np.column_stack([entry, ends, kinds])
    plan = None if whole.varying is None else whole.varying[kept]
    return replace(study, values=latent[kept], outcomes=outcomes, varying=plan)


@torch.no_grad()
def ending_alike(fitted: Fitted, schedule: Panel, seed: int) -> Floats:
    """[N, p] values for the visits of `schedule`, of synthetic subjects who end as it says.

    Each is picked among several by the likelihood of that end.
    """
    hazard, latent = fitted.subject_model.hazard, np.empty(schedule.values.shape)
    labelled = replace(schedule, labels=drawn_classes(fitted, schedule, seed))

    def draw(posterior: Posterior, wanted: Mask) -> Tensor:
        random = SubjectRandomness(fitted, posterior.batch, (seed, posterior.label))
        drawn, channels = posterior.draw_with_channels(wanted, _CANDIDATES, True, random)
        edges = posterior.outcomes.log_likelihood(hazard.logs(channels)).softmax(1).cumsum(1)
        uniform = torch.special.ndtr(random.for_subject(Purpose.EVENT, 1, 1))[:, 0]
        chosen = (uniform > edges[:, :-1]).sum(1)[fitted.tensor(np.nonzero(wanted)[0])]
        return drawn.take_along_dim(chosen[:, None, None], 1)[:, 0]

    unseen, everywhere = labelled.blanked(np.ones(latent.shape, bool)), np.arange(len(latent))
    for _, rows, drawn in at_visits(fitted, unseen, everywhere, draw, "Draws", _CANDIDATES):
        latent[rows] = drawn
    values = fitted.observation.decode(fitted.tensor(latent))
    return imposed_on_new(fitted.schema.domains, schedule, values)


def written(fitted: Fitted, times: Floats, up: np.ndarray | bool = False) -> Floats:
    """Model `times` as numbers with the decimals of the training times, rounded `up` if asked."""
    axis, decimals = fitted.schema.axis, cast(FollowUp, fitted.schema.follow_up).decimals
    numbers = axis.start + times * (axis.stop - axis.start)
    return np.asarray(numbers + up * 0.499 * 10.0**-decimals).round(decimals) + 0.0


def stamps_of(fitted: Fitted, times: Floats) -> np.ndarray:
    """Model `times` as the user would have written them."""
    axis, numbers = fitted.schema.axis, written(fitted, times)
    whole = cast(FollowUp, fitted.schema.follow_up).decimals == 0 and not axis.calendar
    return numbers.astype(np.int64) if whole else axis.from_numbers(numbers)


def _scheduled(fitted: Fitted, subjects: Panel, offsets: Ints, times: Floats) -> Panel:
    panel = subjects.at(
        offsets, fitted.schema.axis.scale(written(fitted, times)), stamps_of(fitted, times)
    )
    return replace(
        panel, varying=None if subjects.varying is None else subjects.varying[panel.owners]
    )


@torch.no_grad()
def _first_events(
    fitted: Fitted,
    panel: Panel,
    curves: Floats,
    entry: Floats,
    ends: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Ints]:
    """When each record ends, and its kind of event; 0 if none comes before its censoring."""
    hazard, everyone = fitted.subject_model.hazard, np.arange(len(panel))
    context = node_context(fitted, panel, everyone, panel.labels)
    logs = hazard.logs(hazard.expected(fitted.tensor(curves), context))[:, 0]
    times = np.linspace(entry, ends, _STEPS_A_NODE * len(hazard.nodes), axis=1)
    corners = hazard.peak.view(-1, 3)[:, 1].cpu().numpy().clip(entry[:, None], ends[:, None])
    times = np.sort(np.hstack([times, corners]))
    parts = zip(fitted.tensor(times).split(_AT_ONCE), rates(logs).split(_AT_ONCE), strict=True)
    total = torch.cat([hazard.exposures(at[:, :1], at) @ rate for at, rate in parts]).cpu().numpy()
    # Each kind strikes when its cumulative hazard reaches an exponential number.
    limits = rng.exponential(size=(len(panel), 1, total.shape[-1]))
    step = (total < limits).sum(1, keepdims=True).clip(1, times.shape[1] - 1)
    before, after = (np.take_along_axis(total, step + k, 1) for k in (-1, 0))
    start, stop = (np.take_along_axis(times, step[:, 0] + k, 1) for k in (-1, 0))
    struck = start + (stop - start) * ((limits - before) / np.maximum(after - before, 1e-300))[:, 0]
    struck[(after < limits)[:, 0]] = np.inf
    if shares := cast(FollowUp, fitted.schema.follow_up).at_entry:
        # They go to the subjects with the higher hazards.
        early = (hazard.shares(fitted.tensor(entry))[..., None] * rates(logs)).sum(1).cpu().numpy()
        edges = (early / early.mean(0) * shares).cumsum(1)
        kinds = (rng.random((len(panel), 1)) > edges).sum(1, keepdims=True)
        struck = np.where(kinds == np.arange(len(shares)), entry[:, None], struck)
    first = struck.min(1)
    return np.minimum(first, ends), np.where(np.isfinite(first), struck.argmin(1) + 1, 0)


def _as_dated(
    fitted: Fitted, planned: Panel, struck: Floats, kinds: Ints, censored: Floats
) -> tuple[Floats, Ints]:
    """An event that is found at visits is dated at the next, unless follow-up ends before it."""
    ends, kinds = struck.copy(), kinds.copy()
    for kind in range(1, len(fitted.schema.kinds) + 1):
        _, times, leeway = fitted.subject_model.hazard.occasions_of(kind).cpu().numpy()
        if not len(times):
            continue
        found = (kinds == kind) & (struck > planned.first_times) & (struck <= times[-1])
        dated = times[np.searchsorted(times, struck).clip(max=len(times) - 1)]
        unseen = found & (dated - leeway[0] > censored + 1e-6)
        near = np.abs(planned.times - dated[planned.owners]) <= leeway[0]
        dated[planned.owners[near]] = planned.times[near]
        ends[found], kinds[unseen] = np.minimum(dated, censored)[found], 0
    return ends, kinds


def _taking_place(
    whole: Panel, at_nodes: Ints, ends: Floats, closing: Mask, struck: Mask
) -> tuple[Ints, Floats]:
    """Which of the visits and nodes of `whole` are in the study, and at what times.

    A closing visit takes the values of the nearest node or later visit.
    """
    owners, distances = whole.owners, np.abs(whole.times - ends[whole.owners])
    visited = ~np.isin(np.arange(len(owners)), at_nodes) & (whole.times <= ends[owners])
    visited &= ~(struck[owners] & (distances == 0))
    nearest = np.lexsort((np.where(visited, np.inf, distances), owners))[whole.offsets[:-1]]
    closing = closing & (np.bincount(owners, visited & (distances == 0)) == 0)
    kept = np.append(np.flatnonzero(visited), nearest[closing])
    times = np.append(whole.times[visited], ends[closing])
    order = np.lexsort((times, owners[kept]))
    return kept[order], times[order]
