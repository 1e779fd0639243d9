"""The visits that a study planned, and those outside its plan."""

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel

MOST_VISITS, MOST_UNPLANNED, FEWEST_AT_A_VISIT = 24, 8, 5
_PLANNED_SHARE, _MOSTLY = 0.1, 0.8
# A plain difference: in standard errors, and in standard deviations of the feature.
_BEYOND_CHANCE, _LEAST_DIFFERENCE = 4.0, 0.3


def planned_times(panel: Panel, fewest: float = FEWEST_AT_A_VISIT) -> Floats:
    """Those that a good share of the subjects have. On a fixed schedule a few are enough."""
    measured = panel.keep_visits(panel.measured).distinct_times()
    times, counts = np.unique(measured.times, return_counts=True)
    share = _PLANNED_SHARE * (len(times) > MOST_VISITS)
    return times[counts >= max(fewest, FEWEST_AT_A_VISIT, share * len(panel))]


def schedule(panel: Panel, most: int = MOST_VISITS) -> Floats | None:
    """The planned times, if there are at `most` so many and most visits are at one."""
    planned = planned_times(panel)
    kept = np.isin(panel.times, planned).mean() >= _MOSTLY and len(planned) <= most
    return planned if kept else None


def visit_windows(panel: Panel, most: int) -> tuple[Floats, Ints]:
    """The times of at `most` so many visits, and [N] which each is; -1 for none of them.

    Without a schedule they are windows with about equally many visits.
    """
    if (planned := schedule(panel, most)) is not None:
        return planned, np.where(
            np.isin(panel.times, planned), np.searchsorted(planned, panel.times), -1
        )
    edges = np.quantile(
        panel.times, np.arange(1, min(most, MOST_UNPLANNED)) / min(most, MOST_UNPLANNED)
    )
    windows = np.unique(np.searchsorted(edges, panel.times), return_inverse=True)[1]
    return np.bincount(windows, panel.times) / np.bincount(windows), windows


def differs_off_schedule(panel: Panel, feature: int) -> bool:
    """Whether values at unscheduled visits lie plainly off the line between the planned ones.

    A curve that bends between planned visits comes back to them, and a flare does not.
    """
    planned = np.isin(panel.times, planned_times(panel))
    values, owners = panel.exact[:, feature], panel.owners
    if not 0.5 <= planned.mean() < 1:
        return False
    points = pd.DataFrame({"time": panel.times, "value": values})
    anchors = points.where(pd.Series(planned & ~np.isnan(values)), axis=0).groupby(owners)
    before, after = anchors.ffill(), anchors.bfill()
    along = (points.time - before.time) / (after.time - before.time)
    gaps = points.value - before.value - along * (after.value - before.value)
    used = ~planned & gaps.notna()
    each = gaps[used].groupby(owners[used]).mean()
    if len(each) < 2 * FEWEST_AT_A_VISIT:
        return False
    gaps, arch = gaps[used], (along * (1 - along))[used]
    is_level = gaps.sum() ** 2 / len(gaps) > (gaps @ arch) ** 2 / (arch @ arch)
    least = max(
        _BEYOND_CHANCE * each.std() / len(each) ** 0.5, _LEAST_DIFFERENCE * np.nanstd(values)
    )
    return bool(is_level and abs(each.mean()) > least)
