"""The plain means of what was seen, beside the estimates, by group and visit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pfm_lightning.data.groups import Group
from pfm_lightning.data.panel import Panel
from pfm_lightning.inference.estimates import estimate
from pfm_lightning.inference.knots import visit_windows
from pfm_lightning.ingest.populations import groups_of
from pfm_lightning.report.exhibits import Cell, Table
from pfm_lightning.report.style import shortened, time_text
from pfm_lightning.tasks.fitted import Fitted

_MOST_VISITS = 12


def observed_means(
    fitted: Fitted, panel: Panel, name: str | None, values: Sequence[Any], features: Sequence[int]
) -> Table:
    """One row for each feature and visit, with columns for each of the `values` of `name`."""
    schema, (times, windows) = fitted.schema, visit_windows(panel, _MOST_VISITS)
    groups = [Group({})] if name is None else groups_of(schema, name, values)
    titles = [""] if name is None else [f"{shortened(value, 16)}: " for value in values]
    header = ["Feature", schema.time]
    header += [
        title + column for title in titles for column in ("subjects", "observed", "estimate")
    ]
    found = [(own.visits(schema, panel), estimate(fitted, [own], times).estimate) for own in groups]
    rows = []
    for a in features:
        for place, time in enumerate(times):
            row = [schema.features[a], time_text(schema, time)]
            for inside, estimates in found:
                seen = inside & (windows == place) & ~np.isnan(panel.values[:, a])
                observed = f"{panel.values[seen, a].mean():z.4g}" if seen.any() else "–"
                row += [
                    f"{len(np.unique(panel.owners[seen])):,}",
                    observed,
                    f"{estimates[place, a]:z.4g}",
                ]
            rows.append([*map(Cell, row)])
    return Table(header, rows)
