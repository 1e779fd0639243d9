"""Hazard ratios, as a table."""

import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats
from pfm_lightning.data.covariates import CategoricalCovariate, NumericCovariate
from pfm_lightning.data.groups import reference_of
from pfm_lightning.errors import PanelWarning, warn_each
from pfm_lightning.io.names import listing
from pfm_lightning.model.terms.splines import by_input, spline_values
from pfm_lightning.tasks.convergence import convergence_warnings
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.risk_tables import hazard_of
from pfm_lightning.tasks.tables import check_level

_MOST_NAMED = 12
# In standard deviations of the events' times.
_TIMES_SHOWN = (-1.0, 0.0, 1.0)


class Ratio(NamedTuple):
    """Of a feature or covariate, its `source`, for the step `per`."""

    source: str
    term: str
    per: str
    weights: Floats


def _weights(fitted: Fitted, start: int, part: Floats | Sequence[float]) -> Floats:
    count = len(fitted.subject_model.hazard.coefficients)
    return np.pad(np.asarray(part, dtype=np.float64), (start, count - start - len(part)))


def _plain_ratios(fitted: Fitted, coefficients: Floats, units: Floats) -> Iterator[Ratio]:
    """Those that hold throughout, or else on average."""
    schema, features = fitted.schema, len(units)
    for name in (name for name in schema.columns if name in schema.features):
        a = schema.features.index(name)
        per = ("unit", "doubling")[bool(units[a, 1])] if units[a].any() else "standard deviation"
        yield Ratio(name, name, per, _weights(fitted, a, [units[a].sum() or 1.0]))
        if coefficients[features + a]:
            weights = _weights(fitted, features + a, [1.0])
            yield Ratio(name, f"slope of {name}", "standard deviation", weights)
    start = 2 * features
    for covariate in (*schema.covariates, *schema.varying):
        steps = {"unit": np.array([0.0, 1.0])}
        if isinstance(covariate, CategoricalCovariate):
            codes = covariate.common_values
            levels = covariate.decode(codes)
            first = reference_of(schema, covariate.name, levels.tolist(), [1])
            others = (k for k in range(len(codes)) if k != first)
            steps = {f"{levels[k]} against {levels[first]}": codes[[first, k]] for k in others}
        for per, pair in steps.items():
            if (step := np.diff(covariate.encode(pair) @ covariate.pooling, axis=0)[0]).any():
                yield Ratio(covariate.name, covariate.name, per, _weights(fitted, start, step))
        start += covariate.width
    contrasts, label = fitted.model.contrasts.cpu().numpy(), str(schema.label)
    first = reference_of(schema, label, schema.classes, [1])
    for k, level in enumerate(schema.classes):
        if k != first:
            weights = _weights(fitted, start, contrasts[k] - contrasts[first])
            yield Ratio(label, label, f"{level} against {schema.classes[first]}", weights)


def _ratios_over_time(fitted: Fitted, plain: Sequence[Ratio]) -> Iterator[Ratio]:
    """Those of the `plain` ones that change, at an early, a middle and a late node."""
    hazard, schema = fitted.subject_model.hazard, fitted.schema
    timed, courses = hazard.timed.long().cpu().numpy(), hazard.courses.cpu().numpy()
    for ratio in (ratio for ratio in plain if ratio.weights[timed].any()):
        for node in np.unique(np.abs(courses[:, :1] - _TIMES_SHOWN).argmin(0)):
            further = np.outer(ratio.weights[timed], courses[node]).ravel()
            yield ratio._replace(
                term=f"{ratio.term} at {schema.time} {schema.axis.text(float(hazard.nodes[node]))}",
                weights=ratio.weights + _weights(fitted, hazard.plain_terms, further),
            )


def _ratios_along_curves(fitted: Fitted) -> Iterator[Ratio]:
    """For each spline, the ratios at its knots against the middle one."""
    hazard, schema = fitted.subject_model.hazard, fitted.schema
    features, splines = len(schema.features), hazard.splines
    covariates = {covariate.name: covariate for covariate in (*schema.covariates, *schema.varying)}
    for place, span in by_input(splines).items():
        knots = splines[span.start, 1 : span.stop - span.start + 3]
        bends = spline_values(splines[span], knots).cpu().numpy()
        values, line = knots.cpu().numpy(), knots.cpu().numpy()
        if place < features:
            name, start = schema.features[place], place
            line = line / float(hazard.spreads[0, place])
            values = fitted.observation.decode(knots[:, None].expand(-1, features), False)[:, place]
        else:
            name = next(s.name for s in fitted.sources if s.columns[0] == place - features)
            covariate, start = covariates[name], features + place
            assert isinstance(covariate, NumericCovariate)
            values = covariate.mean + covariate.scale * values
        middle, first = len(knots) // 2, len(hazard.coefficients) - len(splines) + span.start
        for knot in (knot for knot in range(len(knots)) if knot != middle):
            weights = _weights(fitted, start, [line[knot] - line[middle]])
            weights += _weights(fitted, first, bends[knot] - bends[middle])
            per = f"{values[knot]:.3g} against {values[middle]:.3g}"
            yield Ratio(name, f"curve of {name}", per, weights)


def associations(fitted: Fitted, level: float) -> pd.DataFrame:
    """One row for each kind of event and term of its hazard."""
    from scipy.special import ndtri

    hazard, rows, reach = hazard_of(fitted), [], ndtri((1 + check_level(level)) / 2)
    warn_each(convergence_warnings(fitted.record), stacklevel=3)
    parts = (
        part.cpu().numpy() for part in (hazard.coefficients.T, hazard.covariance, hazard.units)
    )
    varying: dict[str, None] = {}
    for kind, coefficients, covariance, units in zip(fitted.schema.kinds, *parts, strict=True):
        plain = list(_plain_ratios(fitted, coefficients, units))
        further = [*_ratios_over_time(fitted, plain), *_ratios_along_curves(fitted)]
        varying |= dict.fromkeys(f"'{ratio.source}'" for ratio in further)
        for source, term, per, weights in plain + further:
            log, error = weights @ coefficients, np.sqrt(weights @ covariance @ weights)
            others = dict.fromkeys(ratio.source for ratio in plain if ratio.source != source)
            adjusted = (f"current {x}" if x in fitted.schema.features else x for x in others)
            ends = np.exp(log + reach * error * np.array([0, -1, 1]))
            rows.append((kind, term, per, *ends, listing([*adjusted], _MOST_NAMED)))
    if varying:
        message = (
            f"The hazard ratio of {listing([*varying])} changes over time or along its values. The "
            "plain ratio is only an average; further rows show how it changes."
        )
        warnings.warn(message, PanelWarning, stacklevel=3)
    columns = ["event", "term", "per", "hazard_ratio", "lower", "upper", "adjusted_for"]
    return pd.DataFrame(rows, columns=columns)
