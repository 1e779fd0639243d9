"""The hazard ratios that a model reports, each as weights on one kind's coefficients."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.data.covariates import CategoricalCovariate, NumericCovariate
from pfm_lightning.model.terms.splines import by_input, spline_values
from pfm_lightning.tasks.fitted import Fitted

# In standard deviations of the events' times.
_TIMES_SHOWN = (-1.0, 0.0, 1.0)


class Ratio(NamedTuple):
    """Of a feature or covariate, its `source`, for the step `per`."""

    source: str
    term: str
    per: str
    weights: Floats


def _weights(fitted: Fitted, start: int, own: Floats | Sequence[float]) -> Floats:
    count = len(fitted.subject_model.hazard.coefficients)
    return np.pad(np.asarray(own, dtype=np.float64), (start, count - start - len(own)))


def plain_ratios(fitted: Fitted, coefficients: Floats, units: Floats) -> Iterator[Ratio]:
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
            steps = {
                f"{levels[k]} against {levels[0]}": codes[[0, k]] for k in range(1, len(codes))
            }
        for per, pair in steps.items():
            if (own := np.diff(covariate.encode(pair) @ covariate.pooling, axis=0)[0]).any():
                yield Ratio(covariate.name, covariate.name, per, _weights(fitted, start, own))
        start += covariate.width
    contrasts, label = fitted.model.contrasts.cpu().numpy(), str(schema.label)
    for level, own in zip(schema.classes[1:], contrasts[1:], strict=False):
        weights = _weights(fitted, start, own - contrasts[0])
        yield Ratio(label, label, f"{level} against {schema.classes[0]}", weights)


def ratios_over_time(fitted: Fitted, plain: Sequence[Ratio]) -> Iterator[Ratio]:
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


def ratios_along_curves(fitted: Fitted) -> Iterator[Ratio]:
    """For each spline, the ratios at its knots against the middle one."""
    hazard, schema = fitted.subject_model.hazard, fitted.schema
    features, splines = len(schema.features), hazard.splines
    covariates = {covariate.name: covariate for covariate in (*schema.covariates, *schema.varying)}
    for place, own in by_input(splines).items():
        knots = splines[own.start, 1 : own.stop - own.start + 3]
        bends = spline_values(splines[own], knots).cpu().numpy()
        values, line = knots.cpu().numpy(), knots.cpu().numpy()
        if place < features:
            name, start, line = (
                schema.features[place],
                place,
                line / float(hazard.spreads[0, place]),
            )
            values = fitted.observation.decode(knots[:, None].expand(-1, features), False)[:, place]
        else:
            name = next(s.name for s in fitted.sources if s.columns[0] == place - features)
            covariate, start = covariates[name], features + place
            assert isinstance(covariate, NumericCovariate)
            values = covariate.mean + covariate.scale * values
        middle, first = len(knots) // 2, len(hazard.coefficients) - len(splines) + own.start
        for knot in (knot for knot in range(len(knots)) if knot != middle):
            weights = _weights(fitted, start, [line[knot] - line[middle]])
            weights += _weights(fitted, first, bends[knot] - bends[middle])
            per = f"{values[knot]:.3g} against {values[middle]:.3g}"
            yield Ratio(name, f"curve of {name}", per, weights)
