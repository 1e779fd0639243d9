"""The times at which the correction of the means has coefficients of its own."""

from typing import NamedTuple

import numpy as np

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schedule import (
    FEWEST_AT_A_VISIT,
    MOST_UNPLANNED,
    MOST_VISITS,
    planned_times,
)

# For each column of the regression: values at a planned visit, and around any other knot.
_AT_A_VISIT, _AROUND_A_KNOT = 1.5, 6
# Between planned visits, knots follow the visits of subjects who have this quantile's number.
_FULL_RECORD = 0.75


class Knots(NamedTuple):
    """[K] model `times`, of which those that are `planned` are visits that many subjects have."""

    times: Floats
    planned: Mask


def place_knots(panel: Panel, columns: int, most: int) -> Knots:
    """Every planned visit, and quantiles of the other visits between them; at `most` so many."""
    planned = planned_times(panel, _AT_A_VISIT * columns)
    if len(planned) > min(most, MOST_VISITS):
        planned = planned[
            np.linspace(0, len(planned) - 1, min(most, MOST_VISITS)).round().astype(int)
        ]
        return Knots(planned, np.ones(len(planned), dtype=bool))
    others = panel.keep_visits(panel.measured & ~np.isin(panel.times, planned))
    # Subjects who leave early or skip visits would pull the knots off the usual schedule.
    usual = np.quantile(others.counts, _FULL_RECORD, method="lower")
    times = others.times[others.counts[others.owners] >= usual]
    room = min(most - len(planned), MOST_UNPLANNED, len(others.times) // (_AROUND_A_KNOT * columns))
    found, gaps = [planned], np.searchsorted(planned, times)
    for gap in np.unique(gaps):
        count = round(min(usual, room) * (gaps == gap).mean())
        count = max(count, 2 - len(planned)) if gap == np.bincount(gaps).argmax() else count
        found.append(np.quantile(times[gaps == gap], (np.arange(count) + 0.5) / max(count, 1)))
    knots = np.unique(np.concatenate(found))
    return Knots(knots, np.isin(knots, planned))


def by_feature(knots: Floats, panel: Panel, columns: int) -> Floats:
    """[p, K] the knots near which each feature is measured often enough, and then infinity."""
    nearest = np.searchsorted((knots[1:] + knots[:-1]) / 2, panel.times)
    counts = np.stack([np.bincount(nearest, row, len(knots)) for row in ~np.isnan(panel.values.T)])
    needed = np.minimum(max(FEWEST_AT_A_VISIT, _AT_A_VISIT * columns), counts.max(1, keepdims=True))
    return np.sort(np.where(counts >= needed, knots, np.inf), axis=1)


def missed_visits(panel: Panel, knots: Knots) -> Panel:
    """What would complete each record: all planned visits, and other knots after its last.

    With staggered entry, only those of its own follow-up, had that been the longest. Where hardly
    anyone could be seen, the slightest error of so many filled cells would outweigh the data.
    """
    first, last = panel.first_times[:, None], np.full((len(panel), 1), -np.inf)
    np.maximum.at(last[:, 0], panel.owners[panel.measured], panel.times[panel.measured])
    halves = np.diff(knots.times, prepend=knots.times[0]) / 2
    longest = (last - first).max()
    start, slack = first.clip(max=last.max() - longest), halves.max()
    followed = (knots.times >= start - slack) & (knots.times <= start + longest + slack)
    wanted = followed & (knots.planned | (last < knots.times - halves))
    return panel.all_at(knots.times).keep_visits(wanted.ravel())
