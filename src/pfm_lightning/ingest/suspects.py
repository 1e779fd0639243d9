"""Messages about extreme values, with their rows."""

from typing import Any

import numpy as np

from pfm_lightning.arrays import Ints, Mask
from pfm_lightning.console import as_argument
from pfm_lightning.data.covariates import whole_if_possible
from pfm_lightning.data.far_values import pinned_cells, repeated_far_values
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.io.names import counted, listing, shorten

_MOST_NAMED = 10


def _rows(panel: Panel, visits: Ints, feature: int) -> str:
    labels = [] if panel.rows is None else list(dict.fromkeys(panel.rows[visits, feature]))
    return f"row{'s' * (len(labels) > 1)} {listing(labels, _MOST_NAMED)}"


def refuse_far_repeats(schema: Schema, panel: Panel) -> None:
    """Only the user knows whether a far value that repeats is a code, or a floor or ceiling."""
    found, codes, domains = [], {}, {}
    exact = panel.blanked(pinned_cells(panel)).exact
    for feature, (name, domain) in enumerate(zip(schema.features, schema.domains, strict=True)):
        cells = exact[:, feature]
        values = cells[~np.isnan(cells)]
        if domain.declared or not len(values) or not len(far := repeated_far_values(values)):
            continue
        codes[name] = [whole_if_possible(own[None]).item() for own in far]
        ends = {
            "lower": np.nanmin(panel.exact[:, feature]),
            "upper": np.nanmax(panel.exact[:, feature]),
        }
        bounds = {end: own for end, at in ends.items() for own in codes[name] if own == at}
        if ends["lower"] >= 0:
            bounds = {"lower": 0} | bounds
        domains[name] = bounds | ({"integer": True} if domain.integer else {})
        rest, rows = values[~np.isin(values, far)], np.flatnonzero(np.isin(cells, far))
        found.append(
            f"'{name}' is {' or '.join(map(str, codes[name]))} in {_rows(panel, rows, feature)}, "
            f"far from its other values ({rest.min():g} to {rest.max():g})."
        )
    if found:
        raise InputError(
            f"{' '.join(found)} A far value that repeats may be a code or a real floor or ceiling. "
            "Add one of these to your options.\n"
            f"If it means not measured: --data.missing {as_argument(codes)}\n"
            f"If it is real: --data.domains {as_argument(domains)}"
        )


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


def name_isolated(schema: Schema, cells: list[dict[str, Any]]) -> str:
    """A sentence on the first of these `list_cells`."""
    named = "; ".join(
        f"'{cell['feature']}' is {cell['value']:g} in row {cell['row']} "
        f"({schema.subject} {shorten(cell['subject'])})"
        for cell in cells[:_MOST_NAMED]
    )
    more = f"; and {len(cells) - _MOST_NAMED:,} more" * (len(cells) > _MOST_NAMED)
    return f"{counted(len(cells), 'isolated extreme value')}: {named}{more}."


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
            "recur, or go with a covariate or a visit, so they shape the model's spread too."
        )
    return messages
