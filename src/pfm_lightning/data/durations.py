"""A distribution of times, as a few corners of its distribution function."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pfm_lightning.arrays import Floats, Mask

FEW_VALUES, _MOST_CORNERS, _DURATIONS_A_CORNER = 24, 32, 9
# Model times that differ by less are one.
TIE = 1e-7


@dataclass(frozen=True)
class Durations:
    """A distribution function through `values` and `shares`. What it lacks of 1 is "never"."""

    values: tuple[float, ...]
    shares: tuple[float, ...]
    discrete: bool

    def __post_init__(self) -> None:
        if len(self.values) != len(self.shares):
            raise ValueError("durations and their shares do not match")

    @classmethod
    def fit(cls, durations: Floats, ended: Mask) -> Self:
        """Kaplan and Meier's estimate; the others are only known to be longer."""
        values, counts = np.unique(durations[ended], return_counts=True)
        at_risk = len(durations) - np.searchsorted(np.sort(durations), values)
        shares = 1 - np.cumprod(1 - counts / at_risk)
        if len(values) <= FEW_VALUES and counts.sum() >= 3 * len(values):
            return cls(tuple(values.tolist()), tuple(shares.tolist()), True)
        # Both corners of each step, so that a common value keeps its share.
        corners = np.column_stack([np.append(0, shares[:-1]) + 1e-12, shares]).ravel()
        inner = np.interp([0.002 * shares[-1], 0.998 * shares[-1]], corners, values.repeat(2))
        points, kept = values.repeat(2).clip(*inner), [0, len(corners) - 1]
        # A few corners must do, so each goes where the straight lines between them are most wrong.
        for _ in range(min(counts.sum() // _DURATIONS_A_CORNER + 1, _MOST_CORNERS)):
            kept = sorted({*kept, int(_misses(points, corners, kept).argmax())})
        return cls(tuple(points[kept].tolist()), (0.0, *corners[kept[1:]].tolist()), False)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.at(rng.random(count))

    def levels(self, durations: Floats) -> Floats:
        """[2, N] the shares below and up to `durations`."""
        if self.discrete:
            places = (np.searchsorted(self.values, durations + side) for side in (-TIE, TIE))
            return np.append(0, self.shares)[np.array([*places])]
        return np.interp([durations - TIE, durations + TIE], self.values, self.shares)

    def at(self, uniform: Floats) -> Floats:
        """The quantiles."""
        if self.discrete:
            return np.append(self.values, np.inf)[np.searchsorted(self.shares, uniform)]
        return np.interp(uniform, self.shares, self.values, right=np.inf)


def _misses(values: Floats, shares: Floats, kept: list[int]) -> Floats:
    """How far each share is from the line between the `kept` points on either side."""
    rising = values + TIE * shares
    lines = np.interp(rising, rising[kept], shares[kept])
    # On this scale a share's sampling error is the same in the tails as in the middle.
    return np.asarray(
        np.abs(np.diff(np.arcsin(np.sqrt(np.clip([lines, shares], 0, 1))), axis=0)[0])
    )
