"""Parts of a panel: those small enough to check quickly, and the groups that are checked apart."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.covariates import recover_values
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.data.weights import representative

LONGEST_RECORD = 40
FEWEST_SUBJECTS = 10
# A cap on subjects allows so much for each of them. Longer or wider records leave room for fewer.
_VISITS_EACH, _VALUES_EACH = 8, 48
_FEWEST_SAMPLED, _FEW_LEVELS = 12, 4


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
    longest = int(np.clip(visits // _FEWEST_SAMPLED, 3, LONGEST_RECORD))
    panel = thinned(measured(panel), longest)
    order = np.random.default_rng(seed).permutation(len(panel))
    count = max(_FEWEST_SAMPLED, int((panel.counts[order].cumsum() <= visits).sum()))
    return panel.select(np.sort(order[:count]))


def some_subjects(panel: Panel, most: int, seed: int) -> Ints:
    """At `most` so many random subjects, and fewer if their whole records are large."""
    order = np.random.default_rng(seed).permutation(representative(panel))[:most]
    within = panel.counts[order].cumsum() * panel.values.shape[1] <= most * _VALUES_EACH
    return np.sort(order[: max(_FEWEST_SAMPLED, within.sum())])


def at_most(panel: Panel, subjects: int, seed: int) -> Panel:
    """So many random `subjects`, or fewer if their records are large. Long records are thinned."""
    chosen = np.sort(np.random.default_rng(seed).permutation(len(panel))[:subjects])
    visits = subjects * min(_VISITS_EACH, _VALUES_EACH / panel.values.shape[1])
    return subsample(panel.select(chosen), visits, seed)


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


class Stratum(NamedTuple):
    """The `visits` [N] that share a class, a level of the covariate `name`, or a third of its
    values. `is_arm` if it is a class, or one of a few levels."""

    name: str
    text: str
    visits: Mask
    is_arm: bool


def strata(schema: Schema, panel: Panel) -> list[Stratum]:
    """Those that have enough subjects to be judged, but not every visit."""
    owners, label = panel.owners, str(schema.label)
    found = [
        Stratum(label, f"{label} = {name}", panel.labels[owners] == k, True)
        for k, name in enumerate(schema.classes)
    ]
    columns = [*recover_values(schema.covariates, panel.covariates)[:, owners]]
    columns += [] if panel.varying is None else [*panel.varying.T]
    for covariate, values in zip((*schema.covariates, *schema.varying), columns, strict=False):
        name, levels = covariate.name, covariate.few_values
        found += [
            Stratum(name, f"{name} = {text}", np.isclose(values, level), len(levels) <= _FEW_LEVELS)
            for text, level in zip(covariate.decode(levels), levels, strict=True)
        ] or _thirds(name, values)
    return [
        stratum
        for stratum in found
        if len(np.unique(owners[stratum.visits])) >= FEWEST_SUBJECTS and not stratum.visits.all()
    ]


def _thirds(name: str, values: Floats) -> Iterator[Stratum]:
    # The edges are subjects' values, and warnings are saved with the model, so they go unnamed.
    if (known := ~np.isnan(values)).any():
        thirds = np.searchsorted(np.quantile(values[known], [1 / 3, 2 / 3]), values)
        # Ties can make them far from equal.
        for k, third in enumerate(("low", "in its middle range", "high")):
            yield Stratum(name, f"{name} is {third}", known & (thirds == k), False)
