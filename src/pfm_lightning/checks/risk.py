"""How well risks hold for subjects that the model has not seen."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.checks.incidence import censoring_weights, incidence, risk_scores
from pfm_lightning.checks.plain import at_risk, plain_risks
from pfm_lightning.data.axis import TimeAxis
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import PanelWarning
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.risk_tables import read_window, risks

Window = tuple[float, float]

# The shares of all events that come before a landmark, and before its horizon.
_USUAL_WINDOWS = ((0.2, 0.7), (0.5, 0.9))
_FEWEST, _EVENTS_A_GROUP, _MOST_GROUPS = 3, 6, 5


def windows(
    schema: Schema, outcomes: Floats, last: float, landmark: Any, horizons: Any
) -> list[Window]:
    """Landmarks and horizons in model time: the user's, or else two pairs that hold many events."""
    if landmark is not None or horizons is not None:
        start, _, ends = read_window(schema, last, landmark, horizons)
        return [(start, end) for end in ends.tolist()]
    events, axis = outcomes[outcomes[:, 2] > 0, 1], schema.axis
    if not len(events):
        return []
    span = axis.stop - axis.start
    numbers = axis.start + span * np.quantile(events, _USUAL_WINDOWS)
    rounded = axis.scale(numbers.round(1 - int(np.floor(np.log10(span))))).clip(max=last)
    return [(start, end) for start, end in rounded.tolist() if start < end]


def usual_windows(
    fitted: Fitted, outcomes: Floats, landmark: Any = None, horizons: Any = None
) -> list[Window]:
    """`windows` within the times that a model's hazards span."""
    last = float(fitted.subject_model.hazard.nodes[-1])
    return windows(fitted.schema, outcomes, last, landmark, horizons)


def window_risks(fitted: Fitted, panel: Panel, chosen: Sequence[Window]) -> Floats:
    """[n, W, K] from the visits up to each landmark, without labels; NaN if not at risk then."""
    found = np.full((len(panel), len(chosen), len(fitted.schema.kinds)), np.nan)
    for place, (landmark, horizon) in enumerate(chosen):
        subjects, known = at_risk(panel, landmark)
        if len(known):
            known = replace(known, labels=np.full(len(known), -1))
            found[subjects, place] = risks(fitted, known, landmark, np.array([horizon]))[:, 0]
    return found


def risk_figures(
    found: Floats,
    plain: Floats | None,
    outcomes: Floats,
    chosen: Sequence[Window],
    schema: Schema,
    asked: bool,
) -> list[dict[str, Any]]:
    """One entry for each window and kind of event that has a few subjects on either side.

    Any other gets a warning, if the user has `asked` for these windows. The `plain` model's scores
    stand beside those of the risks that were `found`.
    """
    entries = []
    for place, (landmark, horizon) in enumerate(chosen):
        followed = ~np.isnan(found[:, place, 0])
        ends, known = outcomes[followed], censoring_weights(outcomes[followed], horizon) > 0
        for code, (kind, chances) in enumerate(
            zip(schema.kinds, found[followed, place].T, strict=True), start=1
        ):
            events = int(((ends[:, 2] == code) & (ends[:, 1] <= horizon) & known).sum())
            if min(events, known.sum() - events) >= _FEWEST:
                times = {
                    "landmark": plain_time(schema.axis, landmark),
                    "horizon": plain_time(schema.axis, horizon),
                }
                figures = {
                    "event": kind,
                    "at_risk": len(ends),
                    "events": events,
                    **risk_scores(chances, ends, code, horizon),
                }
                if (
                    plain is not None
                    and not np.isnan(rival := plain[followed, place, code - 1]).any()
                ):
                    figures["plain"] = risk_scores(rival, ends, code, horizon)
                groups = _calibration(chances, ends, code, horizon, len(schema.kinds), events)
                entries.append(times | figures | {"calibration": groups})
            elif asked:
                message = (
                    f"No scores for event {kind} from {schema.axis.text(landmark)} to "
                    f"{schema.axis.text(horizon)}: {events} had it and {known.sum() - events} are "
                    f"known not to have, and each must be at least {_FEWEST}."
                )
                warnings.warn(message, PanelWarning, stacklevel=4)
    return entries


def plain_time(axis: TimeAxis, time: float) -> str | float:
    """A model time as a JSON value."""
    if axis.calendar:
        return axis.text(time)
    number = round(float(f"{axis.from_model(time):.7g}"), 6)
    return int(number) if number.is_integer() else number


def _calibration(
    chances: Floats, outcomes: Floats, kind: int, horizon: float, kinds: int, events: int
) -> list[dict[str, float]]:
    """Mean predicted and observed risk in equal groups, from the lowest risks to the highest."""
    count = int(np.clip(min(events, len(chances) - events) // _EVENTS_A_GROUP, 1, _MOST_GROUPS))
    return [
        {
            "subjects": len(group),
            "predicted": float(chances[group].mean()),
            "observed": float(incidence(outcomes[group], kinds, np.array([horizon]))[0, kind - 1]),
        }
        for group in np.array_split(np.argsort(chances, kind="stable"), count)
    ]


def evaluate_risks(
    fitted: Fitted, panel: Panel, training: Panel | None, landmark: Any = None, horizons: Any = None
) -> list[dict[str, Any]]:
    """`risk_figures` of a panel with outcomes. The plain model needs other, `training` subjects."""
    outcomes = cast(Floats, panel.outcomes)
    chosen = usual_windows(fitted, outcomes, landmark, horizons)
    found = window_risks(fitted, panel, chosen)
    plain = None
    if training and training.outcomes is not None:
        plain = plain_risks(fitted.schema, training, panel, chosen)
    return risk_figures(found, plain, outcomes, chosen, fitted.schema, landmark is not None)
