"""Patterns in the residuals that no term of a model follows: a rhythm, or clusters not named."""

from collections.abc import Mapping

import numpy as np
from scipy.special import fdtrc

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.schedule import MOST_VISITS
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.residuals import CellScores

_FALSE_ALARMS = 0.002
# Times are rounded to this many steps. A rhythm has at least a few cycles, and several steps each.
_STEPS, _FEWEST_CYCLES, _STEPS_A_CYCLE, _OVERSAMPLING = 2**14, 3, 8, 4
# In standard deviations, and as a factor on the variance of a cluster's mean.
_LEAST_AMPLITUDE, _LEAST_DESIGN_EFFECT = 0.15, 1.5
_CLIPPED, _NEARLY_AS_PLAIN = 4.0, 0.8


def rhythms(fitted: Fitted, scores: CellScores) -> list[str]:
    """One message for each feature whose periodogram has a peak."""
    schema, panel, messages = fitted.schema, scores.panel, []
    distinct = np.unique(panel.times)
    if len(distinct) <= MOST_VISITS:
        return []
    steps, length = (
        (panel.times.clip(0, 1) * _STEPS).round().astype(np.int64),
        _OVERSAMPLING * _STEPS,
    )
    # On a regular grid, faster rhythms look exactly like slower ones.
    most = min(_STEPS / _STEPS_A_CYCLE, 0.5 / np.diff(distinct).min())
    cycles = np.arange(_FEWEST_CYCLES * _OVERSAMPLING, int(most * _OVERSAMPLING) + 1)
    limit = np.log(len(cycles) * len(schema.features) / _FALSE_ALARMS)
    parts = (
        part.cpu().numpy().T for part in (scores.by_target["mean"], scores.precision, scores.spread)
    )
    for name, score, precision, spread in zip(schema.features, *parts, strict=True):
        score = score.clip(-_CLIPPED * np.sqrt(precision), _CLIPPED * np.sqrt(precision))
        # Visits in one step add up as one, so that a fault at a planned visit is no rhythm.
        sums = np.bincount(steps, score)
        peaks = np.abs(np.fft.rfft(sums, length)[cycles])
        if not peaks.max() ** 2 > limit * max(np.square(sums).sum(), np.square(score).sum()):
            continue
        if 2 * peaks.max() / precision.sum() > _LEAST_AMPLITUDE * spread[spread > 0].mean():
            period = (schema.axis.stop - schema.axis.start) * _OVERSAMPLING / cycles[peaks.argmax()]
            unit = "days" if schema.axis.dates else f"units of {schema.time}"
            messages.append(
                f"'{name}' rises and falls about every {period:.3g} {unit}, and the model's mean "
                "misses that. Means and bands at a given time are averages over the cycle. Give "
                "the sine and cosine of the cycle's phase in varying_covariates."
            )
    return messages


def _evidence(values: Floats, groups: Ints) -> tuple[float, float]:
    """Minus the log of the p-values of two analyses of variance: between all groups, and between
    each and the next. A smooth effect of a number, such as an age, leaves the second alone."""
    groups = np.unique(groups, return_inverse=True)[1]
    counts = np.bincount(groups)
    means, left = np.bincount(groups, values) / counts, len(values) - len(counts)
    within = np.square(values - means[groups]).sum() / max(left, 1)
    if not (within > 0 and len(counts) > 2):
        return 0.0, 0.0
    between = counts @ np.square(means - values.mean()) / (len(counts) - 1) / within
    steps = np.mean(np.diff(means) ** 2 / (1 / counts[1:] + 1 / counts[:-1])) / within
    # Neighbouring differences overlap, which costs a third of their degrees of freedom.
    tests = (between, len(counts) - 1), (steps, (len(counts) - 1) / 1.5)
    first, second = (-np.log(fdtrc(freedom, left, ratio) + 1e-300) for ratio, freedom in tests)
    return first, second * (steps > _LEAST_DESIGN_EFFECT)


def grouping_column(fitted: Fitted, scores: CellScores, groupings: Mapping[str, Ints]) -> list[str]:
    """One message if some of the `groupings` plainly group the subjects' residuals."""
    schema, panel, found = fitted.schema, scores.panel, {}
    limit = np.log(max(len(groupings), 1) * len(schema.features) / _FALSE_ALARMS)
    for a, cells in enumerate(scores.by_target["mean"].cpu().numpy().T if groupings else ()):
        seen = np.bincount(panel.owners, ~np.isnan(panel.values[:, a]), len(panel)) > 0
        if not seen.any():
            continue
        levels = np.bincount(panel.owners, cells, len(panel))[seen].astype(np.float64)
        levels = levels.clip(-_CLIPPED * levels.std(), _CLIPPED * levels.std())
        for name, groups in groupings.items():
            between, beyond_a_trend = _evidence(levels, groups[seen])
            if min(between, beyond_a_trend) > limit:
                found[name, schema.features[a]] = between
    if not found:
        return []
    # A property of the clusters, such as their size, groups the residuals nearly as well.
    name, feature = next(
        pair
        for pair, strength in found.items()
        if strength >= _NEARLY_AS_PLAIN * max(found.values())
    )
    return [
        f"Subjects with the same '{name}' have similar values of '{feature}', beyond what the "
        "covariates explain. If they are nested in it, as in sites, schools or families, the "
        f"standard errors can be far too small. Fit with data.cluster '{name}'."
    ]
