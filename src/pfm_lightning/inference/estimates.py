"""Means and contrasts with their intervals, overall or in subgroups."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.data.groups import Group, Subgroup, levels_of
from pfm_lightning.errors import InputError, PanelWarning, warn_each
from pfm_lightning.inference import caveats
from pfm_lightning.inference.estimands import Estimand
from pfm_lightning.inference.intervals import Estimates, summarise
from pfm_lightning.inference.linear import Means
from pfm_lightning.inference.means import Population, means, populations, subjects_of, with_group
from pfm_lightning.inference.shares import as_shares
from pfm_lightning.inference.subgroups import correction_for
from pfm_lightning.io.names import listing
from pfm_lightning.tasks.fitted import Fitted

NOT_CAUSAL = "A contrast is a causal effect only if the groups were randomised."
# The error of an average over times, over what it would be if they were independent.
_WITHIN_SUBJECTS = 0.8


class Answer(NamedTuple):
    """Of everyone or of one `subgroup`: `each` group's means, what is `wanted` and its interval.

    The `estimand` has the times that were used. `blank` [R, p] marks rows without a comparison.
    """

    subgroup: Subgroup | None
    estimand: Estimand
    each: list[Means]
    wanted: Means
    found: Estimates
    blank: Mask


def group_means(
    fitted: Fitted, estimand: Estimand, over: Any = None, by: Any = None
) -> list[tuple[Subgroup | None, list[Means]]]:
    """Each group's means: overall, or at each level of `by` that has subjects."""
    if reason := caveats.why_no_means(fitted):
        raise InputError(reason)
    schema, groups, times = fitted.schema, estimand.groups, estimand.all_times
    for group in groups:
        group.check_common(schema)
    levels, given = [] if by is None else levels_of(schema, by, groups), subjects_of(fitted, over)
    apart = {} if over is None else given.apart(schema, fitted.frequencies)
    apart = {name: size for name, size in apart.items() if name not in groups[0].names(schema)}
    correction = correction_for(fitted, estimand, apart, levels[0].name if levels else None)
    everyone = populations(fitted, replace(given, correction=correction), over is None, levels)
    if empty := [each.level for each, whom in zip(levels, everyone, strict=False) if not whom]:
        warn_each([f"Left out for want of subjects: {levels[0].name} {listing(empty)}."], 6)

    def of(whom: Population, group: Group) -> Means:
        whom = with_group(schema, whom, group, times, estimand.plan)
        return as_shares(fitted, means(fitted, times, whom), whom, times, estimand.last)

    pairs = zip_longest(everyone, levels)
    return [(each, [of(whom, g) for g in groups]) for whom, each in pairs if whom is not None]


def answers(
    fitted: Fitted, estimand: Estimand, over: Any = None, by: Any = None, level: float = 0.95
) -> list[Answer]:
    """One, or one for each level of `by`. A row without a comparison is NaN, and in no summary."""
    schema, parts = fitted.schema, group_means(fitted, estimand, over, by)
    found, messages = [], caveats.of_model(fitted) + caveats.of_saved_model(fitted)
    each_time = replace(estimand, summary=None, scale="difference")
    unknown = np.array([each_time.of(schema, each).unknown for _, each in parts])
    unknown &= len(estimand.groups) > 1
    lacking = np.asarray(unknown.any((0, 2)))
    if estimand.summary and lacking.any() and not lacking.all():
        text = caveats.no_comparison(schema, estimand, lacking)
        warn_each([f"{text} The {estimand.summary} leaves that out."], stacklevel=5)
        return answers(fitted, estimand.at(~lacking), over, by, level)
    for (subgroup, each), blank in zip(parts, unknown, strict=True):
        wanted = estimand.of(schema, each)
        compared = np.resize(~blank.any(1), len(estimand.all_times))
        said = caveats.of_support(fitted, estimand.all_times, each, compared)
        blank = blank.any(0, keepdims=True) if estimand.summary else blank
        estimates = estimand.as_asked(summarise(wanted, level, estimand.powers(schema)))
        estimates = Estimates(*(np.where(blank, np.nan, x) for x in vars(estimates).values()))
        found.append(Answer(subgroup, estimand, each, wanted, estimates, blank))
        place = "" if subgroup is None else f"Where {subgroup.name} is {subgroup.level}: "
        said += caveats.of_estimates(fitted, estimand, each, wanted)
        messages += [place + text for text in said]
    warn_each(messages, stacklevel=5)
    return found


def estimate(
    fitted: Fitted, groups: Sequence[Group], times: Floats, since: float | None = None
) -> Estimates:
    """The mean of one group at model `times`, or the difference of two."""
    return answers(fitted, Estimand(groups, times, since))[0].found


def between_subjects(fitted: Fitted, estimand: Estimand) -> list[str]:
    """Where subjects change treatment, as in a crossover, single times ignore that they do."""
    schema, correction = fitted.schema, fitted.subject_model.correction
    (name,) = estimand.groups[0].names(schema)
    varying = any(covariate.name == name for covariate in schema.varying)
    if not varying or estimand.summary is not None:
        return []
    each_time = Estimand(estimand.groups, correction.times, summary="average")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PanelWarning)
        (single,) = answers(fitted, each_time)
    average, times = single.wanted, single.estimand.times
    apart = np.linalg.norm((single.each[0] - single.each[1]).errors, axis=0) / len(times)
    if not (paired := average.errors[0] < _WITHIN_SUBJECTS * apart).any():
        return []
    a = int(paired.argmax())
    return [
        f"At a single {schema.time}, this compares subjects who have one value of '{name}' with "
        "others who have the other. But subjects change it, and comparing each with itself is more "
        f"precise: the average difference in '{schema.features[a]}' over {schema.time} "
        f"{listing([*map(schema.axis.text, times)], 8)} is {average.value[0, a]:.4g}, with a "
        f"standard error of {average.errors[0, a]:.2g}. Ask for it with the summary 'average'."
    ]
