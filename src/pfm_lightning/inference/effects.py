"""Every covariate's effect, adjusted for all the others."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats
from pfm_lightning.data.covariates import CategoricalCovariate, NumericCovariate
from pfm_lightning.data.groups import Group, reference_of
from pfm_lightning.errors import InputError, warn_each
from pfm_lightning.inference import caveats
from pfm_lightning.inference.estimands import Estimand
from pfm_lightning.inference.estimates import group_means
from pfm_lightning.inference.intervals import summarise
from pfm_lightning.inference.linear import Means
from pfm_lightning.inference.tables import Request
from pfm_lightning.io.names import with_columns
from pfm_lightning.tasks.convergence import convergence_warnings
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.tables import check_level

ADJUSTED = "Each effect is adjusted for all the others, and causal only if it was randomised."


class _Term(NamedTuple):
    """The `rows` of one covariate: a level, its reference, and the weights [G] of the `groups`."""

    name: str
    groups: list[Group]
    rows: list[tuple[Any, Any, Floats]]


def effects(fitted: Fitted, times: Any, level: float) -> pd.DataFrame:
    """One row for each feature, term and level; and for each of the `times`, if any are given."""
    schema, level, parts = fitted.schema, check_level(level), []
    if reason := caveats.why_no_means(fitted):
        raise InputError(reason)
    if not (terms := list(_terms(fitted))):
        raise InputError("This model has no effects. Fit it with covariates, or with a label.")
    stamps, at = None, fitted.subject_model.correction.times
    if times is not None:
        stamps, asked = Request(times).read(schema, [])
        at = asked.times
    features = [name for name in schema.columns if name in schema.features]
    said = caveats.of_model(fitted) + caveats.of_saved_model(fitted)
    for name, groups, rows in terms:
        each = Means.joined(group_means(fitted, Estimand(groups, at, adjusted=True))[0][1])
        if stamps is not None:
            everywhere = np.ones(len(each.value), bool)
            said += caveats.of_support(fitted, np.tile(at, len(groups)), [each], everywhere)
        visits = (each.correction.hats(fitted.tensor(at)) == 1) * each.correction.visits
        for value, reference, weights in rows:
            by_time = each.combined(np.asarray(np.kron(weights, np.eye(len(at)))))
            known = ~by_time.unknown
            for feature in features:
                found, a = by_time, schema.features.index(feature)
                keys = {"feature": feature, "term": name, "level": value, "reference": reference}
                if stamps is None:
                    shares = visits[:, a].sum(1).cpu().numpy() * known[:, a]
                    found = each.combined(np.kron(weights, shares / (shares.sum() or 1))[None])
                usable = known[:, a] if stamps is not None else known[:, a].any(keepdims=True)
                results = vars(summarise(found, level))
                columns = keys | {k: np.where(usable, v[:, a], np.nan) for k, v in results.items()}
                columns = with_columns({} if stamps is None else {schema.time: stamps}, columns)
                parts.append((features.index(feature), pd.DataFrame(columns, dtype=object)))
    table = pd.concat([part for _, part in sorted(parts, key=lambda x: x[0])], ignore_index=True)
    numbers = table.columns[-6:].union(table.columns[: stamps is not None])
    table[numbers] = table[numbers].infer_objects()
    if table.iloc[:, -6].isna().any():
        said.append("Rows are empty where nobody who was measured differs in that term.")
    warn_each([*convergence_warnings(fitted.record), *dict.fromkeys(said)], stacklevel=3)
    return table


def has_effects(fitted: Fitted) -> bool:
    return next(_terms(fitted), None) is not None


def _terms(fitted: Fitted) -> Iterator[_Term]:
    schema = fitted.schema

    def by_level(name: str, groups: list[Group], levels: list[Any], shares: Any) -> _Term:
        first, picks = reference_of(schema, name, levels, shares), np.eye(len(levels))
        others = (k for k in range(len(levels)) if k != first)
        return _Term(
            name, groups, [(levels[k], levels[first], picks[k] - picks[first]) for k in others]
        )

    if schema.label is not None:
        groups = [Group({}, k) for k in range(fitted.classes)]
        yield by_level(schema.label, groups, [*schema.classes], fitted.frequencies)
    for covariate in (*schema.covariates, *schema.varying):
        values, shares = covariate.common_values, np.delete(covariate.shares, covariate.rare)
        if isinstance(covariate, NumericCovariate) and not covariate.shares:
            # The least-squares line through a curve; without one, two points are enough.
            values = np.array(covariate.knots[1:-1] if covariate.knots[2:-1] else covariate.knots)
            if f"spline({covariate.name})" not in fitted.record.get("terms", ()):
                values = np.array([half.mean() for half in np.array_split(values, 2)])
            shares = np.ones(len(values))
        if len(np.unique(values)) < 2:
            continue
        groups = [Group({covariate.name: np.array([value])}) for value in values]
        if isinstance(covariate, CategoricalCovariate):
            yield by_level(covariate.name, groups, covariate.decode(values).tolist(), shares)
        else:
            pulls = shares * (values - np.average(values, weights=shares))
            yield _Term(covariate.name, groups, [(None, None, pulls / (pulls @ values))])
