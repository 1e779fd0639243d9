"""A feature's baseline value that is a covariate too, as `BASE` is beside `AVAL`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.data.covariates import Covariate, NumericCovariate, columns_of
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schedule import planned_times

_FEWEST_CELLS, _RARER, _LEAST_CORRELATION = 10, 10, 0.7
# In standard deviations of the covariate: the two may have been rounded differently.
_TOLERANCE = 0.02


@dataclass(frozen=True)
class Baseline:
    """At the model `time`, or with None at each subject's first visit, a covariate gives a feature.

    The feature, or if `logged` its logarithm, is a line in this `column` of the encoded ones, since
    the covariate may be centred or scaled. With `gaps`, the next column marks those who lack it.
    If all first visits come before any other, it holds at every time `until` the last of them.
    """

    time: float | None
    name: str
    column: int
    gaps: bool
    intercept: float = 0.0
    slope: float = 1.0
    logged: bool = False
    until: float | None = None

    def values(self, times: Floats, entries: Floats, covariates: Floats) -> Floats:
        """[N] at visits with these encoded `covariates` [N, c]; NaN where it says nothing."""
        applies = np.abs(times - (entries if self.time is None else self.time)) < 1e-12
        if self.until is not None:
            applies |= times <= self.until
        if self.gaps:
            applies &= covariates[:, self.column + 1] < 0.5
        line = self.intercept + self.slope * covariates[:, self.column]
        return np.where(applies, np.exp(line) if self.logged else line, np.nan)

    def holds(self, cells: Floats, values: Floats) -> Mask:
        """Where `cells` are those `values`."""
        return np.abs(cells - values) < _TOLERANCE * abs(self.slope) * (
            values if self.logged else 1
        )


def find_baseline(panel: Panel, feature: int, covariates: Sequence[Covariate]) -> Baseline | None:
    """The covariate that the feature repeats at one visit, far more often than at the others."""
    seen = ~np.isnan(panel.exact[:, feature])
    owners, times, cells = panel.owners[seen], panel.times[seen], panel.exact[seen, feature]
    entries, known, found = panel.entries[owners], panel.covariates[owners], {}
    for baseline in _lines(panel, times, entries, cells, known, covariates):
        values = replace(baseline, time=None).values(times, times, known)
        then, equal = (
            ~np.isnan(baseline.values(times, entries, known)),
            baseline.holds(cells, values),
        )
        others = ~then & ~np.isnan(values)
        if others.any() and _RARER * (~equal[then]).mean() < (~equal[others]).mean():
            found[baseline] = equal[then].sum() - (~equal[then]).sum()
    best = max(found, key=found.__getitem__, default=None)
    if best is None or best.time is not None or entries.max() >= times[times > entries].min():
        return best
    return replace(best, until=float(entries.max()))


def _lines(
    panel: Panel,
    times: Floats,
    entries: Floats,
    cells: Floats,
    known: Floats,
    covariates: Sequence[Covariate],
) -> Iterator[Baseline]:
    """Through the values of a visit, for each number that goes closely with them."""
    numeric = [
        (covariate, place.start)
        for covariate, place in columns_of(covariates)
        # Of two values it may as well be an arm, and a yes/no feature needs no noise anyway.
        if isinstance(covariate, NumericCovariate)
        and len(covariate.knots) > 2
        and not covariate.rare
    ]
    for time in [*planned_times(panel).tolist(), None] if numeric else ():
        visit = np.flatnonzero(times == (entries if time is None else time))
        for covariate, column in numeric:
            plain = Baseline(time, covariate.name, column, covariate.gaps)
            x = plain.values(times[visit], entries[visit], known[visit])
            x, y = x[~np.isnan(x)], cells[visit][~np.isnan(x)]
            if len(x) < _FEWEST_CELLS or not (np.ptp(x) and np.ptp(y)):
                continue
            for logged in [False, True][: 1 + (y.min() > 0)]:
                scaled = np.log(y) if logged else y
                if abs(np.corrcoef(x, scaled)[0, 1]) > _LEAST_CORRELATION:
                    yield Baseline(
                        time, covariate.name, column, covariate.gaps, *_line(x, scaled), logged
                    )


def _line(x: Floats, y: Floats) -> tuple[float, float]:
    """The intercept and the slope, which a few other values do not move."""
    near = np.ones(len(x), dtype=bool)
    for _ in range(3):
        design = np.column_stack([np.ones(len(x)), x])
        found = np.linalg.lstsq(design[near], y[near], rcond=None)[0]
        distances = np.abs(y - design @ found)
        near = distances <= np.quantile(distances, 0.85) + 1e-9 * y.std()
    return float(found[0]), float(found[1])
