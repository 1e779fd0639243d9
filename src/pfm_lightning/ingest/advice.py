"""Signs in a training table that an option was forgotten."""

import json
import shlex

import numpy as np

from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema

_PILE_SHARE, _PILE_CELLS = 0.02, 5
_STAGGERED = 0.1


def advice(schema: Schema, panel: Panel) -> list[str]:
    """One message for each likely ceiling, and one if calendar time hides staggered entry."""
    messages = []
    for name, domain, cells in zip(schema.features, schema.domains, panel.values.T, strict=True):
        cells = cells[~np.isnan(cells)]
        top = cells.max()
        piled = int((cells == top).sum())
        undeclared = domain.upper is None and not domain.declared
        if undeclared and piled >= max(_PILE_CELLS, _PILE_SHARE * len(cells)):
            bounds = {"lower": 0} if cells.min() >= 0 else {}
            whole = bool((cells == cells.round()).all())
            declared = bounds | {"upper": int(top) if whole else float(top), "integer": whole}
            option = shlex.quote(json.dumps({name: declared}, ensure_ascii=False))
            messages.append(
                f"{piled / len(cells):.0%} of '{name}' is at its largest value, {top:g}, and draws "
                f"will go beyond it. If that is a ceiling, declare it: --data.domains {option}"
            )
    early, late = np.quantile(panel.times[panel.offsets[:-1]], [0.25, 0.75])
    if schema.axis.calendar and late - early > _STAGGERED:
        messages.append(
            "Subjects start on very different dates, and time is taken as the calendar. To count "
            "it from each subject's first visit instead, set --data.relative_time true."
        )
    return messages
