"""A feature's baseline value that is a covariate too, as `BASE` is beside `AVAL`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.data.covariates import Covariate, NumericCovariate, columns_of
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schedule import planned_times

_FEWEST_CELLS, _RARER = 5, 10


@dataclass(frozen=True)
class Baseline:
    """At the model `time`, or with None at each subject's first visit, the feature is a covariate.

    That has this `column` of the encoded ones, `mean` and `scale`. With `gaps`, the next column
    marks the subjects who lack it.
    """

    time: float | None
    name: str
    column: int
    mean: float
    scale: float
    gaps: bool

    def values(self, times: Floats, entries: Floats, covariates: Floats) -> Floats:
        """[N] at visits with these encoded `covariates` [N, c]; NaN where it says nothing."""
        applies = np.abs(times - (entries if self.time is None else self.time)) < 1e-12
        if self.gaps:
            applies &= covariates[:, self.column + 1] < 0.5
        return np.where(applies, self.mean + self.scale * covariates[:, self.column], np.nan)

    def holds(self, cells: Floats, values: Floats) -> Mask:
        """Where `cells` are those `values`, but for the rounding of a float32."""
        return np.isclose(cells, values, rtol=1e-6, atol=1e-9 * self.scale)


def find_baseline(panel: Panel, feature: int, covariates: Sequence[Covariate]) -> Baseline | None:
    """The covariate that the feature repeats at one visit, far more often than at the others."""
    numeric = [
        (covariate, place.start)
        for covariate, place in columns_of(covariates)
        # Of two values it may as well be an arm, and a yes/no feature needs no noise anyway.
        if isinstance(covariate, NumericCovariate)
        and len(covariate.knots) > 2
        and not covariate.rare
    ]
    seen = ~np.isnan(panel.exact[:, feature])
    owners, times, cells = panel.owners[seen], panel.times[seen], panel.exact[seen, feature]
    for covariate, column in numeric:
        fields = covariate.name, column, covariate.mean, covariate.scale, covariate.gaps
        always, known = Baseline(None, *fields), panel.covariates[owners]
        values = always.values(times, times, known)
        if (equal := always.holds(cells, values)).sum() < _FEWEST_CELLS:
            continue
        for time in [*planned_times(panel).tolist(), None]:
            found = Baseline(time, *fields)
            then = ~np.isnan(found.values(times, panel.entries[owners], known))
            others = ~then & ~np.isnan(values)
            if then.sum() < _FEWEST_CELLS or not others.any():
                continue
            if _RARER * (~equal[then]).mean() < (~equal[others]).mean():
                return found
    return None
