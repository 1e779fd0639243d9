"""Risks and hazard ratios, and their tables."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.covariates import CategoricalCovariate, NumericCovariate
from pfm_lightning.data.groups import reference_of
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, PanelWarning, warn_each
from pfm_lightning.ingest.panels import read_visits_until
from pfm_lightning.ingest.time_lists import parse_times, read_time_list
from pfm_lightning.io.categories import level_array
from pfm_lightning.io.names import counted, listing, with_columns
from pfm_lightning.model.process.hazard import Hazard, rates
from pfm_lightning.model.terms.splines import by_input, spline_values
from pfm_lightning.tasks.classification import class_probabilities
from pfm_lightning.tasks.convergence import convergence_warnings
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.posterior import MANY_CURVES, Posterior, each_posterior
from pfm_lightning.tasks.tables import check_labels, check_level, known_schema

_MOST_HORIZONS, _STEPS_A_NODE, _MOST_NAMED = 200, 4, 12
# In standard deviations of the events' times.
_TIMES_SHOWN = (-1.0, 0.0, 1.0)


def hazard_of(fitted: Fitted) -> Hazard:
    """The model's hazards, if it has any."""
    if not fitted.schema.kinds:
        raise InputError("This model has no events. Fit it with event_time and event.")
    return fitted.subject_model.hazard


def read_window(
    schema: Schema, last: float, landmark: Any, horizons: Any
) -> tuple[float, Any, Floats]:
    """The landmark's model time, and the horizons' stamps and model times. `last` ends them."""
    axis = schema.axis
    if landmark is None or horizons is None:
        raise InputError("Give both a landmark and the horizons.")
    horizons = parse_times(horizons, schema) if isinstance(horizons, str) else horizons
    start = axis.to_model(read_time_list(landmark, schema))
    stamps = read_time_list(horizons, schema)
    if len(start) > 1 or len(stamps) > _MOST_HORIZONS:
        raise InputError(f"Give one landmark, and at most {_MOST_HORIZONS} horizons.")
    ends = axis.to_model(stamps)
    if ends[0] <= start[0]:
        raise InputError(
            f"The horizon {axis.text(ends[0])} is not after the landmark {axis.text(start[0])}. "
            "Horizons are times on the clock of the visits, not durations."
        )
    if ends[-1] > last + 1e-9:
        raise InputError(
            f"The horizon {axis.text(ends[-1])} is beyond all follow-up, which ended at "
            f"{axis.text(last)}. Nothing is known of the hazard there."
        )
    return float(start[0]), stamps, ends


@torch.no_grad()
def risks(fitted: Fitted, panel: Panel, landmark: float, horizons: Floats) -> Floats:
    """[n, H, K] each kind's chance by the `horizons`, for subjects event-free at the `landmark`."""
    hazard, shares = fitted.subject_model.hazard, class_probabilities(fitted, panel)
    chances = np.zeros((*shares.shape, len(horizons), len(fitted.schema.kinds)))
    weights = np.zeros_like(shares)

    def find(posterior: Posterior) -> None:
        hazards, batch = rates(hazard.logs(posterior.channels(MANY_CURVES))), posterior.batch
        entry = fitted.tensor(panel.times[batch.visits[:, 0]])
        before = hazard.exposures(entry, entry.new_tensor(landmark))[:, None, :, None]
        # Having come this far speaks for the curves, and the classes, with a low hazard.
        passed = -(hazards * before).sum((2, 3))
        found = torch.stack([_incidence(hazard, hazards, landmark, end) for end in horizons], 2)
        place = batch.subjects, posterior.label
        chances[place] = (passed.softmax(1)[..., None, None] * found).sum(1).cpu().numpy()
        weights[place] = shares[place] * (passed.exp().mean(1).cpu().numpy() + 1e-200)

    list(each_posterior(fitted, panel, find, "Risks", MANY_CURVES, shares > 0))
    total = weights.sum(1, keepdims=True)
    return np.einsum("nc,nchk->nhk", weights / np.where(total > 0, total, np.nan), chances)


def _incidence(hazard: Hazard, hazards: Tensor, start: float, horizon: float) -> Tensor:
    """[n, S, K]. Within a short step, the kinds share out the events by their `hazards`."""
    steps = int(_STEPS_A_NODE * (horizon - start) / float(hazard.step)) * (hazards.shape[-1] > 1)
    edges = torch.linspace(start, horizon, steps + 2, dtype=hazards.dtype, device=hazards.device)
    added = hazard.exposures(edges[:-1], edges[1:]) @ hazards
    every = added.sum(-1, keepdim=True)
    struck = (every - every.cumsum(2)).exp() * -(-every).expm1()
    return (struck * added / (every + 1e-300)).sum(2)


def risk(fitted: Fitted, table: Any, landmark: Any, horizons: Any, use_label: bool) -> pd.DataFrame:
    """One row for each subject, horizon and kind of event."""
    schema, last = fitted.schema, float(hazard_of(fitted).nodes[-1])
    start, stamps, ends = read_window(schema, last, landmark, horizons)
    panel, unseen = read_visits_until(table, known_schema(schema, use_label), start)
    check_labels(schema, panel, use_label)
    if len(unseen):
        message = f"No risk for {counted(len(unseen), 'subject')} first seen after the landmark"
        warnings.warn(f"{message}: {listing(unseen, 10)}.", PanelWarning, stacklevel=3)
    found = risks(fitted, panel, start, ends)
    subjects, places, kinds = np.indices(found.shape).reshape(3, -1)
    columns = {
        "horizon": stamps[places],
        "event": level_array(schema.kinds)[kinds],
        "risk": found.ravel(),
    }
    return pd.DataFrame(with_columns({schema.subject: panel.ids[subjects]}, columns))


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
