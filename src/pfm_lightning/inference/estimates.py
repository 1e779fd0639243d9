"""Means and contrasts with their intervals, overall or in subgroups."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.data.groups import Group, Subgroup
from pfm_lightning.errors import InputError, PanelWarning, warn_each
from pfm_lightning.inference import caveats
from pfm_lightning.inference.estimands import Estimand
from pfm_lightning.inference.intervals import Estimates, summarise
from pfm_lightning.inference.linear import Means
from pfm_lightning.inference.means import means, populations, with_group
from pfm_lightning.inference.subgroups import corrections_for, levels_of, separating
from pfm_lightning.io.names import listing
from pfm_lightning.tasks.fitted import Fitted

NOT_CAUSAL = "A contrast is a causal effect only if the groups were randomised."
# The error of an average over times, over what it would be if they were independent.
_WITHIN_SUBJECTS = 0.8


class Answer(NamedTuple):
    """Of everyone or of one `subgroup`: `each` group's means, what is `wanted` and its interval."""

    subgroup: Subgroup | None
    each: list[Means]
    wanted: Means
    found: Estimates


def answers(
    fitted: Fitted, estimand: Estimand, over: Any = None, by: Any = None, level: float = 0.95
) -> list[Answer]:
    """One, or one for each level of `by` that has subjects."""
    if reason := caveats.why_no_means(fitted):
        raise InputError(reason)
    schema, groups, times = fitted.schema, estimand.groups, estimand.all_times
    for group in groups:
        group.check_common(schema)
    levels = [] if by is None else levels_of(fitted, by, groups)
    correction = corrections_for(fitted, groups[0].names(schema))[0]
    correction = separating(fitted, levels[0].name, groups) if levels else correction
    found, messages, empty = [], caveats.of_model(fitted) + caveats.of_saved_model(fitted), []
    for whom, subgroup in zip_longest(populations(fitted, over, correction, levels), levels):
        if whom is None:
            empty.append(subgroup and subgroup.level)
            continue
        each = [
            means(fitted, times, with_group(schema, whom, g, times, estimand.plan)) for g in groups
        ]
        wanted = estimand.of(schema, each)
        estimates = estimand.as_asked(summarise(wanted, level, estimand.leans))
        found.append(Answer(subgroup, each, wanted, estimates))
        place = "" if subgroup is None else f"Where {subgroup.name} is {subgroup.level}: "
        messages += [place + text for text in caveats.of_estimates(fitted, estimand, each, wanted)]
    if empty:
        messages.append(f"Left out for want of subjects: {levels[0].name} {listing(empty)}.")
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
    times = np.unique(correction.knots[correction.knots.isfinite()].cpu().numpy())
    each_time = Estimand(estimand.groups, times)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PanelWarning)
        (single,) = answers(fitted, each_time)
    average = replace(each_time, summary="average").of(schema, single.each)
    apart = np.linalg.norm(single.wanted.errors, axis=0) / len(times)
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
