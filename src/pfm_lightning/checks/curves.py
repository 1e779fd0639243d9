"""Faults of a model that no hidden visit can show: swings between the visits, and absurd draws."""

import numpy as np
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats
from pfm_lightning.checks.population import population, synthetic_study
from pfm_lightning.checks.subsets import measured
from pfm_lightning.data.panel import Panel
from pfm_lightning.tasks.fitted import Fitted

_FAR_DRAWS, _SWINGS = "wild draws", "swings between visits"
_AS_IF_STAYED = (
    "Most subjects leave early, and late draws show the cohort as if they had stayed. For a study "
    "like yours, sample with follow_up. If events end it, fit with event_time and event."
)
_DRAWS, _STUDY = 512, 400
# Visit times closer than this share of the range count as one.
_CLOSE = 0.04
_ALLOWED_SPREADS, _MOST_OVERSHOOT = 0.5, 0.25
_FAR_RANGES, _FAR_SHARE, _TAIL = 3, 0.002, 0.005


def curve_faults(fitted: Fitted, panel: Panel) -> dict[str, tuple[str, str]]:
    """By feature, the fault and a sentence about it, judged against the visits of `panel`."""
    seen = _spaced(panel.times[panel.measured].clip(0, 1))
    wide = np.flatnonzero(np.diff(seen) > 2 * _CLOSE)
    between = (seen[wide, None] + np.diff(seen)[wide, None] * [0.25, 0.5, 0.75]).ravel()
    label = int(fitted.frequencies.argmax())
    draws = population(fitted, np.concatenate([seen, between]), label, _DRAWS)
    # Where events end follow-up, nobody lives to have the values that the curves run on to.
    lived = synthetic_study(fitted, _STUDY, 0).values if fitted.schema.kinds else draws
    faults = {}
    for a, name in enumerate(fitted.schema.features):
        if found := far_draws(lived[..., a], panel.values[:, a], panel.sides[:, a]):
            faults[name] = _FAR_DRAWS, f"Draws of '{name}' lie far beyond the data: {found}."
        elif (worst := _swing(draws[..., a], seen, between)) is not None:
            median, when = np.median(draws[len(seen) + worst, :, a]), between[worst]
            sentence = (
                f"The curve of '{name}' swings between the visits: at {fitted.schema.time} "
                f"{fitted.schema.axis.text(when)} its median is {median:.4g}, which the visits on "
                "either side do not support."
            )
            faults[name] = _SWINGS, sentence
    far = [name for name, (fault, _) in faults.items() if fault == _FAR_DRAWS]
    if far and not fitted.schema.kinds and _most_leave(panel):
        faults[far[-1]] = _FAR_DRAWS, f"{faults[far[-1]][1]} {_AS_IF_STAYED}"
    return faults


def _most_leave(panel: Panel) -> bool:
    panel = measured(panel)
    return bool(np.median(panel.first_times) < 0.2 and np.median(panel.last_times) < 0.7)


def _spaced(times: Floats) -> Floats:
    """Distinct `times`, without those that closely follow another."""
    distinct = np.unique(times)
    kept = [distinct[0]]
    while (following := np.searchsorted(distinct, kept[-1] + _CLOSE)) < len(distinct):
        kept.append(distinct[following])
    return np.array(kept)


def far_draws(draws: Floats, real: Floats, sides: NDArray[np.int8]) -> str:
    """What is wrong with `draws`, if many lie far beyond all but the most extreme `real` values."""
    real, sides = real[~np.isnan(real)], sides[~np.isnan(real)]
    if len(real) < 20:
        return ""
    low, high = np.quantile(real, [_TAIL, 1 - _TAIL])
    low, high = (low, high) if low < high else (real.min(), real.max())
    beyond = np.nan_to_num(np.maximum(low - draws, draws - high), nan=np.inf)
    far = beyond > _FAR_RANGES * (high - low)
    # Values beyond a detection limit hide how far the data reach, so more draws may lie out there.
    hidden = np.where(draws < low, (sides < 0).mean(), (sides > 0).mean()) * np.isfinite(draws)
    if (far / np.maximum(hidden / _TAIL, 1)).mean() <= _FAR_SHARE or low == high:
        return ""
    return (
        f"{far.mean():.1%} lie far outside the data's usual {low:.4g} to {high:.4g}, such as "
        f"{draws.flat[beyond.argmax()]:.4g}"
    )


def _swing(draws: Floats, seen: Floats, between: Floats) -> int | None:
    """Where in `between` the median of `draws` strays furthest from its course over `seen`, if far.

    It may overshoot its two neighbours about as far as a natural spline would, as at a peak, but
    never by much of its whole course.
    """
    from scipy.interpolate import CubicSpline

    if not len(between):
        return None
    lower, medians, upper = np.quantile(draws, [0.16, 0.5, 0.84], axis=1)
    known, free = medians[: len(seen)], medians[len(seen) :]
    before = np.searchsorted(seen, between) - 1
    low, high = np.sort([known[before], known[before + 1]], axis=0)
    spline = CubicSpline(seen, known, bc_type="natural")(between)
    overshoot, usual = (np.maximum(curve - high, low - curve).clip(0) for curve in (free, spline))
    spreads = (upper - lower)[: len(seen)] / 2
    spread = np.maximum(np.interp(between, seen, spreads), spreads.mean())
    allowed = np.minimum(2 * usual, _MOST_OVERSHOOT * np.ptp(known)) + _ALLOWED_SPREADS * spread
    excess = overshoot - allowed - 1e-9 * np.abs(known).max()
    return int(excess.argmax()) if excess.max() > 0 else None
