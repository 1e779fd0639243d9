"""The values that a feature can take, and an invertible map from them to the real line."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats
from pfm_lightning.config.data import DomainOptions
from pfm_lightning.data.baseline import Baseline
from pfm_lightning.errors import InputError
from pfm_lightning.io.categories import key_of
from pfm_lightning.io.names import listing

# Keeps a dequantised value off the edges of its cell, where the logarithm is infinite.
_EDGE = 2.0**-24
_LARGEST_EXPONENT = 700.0
# How many values of a feature can have a share of their own.
MOST_POINT_MASSES = 12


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
        levels: The only possible values, unless they are consecutive whole numbers. All other
            attributes then speak of their ranks.
        heaps: Point masses: values that are far more common than their neighbours.
        heap_ends: Of the cell that each of those stands for. It spans any gap around it.
        decimals: Draws are rounded to this many.
        fine: Whole numbers lie so close that each is an exact value with a rounding error.
        static: The value never changes within a subject.
        pinned: Pairs of a model time and the value that everyone has then.
        baseline: The covariate that it equals at one visit.
        monotone: 1 if a subject's values never fall, and -1 if they never rise.
        may_turn: The user said that it is not monotone.
        tails: For either side, where real values thin out, and the signed distance to their end.
    """

    lower: float | None = None
    upper: float | None = None
    integer: bool = False
    declared: bool = False
    positive: bool = False
    piles: tuple[float, float] = (0.0, 0.0)
    margins: tuple[float, float] = (1.0, 1.0)
    levels: tuple[float, ...] = ()
    heaps: tuple[float, ...] = ()
    heap_ends: tuple[tuple[float, float], ...] = ()
    decimals: int | None = None
    static: bool = False
    pinned: tuple[tuple[float, float], ...] = ()
    fine: bool = False
    baseline: Baseline | None = None
    monotone: int = 0
    may_turn: bool = False
    tails: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        lower, upper = self._bounds
        if not (lower <= upper and min(self.piles) >= 0 and min(self.margins) > 0):
            raise ValueError("a domain has impossible bounds")
        if self.levels and (lower, upper, self.integer) != (0, len(self.levels) - 1, True):
            raise ValueError("a domain's levels do not fit its bounds")

    @classmethod
    def of_levels(cls, levels: Any, declared: bool = False) -> "Domain":
        """The domain of a feature that takes only these increasing numbers."""
        levels = np.asarray(levels, dtype=np.float64)
        if (levels == round(levels[0]) + np.arange(len(levels))).all():
            return cls(float(levels[0]), float(levels[-1]), integer=True, declared=declared)
        return cls(0.0, len(levels) - 1.0, True, declared, levels=tuple(levels.tolist()))

    @property
    def graded(self) -> bool:
        """Whether there are so few possible values that each has thresholds of its own."""
        lower, upper = self._bounds
        return self.integer and upper - lower <= MOST_POINT_MASSES + 1

    @property
    def binary(self) -> bool:
        """Whether there are only two possible values."""
        lower, upper = self._bounds
        return self.integer and upper - lower == 1

    def ranked(self, values: Any) -> Floats:
        """`values` on the scale of the bounds: as they are, or the rank of the nearest level."""
        values = np.asarray(values, dtype=np.float64)
        if not self.levels:
            return values
        return np.interp(values, self.levels, np.arange(len(self.levels))).round()

    def nearest(self, values: Floats) -> Floats:
        """`values` as they could be written down: whole, on a level, or with their decimals."""
        if self.levels:
            return np.where(np.isnan(values), np.nan, self._level_at(self.ranked(values)))
        if self.integer or self.decimals is None:
            return values.round() if self.integer else values
        lower, upper = self._bounds
        rounded = values.round(self.decimals)
        return np.clip(rounded, 10.0**-self.decimals if self.positive else lower, upper) + 0.0

    def _level_at(self, ranks: Floats) -> Floats:
        return np.interp(ranks, np.arange(len(self.levels)), self.levels)

    def free_cells(self) -> Floats:
        """[k, 2] the `unbounded_ends` of the values whose shares are fitted one by one."""
        lower, upper = self._bounds
        ranks = np.arange(lower + 1, upper) if self.graded else np.array(self.heaps)
        return np.stack(replace(self, levels=()).unbounded_ends(ranks), axis=-1)

    @property
    def _bounds(self) -> tuple[float, float]:
        return (
            -math.inf if self.lower is None else self.lower,
            math.inf if self.upper is None else self.upper,
        )

    @property
    def edges(self) -> tuple[float, float]:
        """The bounds of dequantised values."""
        lower, upper = self._bounds
        below, above = (0.5, 0.5) if self.integer else self.piles
        return lower - below, upper + above

    def excludes(self, values: Floats) -> NDArray[np.bool_]:
        """Where a measured value is outside the domain."""
        if self.levels:
            return ~np.isnan(values) & ~np.isin(values, self.levels)
        lower, upper = self._bounds
        outside = (values < lower) | (values > upper) | (self.positive & (values == 0))
        return outside | (self.integer & (np.abs(values - np.round(values)) > 0))

    def _cells(self, values: Floats) -> tuple[Floats, Floats]:
        """The start and width of the interval that each value stands for; width 0 for a point."""
        if self.integer:
            width = (values == np.round(values)).astype(np.float64)
            start = values - width / 2
        else:
            lower, upper = self._bounds
            below, above = self.piles[0] * (values == lower), self.piles[1] * (values == upper)
            start, width = values - below, below + above
        for low, high in self.heap_ends:
            inside = (low < values) & (values < high)
            start, width = np.where(inside, low, start), np.where(inside, high - low, width)
        return start, width

    def ends(self, values: Any) -> tuple[Floats, Floats]:
        """The ends of the interval that each value stands for; equal for a point."""
        start, width = self._cells(self.ranked(values))
        return start, start + width

    def unbounded_ends(self, values: Any, sides: Any = 0) -> tuple[Floats, Floats]:
        """`ends` on the scale of `encode`. A cell on a bound, or past a limit, reaches infinity.

        `sides` is -1 where the truth lies below the value, and 1 where it lies above.
        """
        (lower, upper), (low, high) = self._bounds, self.edges
        # A bound that has a cell of its own also stands for what lies beyond it.
        held = lower if low < lower else -math.inf, upper if high > upper else math.inf
        values = np.clip(self.ranked(values), *held)
        start, width = self._cells(values)
        exact = Domain(
            self.lower if self.lower is None else low,
            self.upper if self.upper is None else high,
            margins=self.margins,
        )
        below = np.where(values == held[0], -np.inf, exact.encode(start, 0.5)[0])
        above = np.where(values == held[1], np.inf, exact.encode(start + width, 0.5)[0])
        return (
            np.select([sides < 0, (sides > 0) & np.isfinite(above)], [-np.inf, above], below),
            np.select([sides > 0, (sides < 0) & np.isfinite(below)], [np.inf, below], above),
        )

    def log_slope_back(self, unbounded: Floats) -> Floats:
        """The log-slope of `decode`, up to a constant."""
        if self.lower is not None and self.upper is not None:
            return -np.logaddexp(0, unbounded) - np.logaddexp(0, -unbounded)
        return unbounded * ((self.lower is not None) - (self.upper is not None))

    def encode(self, values: Any, uniform: Any) -> tuple[Floats, Floats]:
        """Unbounded values z and log-Jacobians J; NaN gives (NaN, 0).

        The density of a point is p(z) exp(J). The probability of a whole number or a bound is the
        mean of p(z) exp(J) over `uniform` in [0, 1].
        """
        start, width = self._cells(self.ranked(values))
        spread = start + width * np.clip(np.asarray(uniform, dtype=np.float64), _EDGE, 1 - _EDGE)
        if self.lower is None and self.upper is None:
            return spread, np.zeros_like(spread)
        unbounded, log_slope = np.zeros_like(spread), np.full_like(spread, -np.inf)
        with np.errstate(invalid="ignore"):
            for sign, edge, margin in zip((1, -1), self.edges, self.margins, strict=True):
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
        low, high = self.edges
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
        for mass, (low, high) in zip(self.heaps, self.heap_ends, strict=True):
            # Rounding on the way back must not take a value out of a tiny cell.
            slack = 1e-6 * (high - low) + 1e-13 * abs(mass)
            if whole or not self.integer:
                values = np.where((low - slack <= values) & (values <= high + slack), mass, values)
        # What lies between a bound and its edge is the bound's own cell.
        values = np.clip(values.round() if self.integer and whole else values, *self._bounds) + 0.0
        if self.levels:
            return self._level_at(values)
        return self.nearest(values) if whole else values

    def describe(self) -> str:
        """The domain in words."""
        if self.levels:
            return f"one of {listing([f'{level:g}' for level in self.levels], 12)}"
        words = ["whole"] if self.integer else []
        if self.positive:
            words.append("positive")
        elif self.lower is not None:
            words.append(f"at least {self.lower:g}")
        if self.upper is not None:
            words.append(f"at most {self.upper:g}")
        return ", ".join(words) or "any number"

    def fitted_to(self, values: Floats) -> "Domain":
        """This domain with the cells and margins at its bounds that suit the training `values`."""
        (lower, upper), values = self._bounds, self.ranked(values)
        inside = values[(values > lower) & (values < upper)]
        widths = [0.0, 0.0]
        for side, bound in enumerate((lower, upper)):
            if not self.integer and (count := int((values == bound).sum())):
                widths[side] = _bound_width(count, np.abs(inside - bound), upper - lower)
        widened = replace(self, piles=(widths[0], widths[1]))
        start, width = widened._cells(values)
        gaps = [float(np.abs(start + width / 2 - edge).min()) for edge in widened.edges]
        below, above = (max(gap / 2, 1e-300) if math.isfinite(gap) else 1.0 for gap in gaps)
        return replace(widened, margins=(below, above))


def _tame_log(distance: Floats, margin: float) -> tuple[Floats, Floats]:
    """log(distance) and the log of its derivative, kept finite at and beyond zero."""
    beyond = distance <= 0
    logarithm = np.log(np.where(beyond, 2 * margin - distance, distance))
    return np.where(beyond, 2 * math.log(margin) - logarithm, logarithm), -logarithm


def _bound_width(count: int, distances: Floats, span: float) -> float:
    """The width that gives the values on a bound the density of those next to it."""
    if not len(distances):
        return span
    # Beyond their median, values no longer tell the density next to the bound.
    nearest = min(count, (len(distances) + 1) // 2)
    return float(np.partition(distances, nearest - 1)[nearest - 1]) * count / nearest


def level_numbers(name: str, options: DomainOptions) -> list[float]:
    """What the declared levels count as: themselves if they are rising numbers, else 0, 1, ..."""
    levels = options.levels or []
    if len(levels) < 2 or len(set(map(key_of, levels))) < len(levels):
        raise InputError(f"data.domains must list two or more different levels for '{name}'.")
    if replace(options, levels=None, monotone=None) != DomainOptions():
        raise InputError(
            f"data.domains gives '{name}' levels, which already say what values it can take. "
            "Remove its other options."
        )
    numbers = [float(level) for level in levels if not isinstance(level, str | bool)]
    rising = len(numbers) == len(levels) and numbers == sorted(numbers)
    return numbers if rising else [*map(float, range(len(levels)))]


def declare_domain(name: str, options: DomainOptions) -> Domain:
    """The domain that the user stated for feature `name`."""
    if options.levels is not None:
        return Domain.of_levels(level_numbers(name, options), declared=True)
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
