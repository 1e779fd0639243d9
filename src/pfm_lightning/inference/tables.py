"""`mean` and `contrast` as tables."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.data.categories import indicator
from pfm_lightning.data.groups import Group
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, PanelWarning, warn_each
from pfm_lightning.inference.caveats import no_comparison
from pfm_lightning.inference.estimands import Estimand
from pfm_lightning.inference.estimates import Answer, answers, between_subjects
from pfm_lightning.inference.intervals import all_zero
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.populations import groups_of, read_fixed
from pfm_lightning.ingest.time_lists import read_time_list, read_times_and_plan
from pfm_lightning.io.names import listing, with_columns
from pfm_lightning.tasks.convergence import convergence_warnings
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.tables import check_level

_MOST_TIMES, _TESTED = 1000, ("df", "p_value")


@dataclass(frozen=True)
class Request:
    """The arguments of `PanelFlow.contrast`, as the user gave them."""

    times: Any
    since: Any = None
    over: Any = None
    level: float = 0.95
    by: Any = None
    summary: str | None = None
    scale: str = "difference"
    test: bool = False

    def read(self, schema: Schema, groups: list[Group]) -> tuple[NDArray[Any], Estimand]:
        """The times as they are written, and what is asked."""
        stamps, plan = read_times_and_plan(self.times, schema)
        if len(stamps) > _MOST_TIMES:
            raise InputError(f"{len(stamps):,} times are too many. Give at most {_MOST_TIMES:,}.")
        start = None
        if self.since is not None:
            start, *more = schema.axis.to_model(read_time_list(self.since, schema)).tolist()
            if more:
                raise InputError("since is the one time from which changes count. Give only one.")
        found = Estimand(
            groups, schema.axis.to_model(stamps), start, self.summary, self.scale, plan
        )
        checks.check_times(found.all_times, schema)
        return stamps, found


def mean(fitted: Fitted, covariates: Any, label: Any, request: Request) -> pd.DataFrame:
    """One row for each time and feature."""
    schema = fitted.schema
    index = None if label is None else schema.class_index(label)
    return _table(fitted, [Group(read_fixed(covariates, schema), index)], request)


def contrast(fitted: Fitted, name: str, values: Sequence[Any], request: Request) -> pd.DataFrame:
    """The mean at the first of `values` of a covariate or the label, against that at the second."""
    return _table(fitted, groups_of(fitted.schema, name, values), request)


def suited_columns(schema: Schema, estimand: Estimand) -> list[str]:
    """The features that can be compared on its scale, after a warning that names the others."""
    unsuited = estimand.unsuited(schema)
    by_reason = {why: [n for n in unsuited if unsuited[n] == why] for why in unsuited.values()}
    reasons = "; ".join(f"{listing(names, 5)} ({why})" for why, names in by_reason.items())
    if len(unsuited) == len(schema.columns):
        raise InputError(
            f"There is no {estimand.scale} of {reasons}. Use the difference; or, if a feature's "
            "range was not recognised, state it in data.domains."
        )
    if unsuited:
        warn_each([f"Left out, since there is no {estimand.scale} of them: {reasons}."], 5)
    return [name for name in schema.summarised if name not in unsuited]


def _table(fitted: Fitted, groups: list[Group], request: Request) -> pd.DataFrame:
    schema, (stamps, estimand) = fitted.schema, request.read(fitted.schema, groups)
    names = suited_columns(schema, estimand)
    found = answers(fitted, estimand, request.over, request.by, check_level(request.level))
    estimand = check_compared(schema, estimand, found)
    crossing = between_subjects(fitted, estimand) if len(groups) > 1 else []
    warn_each([*convergence_warnings(fitted.record), *crossing], stacklevel=4)
    factors = estimand.weights(schema).sum(1) * estimand.leans
    lasts = {
        indicator(name, schema.categories[name][-1]): a[-1] for name, a in schema.unordered.items()
    }
    places = [[*schema.features, *lasts, *schema.constants].index(name) for name in names]
    with warnings.catch_warnings(action="ignore", category=PanelWarning):
        asked = replace(estimand, last=True), request.over, request.by, request.level
        again = answers(fitted, *asked) if lasts else found
    constants, parts = np.outer(factors, list(schema.constants.values())), []
    of_constants = {"standard_error": 0 * constants} | dict.fromkeys(_TESTED, np.nan * constants)
    for answer, other in zip(found, again, strict=True):
        further = {name: x[:, [*lasts.values()]] for name, x in vars(other.found).items()}
        keys = _level(answer)
        keys |= {} if estimand.summary else {schema.time: stamps.repeat(len(names))}
        columns = {"feature": np.tile(names, len(factors))} | {
            name: np.hstack([values, further[name], of_constants.get(name, constants)])[
                :, places
            ].ravel()
            for name, values in vars(answer.found).items()
            if request.test or name not in _TESTED
        }
        parts.append(pd.DataFrame(with_columns(keys, columns)))
    table = pd.concat(parts, ignore_index=True)
    if request.test:
        table.attrs = tests(fitted, estimand, found, names)
    return table


def check_compared(schema: Schema, asked: Estimand, found: list[Answer]) -> Estimand:
    """What was answered. A time without any comparison is refused, and empty rows are explained."""
    blank, estimand = np.array([answer.blank for answer in found]), found[0].estimand
    nothing, some = (np.resize(x, len(asked.times)) for x in (blank.all((0, 2)), blank.any((0, 2))))
    if nothing.any():
        raise InputError(f"{no_comparison(schema, asked, nothing)} Ask for other times.")
    if some.any():
        warn_each([f"Some rows are empty. {no_comparison(schema, asked, some)}"], stacklevel=5)
    return estimand


def _level(answer: Answer) -> dict[Any, Any]:
    return {} if answer.subgroup is None else {answer.subgroup.name: answer.subgroup.level}


def tests(
    fitted: Fitted, estimand: Estimand, found: list[Answer], names: Sequence[str]
) -> dict[Any, list[dict[str, Any]]]:
    """Of no effect at any time, and of the same effect in all subgroups.

    They are plain rows, since pandas cannot join tables that have tables in their `attrs`.
    """
    schema, each_time = fitted.schema, replace(estimand, summary=None)
    features = {name: schema.features.index(name) for name in names if name in schema.features}
    joint = [(_level(answer), [each_time.of(schema, answer.each)]) for answer in found]
    asked = {"joint": joint}
    if len(found) > 1:
        asked["interaction"] = [({}, [answer.wanted - found[0].wanted for answer in found[1:]])]
    return {
        kind: [
            with_columns(keys, {"feature": name} | all_zero(parts, a))
            for keys, parts in rows
            for name, a in features.items()
        ]
        for kind, rows in asked.items()
    }
