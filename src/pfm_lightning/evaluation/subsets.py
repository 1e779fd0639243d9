"""Parts of a panel that are small enough to check quickly."""

import numpy as np

from pfm_lightning.arrays import Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.tasks.fitted import Fitted

LONGEST_RECORD = 40
_FEWEST_SUBJECTS = 12


def relative_cost(fitted: Fitted) -> float:
    """Roughly what a visit costs, in visits of a default model with a handful of features."""
    return max(fitted.law.cost, (len(fitted.schema.features) / 10) ** 1.3)


def measured(panel: Panel) -> Panel:
    """The visits that have a value, and the subjects that have such a visit."""
    panel = panel.keep_visits(panel.measured)
    return panel.select(np.flatnonzero(panel.counts))


def thinned(panel: Panel, longest: int) -> Panel:
    """Every subject, with at most `longest` visits that are spread evenly over its record."""
    place = np.arange(len(panel.times)) - panel.offsets[panel.owners]
    counts = panel.counts[panel.owners]
    return panel.keep_visits(place * longest % counts < longest)


def subsample(panel: Panel, visits: float, seed: int) -> Panel:
    """Random subjects with about `visits` visits between them. Long records are thinned."""
    longest = int(np.clip(visits // _FEWEST_SUBJECTS, 3, LONGEST_RECORD))
    panel = thinned(measured(panel), longest)
    order = np.random.default_rng(seed).permutation(len(panel))
    count = max(_FEWEST_SUBJECTS, int((panel.counts[order].cumsum() <= visits).sum()))
    return panel.select(np.sort(order[:count]))


def some_visits(panel: Panel, most: int | None, seed: int) -> Panel:
    """At `most` so many random visits, each as a subject of its own."""
    chosen = np.random.default_rng(seed).permutation(len(panel.times))[:most]
    return panel.single_visits().select(np.sort(chosen))


def absent_from(panel: Panel, other: Panel) -> Ints:
    """The subjects of `panel` that `other` does not hold with the same id and the same values.

    Ids alone would not do, since two tables often both number their subjects from 1.
    """

    def record(source: Panel, subject: int) -> np.ndarray:
        values = source.values[source.offsets[subject] : source.offsets[subject + 1]]
        return values[~np.isnan(values)]

    places = {str(name): place for place, name in enumerate(other.ids)}
    absent = [
        str(name) not in places
        or not np.array_equal(record(panel, subject), record(other, places[str(name)]))
        for subject, name in enumerate(panel.ids)
    ]
    return np.flatnonzero(absent)
