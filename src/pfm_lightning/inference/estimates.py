"""Mean curves and contrasts as tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, warn_each
from pfm_lightning.inference import caveats
from pfm_lightning.inference.intervals import Estimates, summarise
from pfm_lightning.inference.means import means
from pfm_lightning.inference.populations import Group, population_of, with_group
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.populations import read_fixed, read_times_and_plan
from pfm_lightning.ingest.time_lists import read_time_list
from pfm_lightning.io.names import listing, matches, shorten, with_columns
from pfm_lightning.tasks.convergence import convergence_warnings, why_no_errors
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.tables import check_level

NOT_CAUSAL = "A contrast is a causal effect only if the groups were randomised."
_MOST_TIMES = 1000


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
    if fitted.parameter_error is None:
        raise InputError(why_no_errors(fitted.record))
    whole, population = (
        times if since is None else np.append(times, since),
        population_of(fitted, over),
    )
    each = [
        means(fitted, whole, with_group(fitted.schema, population, group, whole, plan))
        for group in groups
    ]
    wanted = each[0] - each[1] if each[1:] else each[0]
    wanted = wanted if since is None else wanted.since_last()
    # A table of subjects is taken as it is, while the training subjects are a sample.
    found = summarise(
        fitted, wanted, population, over is None, level, len(each) - 1 + (since is not None)
    )
    if since is not None:
        for own in vars(found).values():
            own[times == since] = 0
    messages = caveats.of_model(fitted) + caveats.of_estimates(fitted, times, wanted, found)
    warn_each(messages, stacklevel=5)
    return found
