"""What training values say about those that a feature can take."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.domains import MOST_POINT_MASSES, Domain
from pfm_lightning.data.invariants import uninformative, with_invariants
from pfm_lightning.data.panel import Panel

# Above this a float has too few fractional digits to hold a dequantised value.
_LARGEST_WHOLE = 2.0**40
_FEWEST_CELLS, _LEAST_SHARE = 5, 0.02
_CELLS_A_LEVEL, _MOST_STEPS = 10, 100
# At this share of ties, rounding is about a fortieth of the variance of the noise.
_RARE_TIES, _FEWEST_STEPS = 0.15, 50
_MOST_DECIMALS, _LONG_SCALE = 3, 15


def detect_domain(values: Floats, sides: np.ndarray | None = None) -> Domain:
    """Whether the measured `values` are whole, and never negative. `sides` marks limits."""
    exact = values if sides is None else values[sides == 0]
    whole = np.abs(values).max() < _LARGEST_WHOLE and (exact == np.round(exact)).all()
    if sides is not None:
        # There must be room beyond a limit.
        beyond = np.where(sides < 0, np.ceil(values) - 1, np.floor(values) + 1)
        values = np.where((sides != 0) & (whole | (values == 0)), beyond, values)
    smallest, largest = values.min(), np.abs(values).max()
    if whole:
        lower = None if smallest < 0 else float(smallest > 0)
        return Domain(lower, 1.0 if smallest == 0 and largest == 1 else None, integer=True)
    return Domain(0.0, positive=bool(smallest > 0)) if smallest >= 0 else Domain()


def modelled_domain(
    domain: Domain, panel: Panel, feature: int, detect: bool, thresholds: bool
) -> Domain:
    """The `domain` of a `feature` as its cells in `panel` show it, without isolated extremes.

    Unless we `detect`, only the cells at its bounds change. Point masses need `thresholds`.
    """
    cells, sides = panel.values[:, feature], panel.sides[:, feature]
    seen, exact = ~np.isnan(cells), ~np.isnan(cells) & (sides == 0)
    if not exact.any():
        return domain
    if detect and not domain.declared:
        found = detect_domain(cells[seen], sides[seen])
        found = found if sides.any() else with_detected_range(found, cells[seen])
        domain = replace(
            found, decimals=domain.decimals, monotone=domain.monotone, may_turn=domain.may_turn
        )
    domain = domain.fitted_to(cells[exact])
    if not detect:
        return domain
    domain = with_invariants(domain, panel, feature)
    if not thresholds:
        return domain
    exact &= ~uninformative([domain], panel.times, cells[:, None])[:, 0]
    domain = with_point_masses(domain, cells[exact], panel.owners[exact])
    return replace(domain, fine=_is_fine(domain, cells[exact], panel.owners[exact]))


def _is_fine(domain: Domain, values: Floats, owners: Ints) -> bool:
    """Whether a subject's next value is so seldom the same that rounding adds little to noise."""
    steps = np.diff(values)[np.diff(owners) == 0]
    rounded = domain.integer and not (domain.graded or domain.heaps) and len(steps) >= _FEWEST_STEPS
    return bool(rounded and (steps == 0).mean() < _RARE_TIES)


def with_detected_range(domain: Domain, values: Floats) -> Domain:
    """`domain` narrowed to the few levels that `values` take, or to their floor and ceiling."""
    distinct, counts = np.unique(values, return_counts=True)
    if (levels := _levels(distinct, counts, domain.integer)) is not None:
        return Domain.of_levels(levels)
    if _is_bound(distinct, counts, domain.integer):
        domain = replace(domain, lower=float(distinct[0]), positive=False)
    if _is_bound(-distinct[::-1], counts[::-1], domain.integer):
        domain = replace(domain, upper=float(distinct[-1]))
    return domain


def _levels(distinct: Floats, counts: Ints, whole: bool) -> Floats | None:
    if len(distinct) == 2:
        return distinct
    if len(distinct) < 2 or counts.sum() < _CELLS_A_LEVEL * len(distinct):
        return None
    if not whole:
        return distinct if len(distinct) <= MOST_POINT_MASSES else None
    gaps, common = np.diff(distinct), counts >= _FEWEST_CELLS
    # Counts skip values only in their tail.
    if not ((gaps > 1) & common[1:] & common[:-1]).any():
        return None
    if len(distinct) <= MOST_POINT_MASSES:
        return distinct
    step = np.gcd.reduce(gaps.astype(np.int64))
    on_grid = step > 1 and gaps.sum() <= _MOST_STEPS * step
    return np.arange(distinct[0], distinct[-1] + 1, step) if on_grid else None


def _is_bound(distinct: Floats, counts: Ints, whole: bool) -> bool:
    """Whether the least value is common, and next to the others as a code for "missing" is not."""
    if len(distinct) < 3:
        return False
    # Whole numbers tie anyway, so there it is the lack of a tail that tells.
    ties = 2 * _FEWEST_CELLS if whole else 3 * np.sort(counts[1:-1])[-3:].min()
    frequent = counts[0] >= max(_FEWEST_CELLS, _LEAST_SHARE * counts.sum(), ties)
    middle, gap = np.median(distinct[1:].repeat(counts[1:])), distinct[1] - distinct[0]
    return bool(frequent and (gap < middle - distinct[1] or (whole and gap == 1)))


def with_point_masses(domain: Domain, values: Floats, owners: Ints) -> Domain:
    """`domain` with the values that many subjects have far more often than those next to them."""
    ranks = domain.ranked(values)
    distinct, places, counts = np.unique(ranks, return_inverse=True, return_counts=True)
    if domain.graded or len(distinct) < 2:
        return domain
    subjects = np.bincount(np.unique(places + len(distinct) * owners) % len(distinct))
    common = (subjects >= _FEWEST_CELLS) & (counts >= _LEAST_SHARE * len(values))
    common &= (distinct != domain.lower) & (distinct != domain.upper)
    excess = {}
    for place in np.flatnonzero(common):
        if domain.integer:
            nearby = [counts[distinct == distinct[place] + step].sum() for step in (-2, -1, 1, 2)]
        else:
            nearby = [*counts[max(place - 3, 0) : place], *counts[place + 1 : place + 4]]
        usual = max(np.median(nearby), _usual_if_rounded(distinct[place], distinct, counts))
        few = domain.integer and len(distinct) <= MOST_POINT_MASSES
        if few or counts[place] > 2 * usual + 4 * np.sqrt(usual):
            excess[float(distinct[place])] = counts[place] - usual
    masses = tuple(sorted(sorted(excess, key=lambda mass: -excess[mass])[:MOST_POINT_MASSES]))
    ends = tuple(
        (
            mass - _reach(-mass, -ranks, -np.array(masses), domain),
            mass + _reach(mass, ranks, masses, domain),
        )
        for mass in masses
    )
    return replace(domain, heaps=masses, heap_ends=ends)


def _usual_if_rounded(value: float, distinct: Floats, counts: Ints) -> float:
    """How common the next values are that are as round as `value`, if a long scale has such."""
    for decimals in range(_MOST_DECIMALS + 1):
        steps = distinct * 10.0**decimals
        rounded, scaled = np.abs(steps - steps.round()) < 1e-6, value * 10.0**decimals
        if (
            abs(scaled - round(scaled)) < 1e-6
            and (rounded & (counts >= _FEWEST_CELLS)).sum() > _LONG_SCALE
        ):
            nearby = (rounded & (steps.round() == round(scaled) + step) for step in (-2, -1, 1, 2))
            return float(np.median([counts[near].sum() for near in nearby]))
    return 0.0


def _reach(mass: float, values: Floats, masses: Floats | Sequence[float], domain: Domain) -> float:
    """How far above a point mass its cell goes. Values that were rounded to it left a gap."""
    step = 1.0 if domain.integer else float(np.median(np.diff(np.unique(values))))
    least, others = step / 2 if domain.integer else 1e-4 * step, values[values > mass]
    if not len(others) or others.min() in masses:
        return least
    gap = float(others.min() - mass)
    crowded = (others < mass + 2 * gap).sum() >= 2 * _FEWEST_CELLS
    return gap - step / 2 if crowded and gap > 2.5 * step else least
