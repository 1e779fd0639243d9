"""The centiles of new subjects over time: a reference chart."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.covariates import encode_covariates, recover_values
from pfm_lightning.data.groups import Group, is_grouping, levels_of
from pfm_lightning.data.invariants import pinned
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, warn_each
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.populations import read_fixed, whole_plan
from pfm_lightning.ingest.schedules import blank_panel
from pfm_lightning.ingest.time_lists import read_time_list
from pfm_lightning.io.names import with_columns
from pfm_lightning.model.laws.interface import Visits
from pfm_lightning.model.laws.marginals import Marginals, of_new_subjects
from pfm_lightning.model.laws.subject import SubjectLaw
from pfm_lightning.model.subject_model import SubjectModel
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.randomness import EvenRandomness
from pfm_lightning.tasks.support import unsupported

CENTILES = (3, 10, 25, 50, 75, 90, 97)
_MOST_TIMES, _MOST_CENTILES = 10_000, 1000
_DRAWN_SUBJECTS, _KEPT_SUBJECTS, _COMPONENTS, _NUMBERS_AT_ONCE = 4096, 128, 1024, 400_000


def centile_table(
    fitted: Fitted, times: Any, wanted: Any, covariates: Any, label: Any, by: Any
) -> pd.DataFrame:
    """One row for each level of `by`, time, feature and centile."""
    schema, percents = fitted.schema, read_centiles(wanted)
    if len(stamps := read_time_list(times, schema)) > _MOST_TIMES:
        raise InputError(f"{len(stamps):,} times are too many. Give at most {_MOST_TIMES:,}.")
    checks.check_times(at := schema.axis.to_model(stamps), schema)
    names = [a for a, name in enumerate(schema.summarised) if name in schema.ordered]
    if not names:
        raise InputError("Categories without an order have no centiles. Their shares are in mean.")
    when, features, places = np.indices((len(at), len(names), len(percents))).reshape(3, -1)
    parts = []
    for keys, group in charted_groups(fitted, covariates, label, by):
        found = schema.numbers(quantiles(fitted, at, percents / 100, group))[..., names]
        columns = {
            "feature": np.array(schema.ordered, object)[features],
            "centile": percents[places],
            "value": found[when, places, features],
        }
        parts.append(pd.DataFrame(with_columns(keys | {schema.time: stamps[when]}, columns)))
    return pd.concat(parts, ignore_index=True)


def read_centiles(given: Any) -> np.ndarray:
    """Sorted, and whole if they were given so."""
    found = np.array(list(given) if pd.api.types.is_list_like(given) else [given])
    usable = found.ndim == 1 and found.dtype.kind in "iuf" and 0 < len(found) <= _MOST_CENTILES
    if not usable or not ((found > 0) & (found < 100)).all():
        raise InputError(f"centiles are numbers between 0 and 100, such as {[*CENTILES]}.")
    if len(found) > 1 and found.max() < 1 and found.max() >= 0.5:
        raise InputError("centiles are in percent: the median is 50, not 0.5.")
    return np.unique(found)


def charted_groups(
    fitted: Fitted, covariates: Any, label: Any, by: Any
) -> list[tuple[dict[str, Any], Group]]:
    """Those with the given covariates and label: together, or with each level of `by` as a key."""
    schema = fitted.schema
    group = Group(
        read_fixed(covariates, schema), None if label is None else schema.class_index(label)
    )
    group.check_common(schema)
    fixed = [group.covariates.get(covariate.name, np.zeros(0)) for covariate in schema.covariates]
    checks.warn_of_unseen_covariates(schema.covariates, fixed)
    if by is None:
        return [({}, group)]
    found = []
    for name, level, (values, k) in levels_of(schema, by, [group]):
        if not any(c.is_rare(values[name]).any() for c in schema.covariates if c.name in values):
            both = Group({**group.covariates, **values}, group.label if k is None else k)
            found.append(({name: level}, both))
    return found


def group_of(schema: Schema, subject: Panel) -> tuple[dict[str, Any], Group]:
    """That of one subject's static covariates and class, as far as it has them."""
    pairs = zip(
        schema.covariates, recover_values(schema.covariates, subject.covariates), strict=True
    )
    known = {c: values for c, values in pairs if not np.isnan(values).any()}
    keys = {c.name: c.decode(values)[0] for c, values in known.items() if is_grouping(c)}
    label = int(subject.labels[0]) if schema.classes and subject.labels[0] >= 0 else None
    keys |= {} if label is None else {str(schema.label): schema.classes[label]}
    return keys, Group({c.name: values for c, values in known.items()}, label)


@torch.no_grad()
def quantiles(
    fitted: Fitted, times: Floats, levels: Sequence[float] | Floats, group: Group
) -> Floats:
    """[T, L, p] of what would be measured of the members of `group`."""
    schema, classes = fitted.schema, _members(fitted, group)
    schedules = [_seen_at(fitted, subjects, times, group) for subjects, _ in classes]
    latent = np.empty((len(times), len(levels), len(schema.features)))
    logs = [float(np.log(weights.sum())) for _, weights in classes]
    size = max(_NUMBERS_AT_ONCE // (_COMPONENTS * len(schema.features) * len(classes)), 1)
    for start in range(0, len(times), size):
        steps = np.arange(len(times))[start : start + size]
        parts = [
            _marginals(fitted, schedule, steps, weights)
            for schedule, (_, weights) in zip(schedules, classes, strict=True)
        ]
        mixture = Marginals.joined(parts, logs)
        latent[steps] = torch.stack([mixture.quantile(level) for level in levels], 1).cpu().numpy()
    found = fitted.observation.decode(fitted.tensor(latent))
    # Rounding to the table's decimals would put steps into the curves.
    exact = fitted.observation.decode(fitted.tensor(latent), measured=False)
    found = np.where([domain.integer for domain in schema.domains], found, exact)
    covariates = np.vstack([subjects.covariates for subjects, _ in classes])
    weights = np.concatenate([weights for _, weights in classes])
    for a, domain in enumerate(schema.domains):
        if (baseline := domain.baseline) is None:
            continue
        for step, time in enumerate(times):
            values = baseline.values(np.full(len(weights), time), np.nan * weights, covariates)
            if not np.isnan(values).any():
                order = values.argsort()
                shares = weights[order].cumsum() / weights.sum()
                found[step, :, a] = np.interp(levels, shares, values[order])
    if isinstance(model := fitted.model, SubjectModel) and model.correction.known:
        columns = [model.correction.columns(model.process, each.context) for each in schedules]
        each = torch.cat(columns).view(len(weights), len(times), -1).cpu().numpy()
        warn_each(unsupported(fitted, model.correction, times, np.average(each, 0, weights)), 5)
    return pinned(schema.domains, times, found)


def _members(fitted: Fitted, group: Group) -> list[tuple[Panel, Floats]]:
    """For each class, subjects who stand for its part of the `group`, and their weights."""
    schema, rng, count = fitted.schema, np.random.default_rng(0), _DRAWN_SUBJECTS
    values = [np.resize(group.covariates.get(c.name, np.nan), count) for c in schema.covariates]
    labels = np.full(count, -1 if group.label is None else group.label)
    if fitted.covariate_model is not None:
        values = fitted.covariate_model.draw(values, labels, rng)[0]
    else:
        drawn = (covariate.draw(count, rng) for covariate in schema.covariates)
        values = [np.where(np.isnan(v), d, v) for v, d in zip(values, drawn, strict=True)]
    encoded = encode_covariates(schema.covariates, values, count)
    nobody = blank_panel(
        np.arange(count), np.zeros(count + 1, np.int64), np.zeros(0), np.zeros(0), schema
    )
    everyone = replace(nobody, covariates=encoded)
    shares = np.eye(fitted.classes)[labels]
    if group.label is None:
        shares = np.exp(fitted.log_priors(everyone))
    found = []
    for label in np.flatnonzero(shares.any(0)):
        members = replace(everyone, labels=np.full(count, label))
        kept, weights = _fewer(fitted, members, shares[:, label] / shares.sum(1))
        found.append((members.select(kept), weights))
    return found


def _fewer(fitted: Fitted, subjects: Panel, weights: Floats) -> tuple[Ints, Floats]:
    """The distinct `subjects` or, of many, some that are evenly spread by their mean."""
    _, firsts, copies = np.unique(subjects.covariates, True, True, axis=0)
    alike = not (fitted.schema.courses or fitted.model.process.has("entry"))
    if len(firsts) <= _KEPT_SUBJECTS and alike:
        return firsts, np.bincount(copies.ravel(), weights).astype(np.float64)
    context = fitted.context(np.full(len(subjects), 0.5), subjects.covariates, subjects.labels)
    means = fitted.model.process.mean(context).cpu().numpy()
    order = np.linalg.svd(means - means.mean(0), full_matrices=False)[0][:, 0].argsort(
        kind="stable"
    )
    step = weights.sum() / _KEPT_SUBJECTS
    places = np.searchsorted(weights[order].cumsum(), step * (np.arange(_KEPT_SUBJECTS) + 0.5))
    return order[places], np.full(_KEPT_SUBJECTS, step)


def _seen_at(fitted: Fitted, subjects: Panel, times: Floats, group: Group) -> Visits:
    """Each time has those who are seen then, and who entered as long before as is usual."""
    schema, rng, schedule = fitted.schema, np.random.default_rng(0), subjects.all_at(times)
    plan = whole_plan(schedule, schema, group.covariates)
    context = fitted.context_of(schema.with_courses(replace(schedule, varying=plan), rng))
    if schema.follow_up is not None and fitted.model.process.has("entry"):
        offsets, seen, _ = schema.follow_up.draw(static := schema.predictors(subjects), 1.0, rng)
        planned = subjects.at(offsets, seen)
        lags = seen - planned.first_times[planned.owners]
        if schema.design is not None:
            lags = lags[schema.design.draw_stayed(planned, static, planned.values > 0, rng)]
        lags = rng.permutation(np.quantile(lags, (np.arange(len(subjects)) + 0.5) / len(subjects)))
        assert context.history is not None
        context.history[:, 0] = fitted.tensor(schedule.times - lags[schedule.owners])
    return Visits(context, int(subjects.labels[0]), (len(subjects), len(times)))


def _marginals(fitted: Fitted, schedule: Visits, steps: Ints, weights: Floats) -> Marginals:
    """At some `steps` of the schedule. Without a closed form, all times share their draws."""
    count, length = schedule.shape
    if isinstance(law := fitted.law, SubjectLaw):
        places = (length * np.arange(count)[:, None] + steps).ravel()
        context = schedule.context.take(fitted.tensor(places))
        visits = Visits(context, schedule.label, (count, len(steps)))
        return of_new_subjects(law, visits, fitted.tensor(weights).log(), _COMPONENTS)
    marks = (np.arange(rows := _KEPT_SUBJECTS if count > 1 else 1) + 0.5) / rows
    chosen = np.searchsorted(weights.cumsum(), marks * weights.sum())
    context = schedule.context.take(fitted.tensor((steps[:, None] + length * chosen).ravel()))
    visits = Visits(context, schedule.label, (len(context.times), 1))
    drawn = law.at_one_time.draw_roughly(visits, _COMPONENTS // rows, EvenRandomness(visits, rows))
    return Marginals.of_draws(drawn.reshape(len(steps), _COMPONENTS, -1).mT)
