"""What holds in every draw: fixed values, values that never turn back, and plausible tails."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.panel import Panel

_FEWEST_FOLLOWED, _FEWEST_PINNED = 5, 10
_CHANCE = 1e-6
_FEWEST_CHANGES, _EXPECTED_TURNS = 15, 10
# A tail's scale comes from so many subjects' extremes. Four scales are a sample fifty times as big.
_IN_A_TAIL, _AT_ITS_START, _SCALES_BEYOND, _RANGES_BEYOND = 10, 5, 4, 0.45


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


def repeated_baselines(
    domains: Sequence[Domain], cells: Floats, times: Floats, entries: Floats, covariates: Floats
) -> Mask:
    """Where `cells` [N, p] only repeat one of the `covariates` [N, c]. They would have no noise."""
    found = np.zeros(cells.shape, dtype=bool)
    for feature, domain in enumerate(domains):
        if (baseline := domain.baseline) is not None:
            values = baseline.values(times, entries, covariates)
            found[:, feature] = baseline.holds(cells[:, feature], values)
    return found


def at_time(times: Floats, time: float) -> Mask:
    """Where model `times` are that of a pinned value."""
    return np.abs(times - time) < 1e-12


def imposed(domains: Sequence[Domain], panel: Panel, visits: Ints, draws: Floats) -> Floats:
    """`draws` [M, S, p] at the `visits` of `panel`, made to obey the invariants in place.

    A static feature takes the subject's measured value, or else that of its first draw. A monotone
    one is sorted, which changes its distribution at each time less than a running maximum would.
    """
    owners, draws = panel.owners[visits], pinned(domains, panel.times[visits], draws)
    for feature, domain in enumerate(domains):
        measured = panel.exact[:, feature]
        if domain.baseline is not None:
            at = panel.times, panel.entries[panel.owners], panel.covariates[panel.owners]
            given = domain.nearest(domain.baseline.values(*at))
            measured = np.where(np.isnan(measured), given, measured)
            np.copyto(
                draws[..., feature], given[visits, None], where=~np.isnan(given[visits, None])
            )
        if side := domain.monotone:
            rising = side * draws[..., feature], panel, visits, side * measured
            draws[..., feature] = side * _one_way(*rising) + 0.0
        if domain.static:
            known = np.full(len(panel), np.nan)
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
    sides, values, owners = panel.sides[:, feature], cells[seen], panel.owners[seen]
    if not domain.graded and len(np.unique(owners)) > 2 * _IN_A_TAIL and np.ptp(values):
        # Past a limit, the data do not show how far the tail goes.
        open_sides = (side for side in (-1, 1) if not (sides == side).any())
        domain = replace(domain, tails=tuple(_tail(side, values, owners) for side in open_sides))
    if sides.any():
        return domain
    direction = domain.monotone or (not domain.may_turn) * _direction(
        values, owners, panel.times[seen]
    )
    fixed = pinned_times(values, panel.times[seen], len(panel))
    return replace(domain, pinned=fixed, monotone=direction)


def _direction(values: Floats, owners: Ints, times: Floats) -> int:
    """1 or -1 if steps go one way only, although they come so near zero that some should not."""
    again = (np.diff(owners) == 0) & (np.diff(times) > 0)
    steps, starts = np.diff(values)[again], values[:-1][again]
    if np.count_nonzero(steps) < _FEWEST_CHANGES or steps.min() < 0 < steps.max():
        return 0
    side = int(np.sign(steps.sum()))
    could_turn = (side * starts > (side * values).min()).sum()
    expected = could_turn * ndtr(-abs(steps.mean()) / (steps.std() + 1e-300))
    return side * bool(expected >= _EXPECTED_TURNS)


def turning_back(panel: Panel, feature: int, side: int) -> Ints:
    """The visits at which a `feature` has moved against the direction `side`."""
    seen = np.flatnonzero(~np.isnan(panel.exact[:, feature])) if side else np.zeros(0, np.int64)
    again = (np.diff(panel.owners[seen]) == 0) & (np.diff(panel.times[seen]) > 0)
    return seen[1:][again & (side * np.diff(panel.values[seen, feature]) < 0)]


def _tail(side: int, values: Floats, owners: Ints) -> tuple[float, float]:
    """Where the real values thin out on one `side`, and the signed distance that draws may add."""
    extremes = np.sort(pd.Series(side * values).groupby(owners).max())[::-1]
    scale = extremes[:_IN_A_TAIL].mean() - extremes[_IN_A_TAIL]
    start = extremes[:_AT_ITS_START].mean()
    furthest = extremes[0] + _RANGES_BEYOND * np.ptp(values)
    margin = min(max(_SCALES_BEYOND * scale, values.std() / 10), furthest - start)
    return side * float(start), side * float(margin)


def tamed(domains: Sequence[Domain], values: Floats, usual: Floats | None = None) -> Floats:
    """`values` [N, p] with their far tails drawn in smoothly, so that none passes a real one's end.

    A tail starts no sooner than the `usual` [2, N, p] lower and upper values of each visit.
    """
    values = values.copy()
    for a, domain in enumerate(domains):
        for start, margin in domain.tails:
            side = np.sign(margin)
            theirs = start if usual is None else usual[int(side > 0), :, a]
            starts = side * np.maximum(side * start, side * theirs)
            beyond = (values[:, a] - starts) / margin
            drawn_in = starts + margin * beyond / np.hypot(1, beyond)
            drawn_in = (
                domain.nearest(drawn_in)
                if domain.integer or domain.decimals is not None
                else drawn_in
            )
            values[:, a] = np.where(beyond > 0, drawn_in, values[:, a])
    return values


def _one_way(draws: Floats, panel: Panel, visits: Ints, measured: Floats) -> Floats:
    """`draws` [M, S] in rising order for each subject, and between its `measured` [N] values."""
    owners, order = panel.owners, np.argsort(visits, kind="stable")
    ranked = draws[order]
    keys = np.broadcast_to(owners[visits[order], None], ranked.shape)
    draws = np.empty_like(draws)
    draws[order] = np.take_along_axis(ranked, np.lexsort((ranked, keys), axis=0), 0)
    known = pd.Series(measured).groupby(owners)
    before, after = (part.to_numpy()[visits, None] for part in (known.ffill(), known.bfill()))
    return np.asarray(np.fmax(np.fmin(draws, after), before))
