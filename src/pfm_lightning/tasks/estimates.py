"""Mean curves and contrasts as tables."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.covariates import encode_covariates
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, PanelWarning, warn_each
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.plans import whole_plan
from pfm_lightning.ingest.populations import read_fixed, read_subjects, read_times_and_plan
from pfm_lightning.ingest.time_lists import read_time_list
from pfm_lightning.io.names import listing, matches, shorten, with_columns
from pfm_lightning.tasks.convergence import convergence_warnings, why_no_errors
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.means import Population, means
from pfm_lightning.tasks.tables import check_level

NOT_CAUSAL = "A contrast is a causal effect only if the groups were randomised."
_DRAWN_SUBJECTS, _MOST_TIMES = 2048, 1000


class Group(NamedTuple):
    """What is set for everyone: covariates by name, and the class unless it is None."""

    covariates: Mapping[str, Floats]
    label: int | None = None


@dataclass(frozen=True)
class Estimates:
    """[T, p] each."""

    estimate: Floats
    standard_error: Floats
    lower: Floats
    upper: Floats


def mean(
    fitted: Fitted, times: Any, covariates: Any, label: Any, since: Any, over: Any, level: float
) -> pd.DataFrame:
    """One row for each time and feature."""
    schema = fitted.schema
    group = Group(
        read_fixed(covariates, schema), None if label is None else schema.class_index(label)
    )
    return _table(fitted, [group], times, since, over, level)


def contrast(
    fitted: Fitted,
    name: str,
    values: Sequence[Any],
    times: Any,
    since: Any,
    over: Any,
    level: float,
) -> pd.DataFrame:
    """The mean at the first of `values` of a covariate or the label, minus that at the second."""
    return _table(fitted, groups_of(fitted.schema, name, values), times, since, over, level)


def groups_of(schema: Schema, name: str, values: Sequence[Any]) -> list[Group]:
    """One for each of `values` of a covariate or of the label."""
    if schema.label is not None and matches(name, [schema.label]):
        return [Group({}, schema.class_index(value)) for value in values]
    names = [covariate.name for covariate in (*schema.covariates, *schema.varying)]
    if not matches(name, names):
        names += [schema.label] if schema.label else []
        remedy = f"Choose from: {listing(names)}." if names else "Fit with it in covariates."
        raise InputError(f"'{shorten(name)}' is neither a covariate nor the label. {remedy}")
    return [Group(read_fixed({name: value}, schema)) for value in values]


def _table(
    fitted: Fitted, groups: list[Group], times: Any, since: Any, over: Any, level: float
) -> pd.DataFrame:
    schema, (stamps, plan) = fitted.schema, read_times_and_plan(times, fitted.schema)
    if len(stamps) > _MOST_TIMES:
        raise InputError(f"{len(stamps):,} times are too many. Give at most {_MOST_TIMES:,}.")
    start = None if since is None else schema.axis.to_model(read_time_list(since, schema))
    if start is not None and len(start) > 1:
        raise InputError("since is the one time from which changes are counted. Give only one.")
    at, origin = schema.axis.to_model(stamps), None if start is None else float(start[0])
    checks.warn_of_extrapolation(at if start is None else np.append(at, start), schema)
    found = estimate(fitted, groups, at, origin, over, check_level(level), plan)
    warn_each(convergence_warnings(fitted.record), stacklevel=4)
    columns = {"feature": np.tile(schema.columns, len(stamps))}
    for name, values in vars(found).items():
        wide = schema.frame(stamps, stamps, values, words=False)[list(schema.columns)]
        if name == "standard_error" or len(groups) > 1 or since is not None:
            wide[list(schema.constants)] = 0
        columns[name] = wide.to_numpy(np.float64).ravel()
    keys = {schema.time: stamps.repeat(len(schema.columns))}
    return pd.DataFrame(with_columns(keys, columns))


def estimate(
    fitted: Fitted,
    groups: Sequence[Group],
    times: Floats,
    since: float | None = None,
    over: Any = None,
    level: float = 0.95,
    plan: Floats | None = None,
) -> Estimates:
    """The mean of one group at model `times`, or the difference of two."""
    from scipy.special import stdtrit

    if (error := fitted.parameter_error) is None:
        raise InputError(why_no_errors(fitted.record))
    if error.subjects < fitted.record.get("subjects", 0) / 1.1:
        message = f"For speed, these estimates rest on a random {error.subjects:,} of the subjects."
        warnings.warn(message, PanelWarning, stacklevel=5)
    given = len(times)
    times = times if since is None else np.append(times, since)
    values, labels, weights = _subjects(fitted, over)
    found = []
    for group in groups:
        covariates = _encoded(fitted, values, weights, group, drawn=over is None)
        classes = labels if group.label is None else np.full(len(labels), group.label)
        planned = _plan(fitted.schema, times, given, plan, group)
        planned = None if planned is None else planned[:, None].repeat(len(labels), 1)
        found.append(means(fitted, times, Population(covariates, classes, weights, planned)))
    wanted = found[0] - found[1] if found[1:] else found[0]
    wanted = wanted if since is None else wanted.since_last()
    # A table of subjects is taken as it is, while the training subjects are a sample.
    centre, errors = wanted.summary(weights, error.subjects if over is None else np.inf)
    if since is not None:
        errors[times[:-1] == since] = 0
    half = stdtrit(error.freedom(fitted.model.process), (1 + level) / 2) * errors
    if found[1:] or since is not None:
        return Estimates(centre, errors, centre - half, centre + half)
    ends = map(_inside, fitted.schema.domains, centre.T, half.T)
    return Estimates(centre, errors, *np.stack(list(ends), axis=-1))


def _subjects(fitted: Fitted, over: Any) -> tuple[list[Floats], Ints, Floats]:
    """Static covariates, classes and weights: of the table `over`, or like those of training."""
    schema, rng = fitted.schema, np.random.default_rng(0)
    count = _DRAWN_SUBJECTS if schema.covariates else 1
    values, labels = [np.full(count, np.nan) for _ in schema.covariates], np.full(count, -1)
    if over is not None:
        values, labels = read_subjects(over, schema)
    if fitted.covariate_model is not None:
        values = fitted.covariate_model.draw(values, labels, rng)[0]
    encoded = encode_covariates(schema.covariates, values, len(labels))
    nobody = np.zeros(0)
    panel = Panel(
        labels, np.zeros(len(labels) + 1, np.int64), nobody, nobody, nobody, encoded, labels
    )
    known = labels[:, None] == np.arange(fitted.classes)
    shares = np.where(labels[:, None] < 0, np.exp(fitted.log_priors(panel)), known)
    shares /= shares.sum(1, keepdims=True)
    if over is None:
        shares *= fitted.frequencies / shares.mean(0)
    rows, classes = np.nonzero(shares)
    return [own[rows] for own in values], classes, shares[rows, classes] / shares.sum()


def _encoded(
    fitted: Fitted, values: list[Floats], weights: Floats, group: Group, drawn: bool
) -> Floats:
    """[n, c] with the group's covariates set. Drawn ones get exactly their training mean."""
    covariates = fitted.schema.covariates
    fixed = [group.covariates.get(covariate.name) for covariate in covariates]
    columns = [
        own if one is None else np.full(len(own), one[0])
        for own, one in zip(values, fixed, strict=True)
    ]
    encoded = encode_covariates(covariates, columns, len(weights))
    checks.warn_of_unseen_covariates(
        covariates, [np.zeros(0) if one is None else one for one in fixed]
    )
    free = np.repeat([one is None for one in fixed], [covariate.width for covariate in covariates])
    centre = fitted.subject_model.parameter_error.centre.cpu().numpy()
    return encoded + drawn * free * (centre - weights @ encoded)


def _plan(
    schema: Schema, times: Floats, given: int, plan: Floats | None, group: Group
) -> Floats | None:
    """[T, v] at `times`, of which only the first `given` are those of `plan`."""
    if plan is not None:
        plan = np.pad(plan, ((0, len(times) - given), (0, 0)), constant_values=np.nan)
    one = np.zeros(1, np.int64)
    schedule = Panel(
        one, np.array([0, len(times)]), times, times, times, np.zeros((1, 0)), one, varying=plan
    )
    return whole_plan(schedule, schema, group.covariates)


def _inside(domain: Domain, centre: Floats, half: Floats) -> Floats:
    """[2, T] an interval that is symmetric on the log or logit scale, and so within the bounds."""
    lower, upper = (
        (domain.levels[0], domain.levels[-1]) if domain.levels else (domain.lower, domain.upper)
    )
    half = half * np.array([[-1], [1]])
    if lower is None and upper is None:
        return np.asarray(centre + half)
    below, above = (
        np.inf if end is None else np.abs(centre - end) + 1e-300 for end in (lower, upper)
    )
    # The factor on the odds of the distances to the two bounds.
    growth = np.expm1(np.clip(half / below + half / above, -30, 30))
    return np.asarray(centre + growth / (1 / below + (1 + growth) / above))
