"""Whole synthetic studies: subjects with visit times of their own, and an end."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.detection import imposed_on_new
from pfm_lightning.data.follow_up import FollowUp
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.model.process.hazard import rates
from pfm_lightning.tasks.completion import with_nodes
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.survival import node_context
from pfm_lightning.tasks.synthesis import drawn_classes, latent_values, synthesise

_STEPS_A_NODE, _CANDIDATES = 8, 24
# Subjects whose time at risk is laid out together, which takes 40 kB each.
_AT_ONCE = 200


@torch.no_grad()
def followed(
    fitted: Fitted, subjects: Panel, noise: bool, seed: int, rng: np.random.Generator
) -> Panel:
    """`subjects`, who have one row each, with drawn classes, visits, values and outcomes."""
    schema, follow_up = fitted.schema, cast(FollowUp, fitted.schema.follow_up)
    last = float(fitted.subject_model.hazard.nodes[-1]) if schema.kinds else 1.0
    offsets, times, ends = follow_up.draw(len(subjects), last, rng)
    # Two visits may be rounded to one time.
    planned = _scheduled(fitted, subjects, offsets, times).distinct_times()
    if not schema.kinds:
        values, labels = synthesise(fitted, planned, noise, seed)
        return replace(planned, values=values, labels=labels)
    planned = replace(planned, labels=drawn_classes(fitted, planned, seed))
    whole, at_nodes = with_nodes(fitted, planned)
    curves = latent_values(fitted, whole, False, seed)
    entry = planned.first_times
    struck, kinds = _first_events(fitted, planned, curves[at_nodes], entry, ends, rng)
    ends, kinds = _as_dated(fitted, planned, struck, kinds, ends)
    ends = np.maximum(schema.axis.scale(written(fitted, ends, up=kinds > 0)), entry)
    closing = rng.random(len(ends)) < np.array(follow_up.closing)[kinds]
    kept, times = _taking_place(whole, at_nodes, ends, closing, (kinds > 0) & (ends > entry))
    study = _scheduled(fitted, subjects, offsets_from(np.bincount(whole.owners[kept])), times)
    latent = latent_values(fitted, whole, True, seed) if noise else curves
    values = fitted.observation.decode(fitted.tensor(latent[kept]), noise)
    values = imposed_on_new(schema.domains, study, values)
    outcomes = np.column_stack([entry, ends, kinds])
    return replace(study, values=values, labels=planned.labels, outcomes=outcomes)


@torch.no_grad()
def ending_alike(fitted: Fitted, schedule: Panel, seed: int) -> Floats:
    """[N, p] values for the visits of `schedule`, of synthetic subjects who end as it says.

    Each is picked among several by the likelihood of that end.
    """
    hazard, count, rng = fitted.subject_model.hazard, len(schedule), np.random.default_rng(seed)
    schedule = replace(schedule, labels=drawn_classes(fitted, schedule, seed))
    outcomes, found = hazard.outcomes(fitted.tensor(cast(Floats, schedule.outcomes))), []
    whole, at_nodes = with_nodes(fitted, schedule)
    context = node_context(fitted, schedule, np.arange(count), schedule.labels)
    for candidate in range(_CANDIDATES):
        curves = latent_values(
            fitted, replace(whole, ids=np.arange(count) + candidate * count), False, seed
        )
        logs = hazard.logs(hazard.expected(fitted.tensor(curves[at_nodes]), context))
        found.append(outcomes.log_likelihood(logs)[:, 0].cpu().numpy())
    chosen = (np.array(found) + rng.gumbel(size=(_CANDIDATES, count))).argmax(0)
    latent = latent_values(
        fitted, replace(whole, ids=np.arange(count) + chosen * count), True, seed
    )
    values = fitted.observation.decode(fitted.tensor(np.delete(latent, at_nodes, axis=0)))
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
    total = torch.cat([hazard.exposures(at[:, :1], at) @ own for at, own in parts]).cpu().numpy()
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
        own = (kinds == kind) & (struck > planned.first_times) & (struck <= times[-1])
        dated = times[np.searchsorted(times, struck).clip(max=len(times) - 1)]
        unseen = own & (dated - leeway[0] > censored + 1e-6)
        near = np.abs(planned.times - dated[planned.owners]) <= leeway[0]
        dated[planned.owners[near]] = planned.times[near]
        ends[own], kinds[unseen] = np.minimum(dated, censored)[own], 0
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
