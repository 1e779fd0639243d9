"""Risks and hazard ratios as tables."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, PanelWarning, warn_each
from pfm_lightning.ingest.panels import read_visits_until
from pfm_lightning.ingest.time_lists import parse_times, read_time_list
from pfm_lightning.io.categories import level_array
from pfm_lightning.io.names import counted, listing, with_columns
from pfm_lightning.model.process.hazard import Hazard
from pfm_lightning.tasks.convergence import convergence_warnings
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.hazard_ratios import plain_ratios, ratios_along_curves, ratios_over_time
from pfm_lightning.tasks.survival import risks
from pfm_lightning.tasks.tables import check_labels, check_level, known_schema

_MOST_HORIZONS = 200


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
        plain = list(plain_ratios(fitted, coefficients, units))
        further = [*ratios_over_time(fitted, plain), *ratios_along_curves(fitted)]
        varying |= dict.fromkeys(f"'{ratio.source}'" for ratio in further)
        for _, term, per, weights in plain + further:
            log, error = weights @ coefficients, np.sqrt(weights @ covariance @ weights)
            rows.append((kind, term, per, *np.exp(log + reach * error * np.array([0, -1, 1]))))
    if varying:
        message = (
            f"The hazard ratio of {listing([*varying])} changes over time or along its values. The "
            "plain ratio is only an average; further rows show how it changes."
        )
        warnings.warn(message, PanelWarning, stacklevel=3)
    return pd.DataFrame(rows, columns=["event", "term", "per", "hazard_ratio", "lower", "upper"])
