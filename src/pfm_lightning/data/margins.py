"""Each covariate on its own, as `CovariateModel` sees it: continuous, or one of a few values."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.covariates import CategoricalCovariate, Covariate, NumericCovariate


@dataclass(frozen=True)
class ContinuousMargin:
    """An increasing function of a standard normal score. `position` is among the covariates."""

    position: int
    covariate: NumericCovariate
    width = 2

    @cached_property
    def _scored_knots(self) -> tuple[Floats, Floats]:
        from scipy.special import ndtri

        # The means of groups of equal values may differ in their last digit.
        standard = (np.array(self.covariate.knots) - self.covariate.mean) / self._scale
        knots, tied = np.unique(standard.round(9), return_inverse=True)
        edge = self.covariate.ranks[1] / 5
        ranks = np.bincount(tied, self.covariate.ranks.clip(edge, 1 - edge)) / np.bincount(tied)
        return knots, ndtri(ranks)

    @property
    def _scale(self) -> float:
        return self.covariate.scale or 1.0

    def values(self, scores: Floats) -> Floats:
        from scipy.special import ndtr

        knots, ranks, reach = self.covariate.knots, ndtr(scores), self.covariate.ranks[2]
        values = np.interp(ranks, self.covariate.ranks, knots)
        # A straight line to a far extreme would inflate the mean of a skewed covariate. This
        # exponential tail has about the mean of the outermost group, and ends at the extreme.
        for (extreme, outer, inner), depth in [(knots[:3], ranks), (knots[:-4:-1], 1 - ranks)]:
            if reach <= 0.5 and not np.isclose(outer, inner, rtol=1e-12, atol=0):
                scale = (outer - inner) / (1 + np.log(1.5))
                cut, tail = np.exp((inner - extreme) / scale), depth < reach
                values[tail] = inner - scale * np.log(
                    cut + (1 - cut) * depth[tail] / reach + 1e-300
                )
        values = values.clip(knots[0], knots[-1])
        return np.round(values) if self.covariate.whole else values

    def scores(self, values: Floats) -> Floats:
        standard = (values - self.covariate.mean) / self._scale
        # With a single knot, interpolation would fill the gaps.
        return np.where(np.isnan(values), np.nan, np.interp(standard, *self._scored_knots))

    def predictors(self, values: Floats) -> Floats:
        """[2, n] the value, and its score for effects that follow the rank of a skewed one."""
        knots, scores = self._scored_knots
        standard = ((values - self.covariate.mean) / self._scale).clip(knots[0], knots[-1])
        return np.array([standard, np.interp(standard, knots, scores)]) / np.sqrt(2)


@dataclass(frozen=True)
class DiscreteMargin:
    """Levels, or a few numbers. `position` is among the covariates."""

    position: int
    covariate: Covariate

    @cached_property
    def support(self) -> Floats:
        if isinstance(self.covariate, NumericCovariate):
            return np.array(self.covariate.knots)
        return np.arange(len(self.covariate.levels), dtype=np.float64)

    @property
    def shares(self) -> Floats:
        return np.array(self.covariate.shares) / sum(self.covariate.shares)

    @property
    def width(self) -> int:
        return self.covariate.width - self.covariate.gaps

    def codes(self, values: Floats) -> Ints:
        """Positions of the nearest values in `support`; -1 for a gap."""
        nearest = np.searchsorted((self.support[1:] + self.support[:-1]) / 2, values)
        return np.where(np.isnan(values), -1, nearest)

    def predictors(self, values: Floats) -> Floats:
        """[width, n] the covariate's own encoding."""
        within = values.clip(self.support[0], self.support[-1])
        return replace(self.covariate, gaps=False).encode(within).T


def split_margins(
    covariates: tuple[Covariate, ...],
) -> tuple[list[ContinuousMargin], list[DiscreteMargin]]:
    """Discrete ones with many values come first, where they need the fewest slopes."""
    continuous, discrete = [], []
    for position, covariate in enumerate(covariates):
        if isinstance(covariate, NumericCovariate) and not covariate.shares:
            continuous.append(ContinuousMargin(position, covariate))
        else:
            discrete.append(DiscreteMargin(position, covariate))
    return continuous, sorted(discrete, key=lambda margin: -len(margin.support))


def recover_values(covariates: tuple[Covariate, ...], encoded: Floats) -> Floats:
    """[covariates, n] the values that `encode_covariates` was given, gaps included."""
    width = sum(covariate.width for covariate in covariates)
    if encoded.ndim != 2 or encoded.shape[1] != width:
        raise ValueError(f"the covariates take {width} columns, not the shape {encoded.shape}")
    values, start = np.empty((len(covariates), len(encoded))), 0
    for row, covariate in zip(values, covariates, strict=True):
        columns = encoded[:, start : start + covariate.width - covariate.gaps]
        start += covariate.width
        if isinstance(covariate, NumericCovariate):
            row[:] = covariate.mean + covariate.scale * columns.sum(axis=1)
        else:
            unknown = (columns == 0).all(1) & bool(columns.size)
            row[:] = np.where(unknown, np.nan, _levels(covariate, columns))
        if covariate.gaps:
            row[encoded[:, start - 1] > 0.5] = np.nan
    return values


def _levels(covariate: CategoricalCovariate, columns: Floats) -> Ints:
    # A centred indicator is positive only at its own level. Of two levels, the first has none.
    first = len(covariate.levels) - columns.shape[1]
    return (columns > 0).astype(np.int64) @ np.arange(first, len(covariate.levels))
