"""Messages that name cells which are probably slips, with their rows."""

from typing import Any

import numpy as np

from pfm_lightning.arrays import Ints, Mask
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.data.slips import carried_cells, looks_like_code, repeated_visits
from pfm_lightning.io.names import counted, listing, shorten

_MOST_NAMED = 10


def _rows(panel: Panel, visits: np.ndarray, features: Any) -> str:
    labels = [] if panel.rows is None else list(dict.fromkeys(panel.rows[visits, features]))
    return f"row{'s' * (len(labels) > 1)} {listing(labels, _MOST_NAMED)}"


def list_cells(schema: Schema, panel: Panel, cells: Mask) -> list[dict[str, Any]]:
    """The `cells` [N, p] as plain JSON values."""
    owners = panel.owners
    return [
        {
            "row": None if panel.rows is None else str(panel.rows[visit, feature]),
            "subject": str(panel.ids[owners[visit]]),
            "time": schema.axis.text(panel.times[visit]),
            "feature": schema.features[feature],
            "value": float(panel.values[visit, feature]),
        }
        for visit, feature in zip(*np.nonzero(cells), strict=True)
    ]


def name_errors(schema: Schema, panel: Panel, cells: Mask, ignored: bool) -> list[str]:
    """One message for each likely missing-value code among `cells`, and one for all the others."""
    messages, cells = [], cells.copy()
    fate = (
        "The model takes such values as not measured." if ignored else "They are used as they are."
    )
    for feature, name in enumerate(schema.features):
        values, counts = np.unique(panel.values[cells[:, feature], feature], return_counts=True)
        for value, count in zip(values, counts, strict=True):
            if count > 2 or (count > 1 and looks_like_code(value)):
                visits = np.flatnonzero(cells[:, feature] & (panel.values[:, feature] == value))
                cells[visits, feature] = False
                messages.append(
                    f"'{name}' is {value:g} in {_rows(panel, visits, feature)}, far from its other "
                    f"values. That looks like a missing-value code. {fate} If it is one, list it "
                    "in data.missing; if it is real, fit with data.detect_errors false."
                )
    if found := list_cells(schema, panel, cells):
        named = "; ".join(
            f"'{cell['feature']}' is {cell['value']:g} in row {cell['row']} "
            f"({schema.subject} {shorten(cell['subject'])})"
            for cell in found[:_MOST_NAMED]
        )
        more = f"; and {len(found) - _MOST_NAMED:,} more" * (len(found) > _MOST_NAMED)
        remedy = " If they are right, fit with data.detect_errors false." * ignored
        messages.append(
            f"{counted(len(found), 'value')} far from what the others lead one to expect, as after "
            f"a typing error: {named}{more}. {fate}{remedy}"
        )
    return messages


def name_extremes(schema: Schema, panel: Panel, cells: Ints) -> list[str]:
    """One message for each feature among these flat `cells`, which the model has kept."""
    visits, features = np.divmod(cells, len(schema.features))
    messages = []
    for feature in np.unique(features):
        own = visits[features == feature]
        values = panel.values[own, feature]
        messages.append(
            f"'{schema.features[feature]}' has {counted(len(own), 'extreme value')}, from "
            f"{values.min():g} to {values.max():g} ({_rows(panel, own, feature)}). Such values "
            "recur, or go with a covariate or a visit, so they are taken as real and stay in. If "
            "they are mistakes, correct them."
        )
    return messages


def name_repeats(panel: Panel, ignored: bool) -> list[str]:
    """One message if some rows repeat others exactly."""
    repeated, copies = repeated_visits(panel)
    if not repeated.any():
        return []
    visits = np.flatnonzero(repeated)
    rows = _rows(panel, visits, np.isnan(panel.values[visits]).argmin(1))
    fate = "Each is counted once." if copies and ignored else "They count as separate measurements."
    return [
        f"{counted(len(visits), 'visit')} with the same subject, time and values as another "
        f"({rows}), as after a faulty join. {fate}"
    ]


def name_carried(schema: Schema, panel: Panel, ignored: bool) -> list[str]:
    """One message for each feature whose values seem to be carried forward."""
    fate = (
        "The fit counts each such value once, so its bands are for a new measurement. If the "
        "repeats were measured, fit with data.detect_errors false."
        if ignored
        else "They count as separate measurements, which makes its bands unreliable."
    )
    counts = zip(schema.features, carried_cells(panel).sum(0), strict=True)
    return [
        f"'{name}' repeats the subject's previous value in {counted(int(count), 'row')}, and "
        f"otherwise jumps, as when the last value is carried forward. {fate}"
        for name, count in counts
        if count
    ]
