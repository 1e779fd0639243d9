"""Covariates, fixed or changing over time: their encoding, and draws of each on its own.

A covariate's values travel as floats: the number itself, or the position of its level. NaN is
an empty cell.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.io.categories import Level, level_array

_FEW_VALUES = 10
_MAX_GROUPS = 20
_MIN_GROUP = 5


@dataclass(frozen=True)
class _Encoder(ABC):
    """A panel holds each subject's own encoding, and the model sees that times the `pooling`.

    Attributes:
        rare: The places among `few_values` that too few subjects have for a mean of their own.
        rare_gaps: The same holds for the empty cells, which are then taken as average.
    """

    rare: tuple[int, ...] = field(default=(), kw_only=True)
    rare_gaps: bool = field(default=False, kw_only=True)

    @property
    @abstractmethod
    def few_values(self) -> Floats:
        """Those that have the `shares`; none if there are many."""

    @property
    def common_values(self) -> Floats:
        return np.delete(self.few_values, self.rare)

    def places(self, values: Floats) -> Ints:
        """[n] of the nearest among `few_values`; -1 for a gap."""
        nearest = np.searchsorted((self.few_values[1:] + self.few_values[:-1]) / 2, values)
        return np.where(np.isnan(values), -1, nearest)

    def is_rare(self, values: Floats) -> Mask:
        """[n] the values that have no mean of their own."""
        if not self.rare:
            return np.zeros(len(values), dtype=bool)
        return ~np.isclose(values[:, None], self.common_values).any(1) & ~np.isnan(values)


@dataclass(frozen=True)
class CategoricalCovariate(_Encoder):
    """Centred indicators of `levels`, of which training had the given `shares`.

    With `gaps`, some training subjects had no value, and one more column marks such subjects.
    Rare levels share one mean if they are enough `rare_together`, and else are taken as average.
    """

    name: str
    levels: tuple[Level, ...]
    shares: tuple[float, ...]
    gaps: bool
    rare_together: bool = False

    def __post_init__(self) -> None:
        if not self.levels or len(self.levels) != len(self.shares) or min(self.shares) <= 0:
            raise ValueError(f"the levels and shares of {self.name} do not match")

    @classmethod
    def fit(
        cls, name: str, values: Floats, levels: Sequence[Level], weights: Floats | None = None
    ) -> "CategoricalCovariate":
        known = values[~np.isnan(values)].astype(np.int64)
        totals = np.bincount(known, None if weights is None else weights[~np.isnan(values)])
        present = np.flatnonzero(totals)
        shares = tuple((totals[present] / totals.sum()).tolist())
        return cls(
            name, tuple(levels[i] for i in present.tolist()), shares, len(known) < len(values)
        )

    @property
    def _indicated(self) -> range:
        """Two levels need one column. More get one each, so that none is a baseline."""
        return range(len(self.levels) <= 2, len(self.levels))

    @property
    def width(self) -> int:
        return len(self._indicated) + self.gaps

    @property
    def few_values(self) -> Floats:
        return np.arange(len(self.levels), dtype=np.float64)

    @property
    def pooling(self) -> Floats:
        """[width, width] it shares a rare level's indicator out among the levels that it joins."""
        rare = self.is_rare(self.few_values)
        joined = np.array(self.shares) * (rare if self.rare_together or rare.all() else ~rare)
        effects = np.where(rare[:, None], joined / joined.sum(), np.eye(len(rare)))
        if len(rare) <= 2:
            effects = np.eye(len(self._indicated)) * (not self.rare)
        return _with_marker(effects, self)

    def encode(self, values: Floats) -> Floats:
        indicated = np.array(self._indicated, dtype=np.int64)
        # One scale for all levels: dividing by a rare level's deviation would make it an outlier.
        centred = 2 * ((values[:, None] == indicated) - np.array(self.shares)[indicated])
        return _mark_gaps(centred, values, self.gaps)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        shares = np.array(self.shares)
        return rng.choice(len(shares), count, p=shares / shares.sum()).astype(np.float64)

    def decode(self, values: Floats) -> NDArray[Any]:
        return level_array(self.levels)[values.astype(np.int64)]


@dataclass(frozen=True)
class NumericCovariate(_Encoder):
    """A standardised number.

    Attributes:
        name: The column.
        mean: The mean over training subjects.
        scale: Their standard deviation; 0 if all had one value, which then has no effect.
        whole: All training values were whole.
        knots: Increasing values, from the smallest in training to the largest.
        shares: The share of subjects at each knot, for a covariate with few values. If empty,
            the inner knots are the means of equally large groups of subjects.
        gaps: Some training subjects had no value, and one more column marks such subjects.
        has_domain: The user declared one, so far values are real.
    """

    name: str
    mean: float
    scale: float
    whole: bool
    knots: tuple[float, ...]
    shares: tuple[float, ...]
    gaps: bool
    has_domain: bool = False

    def __post_init__(self) -> None:
        if not self.knots or len(self.shares) not in (0, len(self.knots)) or self.scale < 0:
            raise ValueError(f"the summary of {self.name} is inconsistent")

    @classmethod
    def fit(cls, name: str, values: Floats, weights: Floats | None = None) -> "NumericCovariate":
        order = np.argsort(values)[: (~np.isnan(values)).sum()]
        known, weights = values[order], None if weights is None else weights[order]
        knots, places = np.unique(known, return_inverse=True)
        totals, mean = np.bincount(places, weights), np.average(known, weights=weights)
        shares = totals / totals.sum()
        scale = float(np.sqrt(np.average((known - mean) ** 2, weights=weights))) * (len(knots) > 1)
        if len(knots) > min(_FEW_VALUES, len(known) // 2):
            count = max(1, min(_MAX_GROUPS, len(known) // _MIN_GROUP))
            means = np.array([group.mean() for group in np.array_split(known, count)])
            knots, shares = np.array([known[0], *means, known[-1]]), np.empty(0)
            if weights is not None:
                # Between the same means, so that no heavy subject's own value is kept.
                sizes = np.array([group.sum() for group in np.array_split(weights, count)])
                ranks = (sizes.cumsum() - sizes / 2) / sizes.sum()
                knots[1:-1] = np.interp((np.arange(count) + 0.5) / count, [0, *ranks, 1], knots)
        return cls(
            name,
            mean=float(mean),
            scale=scale,
            whole=bool((known == np.round(known)).all()),
            knots=tuple(knots.tolist()),
            shares=tuple(shares.tolist()),
            gaps=len(known) < len(values),
        )

    @property
    def width(self) -> int:
        return (self.scale > 0) + self.gaps

    @property
    def few_values(self) -> Floats:
        return np.array(self.knots[: len(self.shares)])

    @property
    def pooling(self) -> Floats:
        """[width, width] values are `rare` only where the slope would be theirs alone."""
        return _with_marker(np.eye(self.width - self.gaps) * (not self.rare), self)

    @property
    def ranks(self) -> Floats:
        """The share of subjects below each knot, for a covariate without `shares`."""
        groups = len(self.knots) - 2
        return np.array([0, *(np.arange(groups) + 0.5) / groups, 1])

    def encode(self, values: Floats) -> Floats:
        if self.scale == 0:
            return _mark_gaps(np.empty((len(values), 0)), values, self.gaps)
        return _mark_gaps((values[:, None] - self.mean) / self.scale, values, self.gaps)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        if self.shares:
            return rng.choice(self.knots, count, p=np.array(self.shares) / sum(self.shares))
        values = np.interp(rng.random(count), self.ranks, self.knots)
        return np.round(values) if self.whole else values

    def decode(self, values: Floats) -> NDArray[Any]:
        return whole_if_possible(values) if self.whole else values


Covariate = CategoricalCovariate | NumericCovariate


def _with_marker(effects: Floats, covariate: Covariate) -> Floats:
    whole = np.eye(covariate.width) * (not covariate.rare_gaps)
    whole[: len(effects), : len(effects)] = effects
    return whole


def _mark_gaps(encoded: Floats, values: Floats, gaps: bool) -> Floats:
    empty = np.isnan(values)[:, None]
    encoded = np.where(empty, 0.0, encoded)
    return np.hstack([encoded, empty]) if gaps else encoded


def encode_covariates(
    covariates: Sequence[Covariate], values: Sequence[Floats], subjects: int
) -> Floats:
    """[subjects, c] the encodings side by side."""
    encoded = [c.encode(column) for c, column in zip(covariates, values, strict=True)]
    return np.hstack([np.empty((subjects, 0)), *encoded])


def columns_of(covariates: Sequence[Covariate]) -> Iterator[tuple[Covariate, slice]]:
    """Each covariate with its place in the encodings."""
    ends = [0, *accumulate(covariate.width for covariate in covariates)]
    return zip(covariates, map(slice, ends, ends[1:]), strict=True)


def recover_values(covariates: Sequence[Covariate], encoded: Floats) -> Floats:
    """[covariates, n] the values that `encode_covariates` was given, gaps included."""
    width = sum(covariate.width for covariate in covariates)
    if encoded.ndim != 2 or encoded.shape[1] != width:
        raise ValueError(f"the covariates take {width} columns, not the shape {encoded.shape}")
    values = np.empty((len(covariates), len(encoded)))
    for row, (covariate, place) in zip(values, columns_of(covariates), strict=True):
        columns = encoded[:, place.start : place.stop - covariate.gaps]
        if isinstance(covariate, NumericCovariate):
            row[:] = covariate.mean + covariate.scale * columns.sum(axis=1)
        else:
            # A centred indicator is positive only at its own level.
            row[:] = (columns > 0) @ np.array(covariate._indicated, dtype=np.int64)
            row[(columns == 0).all(1) & bool(columns.size)] = np.nan
        if covariate.gaps:
            row[encoded[:, place.stop - 1] > 0.5] = np.nan
    return values


def carried_forward(values: Floats, owners: Ints, times: Floats) -> Floats:
    """`values` [N, v] of rows in any order, with each gap filled from the subject's past."""
    filled = np.empty_like(values)
    for target, column in zip(filled.T, values.T, strict=True):
        # At one time, the rows with a value come first.
        order = np.lexsort((column, times, owners))
        target[order] = pd.Series(column[order]).groupby(owners[order]).ffill()
    return filled


def whole_if_possible(values: Floats) -> NDArray[Any]:
    """`values` as integers, unless that would change one of them."""
    whole = (values == np.round(values)) & (np.abs(values) < 2.0**63)
    return values.astype(np.int64) if whole.all() else values
