"""Intervals and tests of means, and of their differences."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.inference.linear import Means

# Of the largest: a direction of the correlations that varies less is one that the rows repeat.
_REPEATED = 1e-4


@dataclass(frozen=True)
class Estimates:
    """[R, p] each."""

    estimate: Floats
    standard_error: Floats
    lower: Floats
    upper: Floats
    df: Floats
    p_value: Floats


def summarise(
    found: Means, level: float, powers: Floats | None = None, errors: Floats | None = None
) -> Estimates:
    """That of a mean leans away from its bounds, by its `powers` [p]. A difference has none."""
    from scipy.special import stdtr, stdtrit

    centre, errors, freedom = (
        found.value,
        found.errors if errors is None else errors,
        found.freedom,
    )
    half = stdtrit(freedom, (1 + level) / 2) * errors
    lower, upper = np.moveaxis(found.bounds, 2, 0)
    down, up = np.moveaxis(found.opened, 2, 0)
    inside = np.array([centre, centre - half, centre + half])
    if powers is not None:
        inside = _leaning(centre.clip(lower, upper), half, lower, upper, powers)
    inside = inside.clip(lower, upper)
    inside[1:] = np.clip(inside[1:] + np.array([down, up]), lower, upper)
    nearest = np.clip(0, centre + down, centre + up)
    chances = 2 * stdtr(freedom, -np.abs(nearest) / np.where(errors > 0, errors, np.nan))
    freedom = np.where(errors > 0, freedom, np.nan)
    return Estimates(inside[0], errors, inside[1], inside[2], freedom, chances)


def _leaning(centre: Floats, half: Floats, lower: Floats, upper: Floats, powers: Floats) -> Floats:
    """[3, R, p] the estimate, and an interval that leans away from a near bound.

    So does a score interval, whose variance follows these `powers` of the distance from that bound.
    """
    below, above = (
        half / np.maximum(gap, half + 1e-300) for gap in (centre - lower, upper - centre)
    )
    lean = (below - above) * powers / 2
    return np.array(
        [centre, *(centre + half * (lean + side * np.hypot(1, lean)) for side in (-1, 1))]
    )


def all_zero(parts: list[Means], feature: int) -> dict[str, Any]:
    """Hotelling's test that every row of the `parts` is zero, as an F.

    More rows than the correction has knots say nothing new, so only the main directions count.
    """
    from scipy.special import fdtrc

    def joined(read: Callable[[Means], Floats]) -> Floats:
        return np.concatenate([read(part)[:, feature] for part in parts])

    values = joined(
        lambda part: np.clip(0, *np.moveaxis(part.value[..., None] + part.opened, 2, 0))
    )
    roots, freedom = joined(lambda part: part.roots), joined(lambda part: part.freedom)
    apart = joined(lambda part: np.square(part.apart).sum(-1))
    covariance = roots @ roots.T + np.diag(apart)
    errors = np.sqrt(covariance.diagonal())
    if not (known := (errors > 0) & np.isfinite(values * errors)).any():
        return {"statistic": np.nan, "numerator_df": 0, "df": np.nan, "p_value": np.nan}
    errors, worth = errors[known], float(1 / np.mean(1 / freedom[known]))
    sizes, axes = np.linalg.eigh(covariance[np.ix_(known, known)] / np.outer(errors, errors))
    knots = len(parts) * int(parts[0].correction.knots[feature].isfinite().sum())
    rank = min(int((sizes > _REPEATED * sizes[-1]).sum()), int(worth), knots)
    squares = (((values[known] / errors) @ axes[:, -rank:]) ** 2 / sizes[-rank:]).sum()
    statistic = float(squares / rank * (left := worth - rank + 1) / worth)
    chance = float(fdtrc(rank, left, statistic))
    return {"statistic": statistic, "numerator_df": rank, "df": left, "p_value": chance}
