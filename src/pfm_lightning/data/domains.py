"""The values that a feature can take, and an invertible map from them to the real line."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats
from pfm_lightning.config.data import DomainOptions
from pfm_lightning.errors import InputError

# Keeps a dequantised value off the edges of its cell, where the logarithm is infinite.
_EDGE = 2.0**-24
# Above this a float has too few fractional digits to hold a dequantised value.
_LARGEST_WHOLE = 2.0**40
_LARGEST_EXPONENT = 700.0
_FLOOR_CELLS, _FLOOR_SHARE = 5, 0.02


@dataclass(frozen=True)
class Domain:
    """One feature's bounds and kind.

    Attributes:
        lower: The lower bound, if any.
        upper: The upper bound, if any.
        integer: Values are whole. Each stands for the cell of width 1 around it.
        declared: The user stated this domain, so a value outside it is a mistake.
        positive: The lower bound is 0 and is not itself a possible value.
        piles: Widths of the cells, just outside the lower and the upper bound, that stand for
            values exactly on the bound; 0 where training had none.
        margins: Half the smallest training distance to the lower and the upper edge.
    """

    lower: float | None = None
    upper: float | None = None
    integer: bool = False
    declared: bool = False
    positive: bool = False
    piles: tuple[float, float] = (0.0, 0.0)
    margins: tuple[float, float] = (1.0, 1.0)

    def __post_init__(self) -> None:
        lower, upper = self._bounds
        if not (lower <= upper and min(self.piles) >= 0 and min(self.margins) > 0):
            raise ValueError("a domain has impossible bounds")

    @property
    def _bounds(self) -> tuple[float, float]:
        return (
            -math.inf if self.lower is None else self.lower,
            math.inf if self.upper is None else self.upper,
        )

    @property
    def _edges(self) -> tuple[float, float]:
        """The bounds of dequantised values."""
        lower, upper = self._bounds
        below, above = (0.5, 0.5) if self.integer else self.piles
        return lower - below, upper + above

    def excludes(self, values: Floats) -> NDArray[np.bool_]:
        """Where a measured value is outside the domain."""
        lower, upper = self._bounds
        outside = (values < lower) | (values > upper) | (self.positive & (values == 0))
        return outside | (self.integer & (np.abs(values - np.round(values)) > 0))

    def _cells(self, values: Floats) -> tuple[Floats, Floats]:
        """The start and width of the interval that each value stands for; width 0 for a point."""
        if self.integer:
            width = (values == np.round(values)).astype(np.float64)
            return values - width / 2, width
        lower, upper = self._bounds
        below, above = self.piles[0] * (values == lower), self.piles[1] * (values == upper)
        return values - below, below + above

    def ends(self, values: Any) -> tuple[Floats, Floats]:
        """The ends of the interval that each value stands for; equal for a point."""
        start, width = self._cells(np.asarray(values, dtype=np.float64))
        return start, start + width

    def unbounded_ends(self, values: Any) -> tuple[Floats, Floats]:
        """`ends` on the scale of `encode`. A cell on a bound reaches to infinity."""
        values, (lower, upper) = np.asarray(values, dtype=np.float64), self._bounds
        (start, end), (low, high) = self.ends(values), self._edges
        exact = replace(
            self,
            lower=self.lower if self.lower is None else low,
            upper=self.upper if self.upper is None else high,
            integer=False,
            piles=(0.0, 0.0),
        )
        coarse = start < end
        return (
            np.where(coarse & (values == lower), -np.inf, exact.encode(start, 0.5)[0]),
            np.where(coarse & (values == upper), np.inf, exact.encode(end, 0.5)[0]),
        )

    def log_slope_back(self, unbounded: Floats) -> Floats:
        """The log-slope of `decode`, up to a constant."""
        if self.lower is not None and self.upper is not None:
            return -np.logaddexp(0, unbounded) - np.logaddexp(0, -unbounded)
        return unbounded * ((self.lower is not None) - (self.upper is not None))

    def encode(self, values: Any, uniform: Any) -> tuple[Floats, Floats]:
        """Unbounded values z and log-Jacobians J; NaN gives (NaN, 0).

        The density of a point is p(z) exp(J). The probability of a whole number or a pile is the
        mean of p(z) exp(J) over `uniform` in [0, 1].
        """
        start, width = self._cells(np.asarray(values, dtype=np.float64))
        spread = start + width * np.clip(np.asarray(uniform, dtype=np.float64), _EDGE, 1 - _EDGE)
        if self.lower is None and self.upper is None:
            return spread, np.zeros_like(spread)
        unbounded, log_slope = np.zeros_like(spread), np.full_like(spread, -np.inf)
        with np.errstate(invalid="ignore"):
            for sign, edge, margin in zip((1, -1), self._edges, self.margins, strict=True):
                if math.isfinite(edge):
                    logarithm, log_derivative = _tame_log(sign * (spread - edge), margin)
                    unbounded = unbounded + sign * logarithm
                    log_slope = np.logaddexp(log_slope, log_derivative)
        log_jacobian = log_slope + np.log(np.where(width > 0, width, 1.0))
        return unbounded, np.where(np.isnan(spread), 0.0, log_jacobian)

    def decode(self, unbounded: Any, whole: bool = True) -> Floats:
        """The values that `unbounded` encodes; integers stay unrounded unless `whole`."""
        unbounded = np.asarray(unbounded, dtype=np.float64)
        exponent = np.clip(unbounded, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        low, high = self._edges
        if self.lower is not None and self.upper is not None:
            # From the nearer edge, which keeps the digits of values close to it.
            gap = (high - low) / (1 + np.exp(np.abs(exponent)))
            values = np.where(exponent < 0, low + gap, high - gap)
        elif self.lower is not None:
            values = low + np.exp(exponent)
        elif self.upper is not None:
            values = high - np.exp(-exponent)
        else:
            values = np.nan_to_num(unbounded, nan=np.nan)
        if self.integer and whole:
            values = np.round(values)
        # What lies between a bound and its edge is the bound's own cell.
        return np.clip(values, *self._bounds) + 0.0

    def describe(self) -> str:
        """The domain in words."""
        words = ["whole"] if self.integer else []
        if self.positive:
            words.append("positive")
        elif self.lower is not None:
            words.append(f"at least {self.lower:g}")
        if self.upper is not None:
            words.append(f"at most {self.upper:g}")
        return ", ".join(words) or "any number"

    def fitted_to(self, values: Floats) -> "Domain":
        """This domain with the piles and margins of the measured training `values`."""
        lower, upper = self._bounds
        inside = values[(values > lower) & (values < upper)]
        piles = [0.0, 0.0]
        for side, bound in enumerate((lower, upper)):
            if not self.integer and (count := int((values == bound).sum())):
                piles[side] = _pile_width(count, np.abs(inside - bound), upper - lower)
        piled = replace(self, piles=(piles[0], piles[1]))
        start, width = piled._cells(values)
        gaps = [float(np.abs(start + width / 2 - edge).min()) for edge in piled._edges]
        below, above = (max(gap / 2, 1e-300) if math.isfinite(gap) else 1.0 for gap in gaps)
        return replace(piled, margins=(below, above))


def _tame_log(distance: Floats, margin: float) -> tuple[Floats, Floats]:
    """log(distance) and the log of its derivative, kept finite at and beyond zero."""
    beyond = distance <= 0
    logarithm = np.log(np.where(beyond, 2 * margin - distance, distance))
    return np.where(beyond, 2 * math.log(margin) - logarithm, logarithm), -logarithm


def _pile_width(count: int, distances: Floats, span: float) -> float:
    """The width that gives a pile the density of the values next to it."""
    if not len(distances):
        return span
    # Beyond their median, values no longer tell the density next to the bound.
    nearest = min(count, (len(distances) + 1) // 2)
    return float(np.partition(distances, nearest - 1)[nearest - 1]) * count / nearest


def detect_domain(values: Floats) -> Domain:
    """The domain that the measured training `values` suggest."""
    smallest, largest = values.min(), np.abs(values).max()
    if largest < _LARGEST_WHOLE and (values == np.round(values)).all():
        lower = None if smallest < 0 else float(smallest > 0)
        return Domain(lower, 1.0 if smallest == 0 and largest == 1 else None, integer=True)
    return Domain(0.0, positive=bool(smallest > 0)) if smallest >= 0 else Domain()


def declare_domain(name: str, options: DomainOptions) -> Domain:
    """The domain that the user stated for feature `name`."""
    lower = -math.inf if options.lower is None else float(options.lower)
    upper = math.inf if options.upper is None else float(options.upper)
    positive = options.positive and lower <= 0
    if positive:
        lower = 1.0 if options.integer else 0.0
    if options.integer:
        lower, upper = float(np.ceil(lower)), float(np.floor(upper))
    if not lower < upper:
        raise InputError(
            f"data.domains leaves '{name}' no range of values: its lower bound is {lower:g} and "
            f"its upper bound {upper:g}. Make the lower bound the smaller one."
        )
    return Domain(
        lower if math.isfinite(lower) else None,
        upper if math.isfinite(upper) else None,
        integer=options.integer,
        declared=True,
        positive=positive and not options.integer,
    )


def with_detected_floor(domain: Domain, values: Floats) -> Domain:
    """`domain` with a lower bound at the least of the measured `values`, if they heap up there.

    The heap must be far larger than ties elsewhere, and lie next to the other values, as a code
    for "not measured" does not.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if domain.declared or domain.integer or len(distinct) < 3 or distinct[0] == domain.lower:
        return domain
    heaped = counts[0] >= max(_FLOOR_CELLS, _FLOOR_SHARE * len(values), 3 * counts[1:].max())
    adjacent = distinct[1] - distinct[0] < np.median(values[values > distinct[0]]) - distinct[1]
    return Domain(float(distinct[0])).fitted_to(values) if heaped and adjacent else domain
