"""What a smooth hazard cannot follow: events dated at visits, and a peak at the very start."""

from typing import cast

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel

# Windows around a planned visit, as shares of follow-up.
_WIDTHS = (0.02, 0.04, 0.08)
_MOSTLY, _FEWEST, _MOST_OCCASIONS = 0.8, 5, 100
_MOST_PIECES, _EVENTS_A_PIECE, _LEAST_PEAK, _FALSE_ALARMS = 8, 8, 3.0, 0.001


def find_occasions(panel: Panel) -> Floats:
    """[M, 3] in order: a kind of event, a time at which it is found, and the leeway around that."""
    entry, ends, kinds = (outcomes := cast(Floats, panel.outcomes)).T
    span, found = ends.max() - entry.min(), [np.zeros((0, 3))]
    for kind in np.unique(kinds[(kinds > 0) & (ends > entry)]):
        events = np.sort(ends[(kinds == kind) & (ends > entry)])
        times, leeway = _common_times(panel, outcomes, events), np.zeros(1)
        for width in span * np.array(_WIDTHS):
            if not len(times):
                times, leeway = _waves(events, width, entry.min())
        found.append(np.column_stack(np.broadcast_arrays(kind, times, leeway)))
    return np.concatenate(found)


def _common_times(panel: Panel, outcomes: Floats, events: Floats) -> Floats:
    """Those that many subjects share, if most of the `events` are at them."""
    distinct, counts = np.unique(events, return_counts=True)
    if counts[counts >= _FEWEST].sum() >= _MOSTLY * len(events):
        shared = distinct[counts >= min(_FEWEST, np.median(counts))]
        # Events may be looked for at only some visits, and then the others say nothing.
        few = np.median(counts) >= _FEWEST and len(shared) > 1
    else:
        shared, few = distinct[:0], False
    entry, ends, _ = outcomes.T
    marks = np.column_stack([[*panel.owners, *range(len(ends))], [*panel.times, *ends]])
    times, counts = np.unique(np.unique(marks, axis=0)[:, 1], return_counts=True)
    at_risk = np.searchsorted(np.sort(entry), times) - np.searchsorted(np.sort(ends), times)
    planned = times[(counts >= np.maximum(_FEWEST, at_risk / 4)) & (at_risk > 0)]
    if few:
        # Yet there may be none at all before the first of them, or after the last.
        gap = np.diff(shared).min() - 1e-6
        before, after = planned[planned <= shared[0] - gap], planned[planned >= shared[-1] + gap]
        planned = np.concatenate([before[-1:], np.intersect1d(planned, events), after])
    common = np.union1d(shared, planned)
    evident = np.isin(events, common).mean() >= _MOSTLY and len(common) <= _MOST_OCCASIONS
    return common if evident else common[:0]


def _waves(events: Floats, width: float, start: float) -> tuple[Floats, Floats]:
    """The middles and leeways of well separated windows that hold most of the sorted `events`."""
    left, waves = events, []
    while len(left):
        counts = np.searchsorted(left, left + width, "right") - np.arange(len(left))
        if counts.max() < _FEWEST:
            break
        waves.append(middle := np.median(left[counts.argmax() :][: counts.max()]))
        left = left[np.abs(left - middle) > width]
    times = np.sort(waves)
    within = np.abs(events[:, None] - times).min(axis=1, initial=np.inf) <= width / 2
    apart = len(times) > 1 and np.diff(times, prepend=start).min() >= 2 * width
    return (times if apart and within.mean() >= _MOSTLY else times[:0]), np.full(1, 0.75 * width)


def early_peak(outcomes: Floats, occasions: Floats, until: float) -> Floats:
    """[J, 3] pieces of time before `until`, and their crude rates of events over the rate after.

    There are none, unless the first rate is clearly higher.
    """
    from scipy.special import chdtrc, xlogy

    entry, ends, kinds = outcomes.T
    events, start = np.sort(ends[(kinds > 0) & (ends > entry)]), entry.min()
    early = events[events <= until]
    size = max(_EVENTS_A_PIECE, len(early) // _MOST_PIECES)
    knots = occasions[:, 1:].sum(1) if len(occasions) else early[size - 1 :: size]
    later = events[len(early) + size - 1 :][:1]
    edges = np.unique([start, *knots[knots <= until], max([2 * until - start, *later])])
    counts = np.diff(np.searchsorted(events, edges, "right"))
    times = ends[:, None].clip(edges[:-1], edges[1:]) - entry[:, None].clip(edges[:-1], edges[1:])
    times = times.sum(0) + 1e-12
    deviance = 2 * xlogy(counts, counts / times * times.sum() / max(counts.sum(), 1)).sum()
    factors = (counts + 0.5) / times / ((counts[-1] + 0.5) / times[-1])
    clear = factors[0] > _LEAST_PEAK and chdtrc(len(counts) - 1, deviance) < _FALSE_ALARMS
    return np.column_stack([edges[:-1], edges[1:], factors])[: -1 if clear else 0]
