"""Signs in a training table that an option was forgotten, or a column has the wrong role."""

from collections.abc import Iterator

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.console import as_argument
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.invariants import is_static
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.io.names import listing

_PILE_SHARE, _PILE_CELLS = 0.02, 5
_STAGGERED = 0.1
_MOST_ROWS, _ROWS_A_FEATURE, _EXACT = 5000, 10, 1e-6


def advice(schema: Schema, panel: Panel) -> list[str]:
    """One message for each thing that the user may want to change."""
    messages = []
    for name, domain, cells in zip(schema.features, schema.domains, panel.exact.T, strict=True):
        seen = ~np.isnan(cells)
        if is_static(cells[seen], panel.owners[seen]):
            messages.append(
                f"'{name}' never changes within a subject{', nor in draws' * domain.static}."
                " It would serve the model better as a covariate: list it in data.covariates."
            )
        elif seen.any() and not domain.declared:
            messages += _ceiling(name, domain, cells[seen])
    messages += _determined(schema, panel.exact[:: 1 + len(panel.times) // _MOST_ROWS])
    early, late = np.quantile(panel.first_times, [0.25, 0.75])
    if schema.axis.calendar and late - early > _STAGGERED:
        messages.append(
            "Subjects start on very different dates, and time is taken as the calendar. To count "
            "it from each subject's first visit instead, set --data.relative_time true."
        )
    return messages


def _ceiling(name: str, domain: Domain, cells: Floats) -> Iterator[str]:
    top = cells.max()
    piled, unbounded = int((cells == top).sum()), domain.upper is None
    if unbounded and piled >= max(_PILE_CELLS, _PILE_SHARE * len(cells)):
        bounds = {"lower": 0} if cells.min() >= 0 else {}
        whole = bool((cells == cells.round()).all())
        declared = bounds | {"upper": int(top) if whole else float(top), "integer": whole}
        option = as_argument({name: declared})
        yield (
            f"{piled / len(cells):.0%} of '{name}' is at its largest value, {top:g}, and draws "
            f"will go beyond it. If that is a ceiling, declare it: --data.domains {option}"
        )


def _determined(schema: Schema, values: Floats) -> list[str]:
    """Features that are a sum or a product of others. The user's last column takes the blame."""
    order = [schema.features.index(name) for name in schema.columns if name in schema.features]
    messages, free = [], order[:1]
    with np.errstate(divide="ignore", invalid="ignore"):
        scales = values, np.log(values)
    for feature in order[1:]:
        parts = next((found for own in scales if (found := _parts(own, feature, free))), [])
        if not parts:
            free.append(feature)
            continue
        name, others = schema.features[feature], [f"'{schema.features[a]}'" for a in parts]
        messages.append(
            f"'{name}' follows exactly from {listing(others)} in every row, and draws will not "
            f"keep to that. Leave '{name}' out of data.features, and compute it from the draws."
        )
    return messages


def _parts(values: Floats, feature: int, others: list[int]) -> list[int]:
    """Those of `others` that `feature` is an exact linear function of, if it is one."""
    known = np.isfinite(values[np.isfinite(values[:, feature])])
    # A part is measured whenever the whole is, or nearly.
    others = [a for a in others if len(known) and known[:, a].mean() > 0.8]
    rows = values[:, [*others, feature]]
    rows = rows[np.isfinite(rows).all(1)]
    if not others or len(rows) < _ROWS_A_FEATURE * rows.shape[1] or not np.ptp(rows[:, -1]):
        return []
    rows = (rows - rows.mean(0)) / np.maximum(rows.std(0), 1e-300)
    weights = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0]
    if np.abs(rows[:, :-1] @ weights - rows[:, -1]).max() > _EXACT:
        return []
    return [a for a, weight in zip(others, weights, strict=True) if abs(weight) > _EXACT]
