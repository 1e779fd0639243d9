"""What holds in every training record, and so in every draw: static and pinned values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.panel import Panel

_FEWEST_FOLLOWED, _FEWEST_PINNED = 5, 10
_CHANCE = 1e-6


def is_static(values: Floats, owners: Ints) -> bool:
    """Whether the measured `values` differ between subjects, and never within one."""
    again = np.diff(owners) == 0
    enough = len(np.unique(owners[1:][again])) >= _FEWEST_FOLLOWED
    return enough and not np.diff(values)[again].any() and bool(np.ptp(values[1:][again]))


def pinned_times(values: Floats, times: Floats, subjects: int) -> tuple[tuple[float, float], ...]:
    """The times at which everyone has one value, as a change from baseline does, and that value."""
    distinct, places, counts = np.unique(times, return_inverse=True, return_counts=True)
    found = []
    for place in np.flatnonzero(counts >= max(_FEWEST_PINNED, subjects / 2)):
        then, others = values[places == place], values[places != place]
        if np.ptp(then) or not len(others):
            continue
        share = (others == then[0]).mean()
        # Later on, a curve may merely have reached a floor or a common level.
        if share ** len(then) < _CHANCE and (place == 0 or share < 1 / len(then)):
            found.append((float(distinct[place]), float(then[0])))
    return tuple(found)


def uninformative(domains: Sequence[Domain], times: Floats, cells: Floats) -> Mask:
    """Where `cells` [..., p] at `times` [...] hold a pinned value that says nothing of the curve.

    One on a bound does: the curve is beyond that bound.
    """
    found = np.zeros(cells.shape, dtype=bool)
    for feature, domain in enumerate(domains):
        for time, value in domain.pinned:
            if np.isfinite(domain.unbounded_ends(np.array(value))).all():
                found[..., feature] |= at_time(times, time) & (cells[..., feature] == value)
    return found


def at_time(times: Floats, time: float) -> Mask:
    """Where model `times` are that of a pinned value."""
    return np.abs(times - time) < 1e-12


def imposed(domains: Sequence[Domain], panel: Panel, visits: Ints, draws: Floats) -> Floats:
    """`draws` [M, S, p] at the `visits` of `panel`, made to obey the invariants in place.

    A static feature takes the subject's measured value, or else that of its first draw.
    """
    owners = panel.owners[visits]
    for feature, domain in enumerate(domains):
        if domain.static:
            known, measured = np.full(len(panel), np.nan), panel.exact[:, feature]
            known[panel.owners[~np.isnan(measured)]] = measured[~np.isnan(measured)]
            first = draws[np.searchsorted(owners, owners), :, feature]
            draws[..., feature] = np.where(
                np.isnan(known[owners, None]), first, known[owners, None]
            )
    return pinned(domains, panel.times[visits], draws)


def imposed_on_new(domains: Sequence[Domain], schedule: Panel, values: Floats) -> Floats:
    """The same for `values` [N, p] of synthetic subjects at the visits of `schedule`."""
    blank = schedule.at(schedule.offsets, schedule.times)
    return imposed(domains, blank, np.arange(len(values)), values[:, None])[:, 0]


def pinned(domains: Sequence[Domain], times: Floats, draws: Floats) -> Floats:
    """`draws` [M, S, p] at `times` [M], with the pinned values put in place."""
    for feature, domain in enumerate(domains):
        for time, value in domain.pinned:
            draws[at_time(times, time), :, feature] = value
    return draws


def with_invariants(domain: Domain, panel: Panel, feature: int) -> Domain:
    """`domain` with the invariants that `feature` has in `panel`."""
    cells = panel.exact[:, feature]
    seen = ~np.isnan(cells)
    if is_static(cells[seen], panel.owners[seen]):
        return replace(domain, static=True)
    if panel.sides[:, feature].any():
        return domain
    return replace(domain, pinned=pinned_times(cells[seen], panel.times[seen], len(panel)))
