"""Sparse multivariate curves whose panel density is known exactly."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import fft, special, stats

from pfm_lightning.arrays import Floats
from pfm_lightning.errors import InputError

SCORE_FAMILIES = ("gaussian", "gamma", "bimodal")
COMPONENTS = 20
FEWEST_VISITS, MOST_VISITS = 4, 8
RELATIVE_NOISE = 0.05
_MOST_KINDS, _MOST_NUMBERS = 10_000, 1_000_000_000
MODE_OFFSET = 0.9
MODE_VARIANCE = 1 - MODE_OFFSET**2


class Simulation:
    """Curves X(t) = μ(t) + R(t)·u(t) on [0, 1], measured with 5% noise at 4 to 8 uniform times.

    R(t) is a rotation. Each coordinate of u(t) is a cosine series in its own share of 20
    independent scores with variances 1, 1/e, 1/e², …, so the density of X(t) is a product of
    one-dimensional densities.

    Args:
        features: the dimension p.
        scores: "gaussian", "gamma" (centred, shape 2) or "bimodal" (the first score only).
        classes: each class shifts the mean of the one before it slightly, rotates 1.1 times as
            fast and has 1.2 times the variance.
        priors: the relative frequency of each class; equal by default.
    """

    def __init__(
        self,
        features: int,
        scores: str = "gaussian",
        classes: int = 1,
        priors: Sequence[float] | None = None,
    ) -> None:
        _require_integer("features", features, least=1)
        _require_integer("classes", classes, least=1)
        for name, count in (("features", features), ("classes", classes)):
            if count > _MOST_KINDS:
                raise InputError(f"{name} is {count:,}; a simulation has at most {_MOST_KINDS:,}.")
        if scores not in SCORE_FAMILIES:
            raise InputError(f"scores is {scores!r}; choose one of {', '.join(SCORE_FAMILIES)}.")
        weights = np.ones(classes) if priors is None else _finite_array("priors", priors)
        if weights.shape != (classes,) or (weights <= 0).any():
            raise InputError(f"priors is {priors!r}; give {classes} positive numbers, one a class.")
        self.features, self.scores, self.classes = features, scores, classes
        self.priors = weights / weights.sum()

        # Diagonalising the generator S once turns expm(tS) into a phase for every time.
        generator = np.pi / 4 * (np.eye(features, k=1) - np.eye(features, k=-1))
        self._frequencies, self._eigenvectors = np.linalg.eigh(-1j * generator)

    @property
    def feature_names(self) -> list[str]:
        """The feature columns of `table`."""
        return [f"x{number}" for number in range(1, self.features + 1)]

    def table(self, subjects: int, seed: int) -> pd.DataFrame:
        """Noisy visits: columns `id`, `time`, `x1`…`xp` and, with several classes, `label`."""
        _require_integer("subjects", subjects, least=1)
        if subjects > (most := _MOST_NUMBERS // (MOST_VISITS * (COMPONENTS + self.features))):
            raise InputError(
                f"subjects is {subjects:,}; with these features a simulation has at most {most:,}, "
                "as it is held in memory. Simulate several cohorts with different seeds."
            )
        random = _generator(seed)
        visits = random.integers(FEWEST_VISITS, MOST_VISITS + 1, subjects)
        ids = np.repeat(np.arange(subjects), visits)
        times = random.random(len(ids))
        times = times[np.lexsort((times, ids))]
        scores = self._standard_scores(subjects, random)[ids]
        noise = RELATIVE_NOISE * random.standard_normal((len(ids), self.features))
        labels = random.choice(self.classes, subjects, p=self.priors)[ids]

        values = np.empty_like(noise)
        for label in range(self.classes):
            rows = labels == label
            values[rows] = self._evaluate(scores[rows], times[rows], label)
        values += noise * np.abs(values)

        columns = {"id": ids, "time": times, **dict(zip(self.feature_names, values.T, strict=True))}
        if self.classes > 1:
            columns["label"] = labels
        return pd.DataFrame(columns)

    def curves(self, subjects: int, times: ArrayLike, seed: int, label: int = 0) -> Floats:
        """Noise-free curves of one class, as [subjects, times, features]."""
        _require_integer("subjects", subjects, least=1)
        self._require_label(label)
        grid = _times(times)
        scores = self._standard_scores(subjects, _generator(seed))
        curves = np.empty((subjects, len(grid), self.features))
        for position, time in enumerate(grid):
            curves[:, position] = self._evaluate(scores, time[None], label)
        return curves

    def log_density(self, times: ArrayLike, values: ArrayLike, label: int = 0) -> Floats:
        """log pₜ(x) of the noise-free process: times [N] and values [N, features] give [N]."""
        self._require_label(label)
        if self.features > COMPONENTS:
            raise InputError(
                f"{COMPONENTS} scores cannot fill {self.features} dimensions, so there is no "
                f"density; use at most {COMPONENTS} features."
            )
        at, points = _times(times), _finite_array("values", values)
        if points.shape != (len(at), self.features):
            raise InputError(
                f"values has shape {points.shape}; give one row a time and one column a feature, "
                f"{(len(at), self.features)}."
            )
        unrotated = self._rotate(points - self._mean(at, label), -at, label)
        coordinates = fft.dct(unrotated, norm="ortho")
        loadings = self._loadings(at, label)

        total = np.zeros(len(at))
        for axis, coordinate in enumerate(coordinates.T):
            weights = loadings[:, axis :: self.features]
            if self.scores == "gamma":
                scales = weights / np.sqrt(2)
                total += _log_gamma_sum_density(coordinate + 2 * scales.sum(1), scales)
            elif self.scores == "bimodal" and axis == 0:
                offset = MODE_OFFSET * weights[:, 0]
                spread = np.sqrt((weights**2).sum(1) - offset**2)
                modes = stats.norm.logpdf(coordinate, [offset, -offset], spread)
                total += np.logaddexp(*modes) - np.log(2)
            else:
                total += stats.norm.logpdf(coordinate, scale=np.linalg.norm(weights, axis=1))
        return total

    def density_points(
        self, seed: int, label: int = 0, times: int = 10, draws: int = 300
    ) -> tuple[Floats, Floats, Floats]:
        """True draws at even times in [0.05, 0.95]: times [N], values [N, p], log densities [N]."""
        _require_integer("times", times, least=1)
        _require_integer("draws", draws, least=1)
        self._require_label(label)
        at = np.repeat(np.linspace(0.05, 0.95, times), draws)
        values = self._evaluate(self._standard_scores(len(at), _generator(seed)), at, label)
        return at, values, self.log_density(at, values, label)

    def _standard_scores(self, count: int, random: np.random.Generator) -> Floats:
        """[count, 20] independent scores with mean 0 and variance 1."""
        if self.scores == "gamma":
            return (random.standard_gamma(2, (count, COMPONENTS)) - 2) / np.sqrt(2)
        scores = random.standard_normal((count, COMPONENTS))
        if self.scores == "bimodal":
            modes = random.choice([-MODE_OFFSET, MODE_OFFSET], count)
            scores[:, 0] = modes + np.sqrt(MODE_VARIANCE) * scores[:, 0]
        return scores

    def _loadings(self, times: Floats, label: int) -> Floats:
        """[N, 20]: each score's standard deviation times its cosine."""
        component = np.arange(COMPONENTS)
        order = component // self.features
        cosines = np.where(order == 0, 1, np.sqrt(2)) * np.cos(np.pi * order * times[:, None])
        return cosines * np.sqrt(1.2**label * np.exp(-component))

    def _mean(self, times: Floats, label: int) -> Floats:
        number, t = np.arange(1, self.features + 1), times[:, None]
        shared = 0.5 * np.sin(2 * np.pi * t + np.pi * number / self.features)
        return shared + 0.02 * label * np.cos(np.pi * number * t)

    def _rotate(self, vectors: Floats, times: Floats, label: int) -> Floats:
        """expm(tS) applied to each row."""
        phases = np.exp(1j * 1.1**label * times[:, None] * self._frequencies)
        return ((vectors @ self._eigenvectors.conj() * phases) @ self._eigenvectors.T).real

    def _evaluate(self, scores: Floats, times: Floats, label: int) -> Floats:
        terms = scores * self._loadings(times, label)
        coordinates = terms @ np.eye(self.features)[np.arange(COMPONENTS) % self.features]
        rotated = self._rotate(fft.idct(coordinates, norm="ortho"), times, label)
        return self._mean(times, label) + rotated

    def _require_label(self, label: int) -> None:
        if not isinstance(label, Integral) or not 0 <= label < self.classes:
            raise InputError(f"label is {label!r}; give a class from 0 to {self.classes - 1}.")


def _log_gamma_sum_density(points: Floats, scales: Floats) -> Floats:
    """Log density at points [N] of Σⱼ aⱼ·Gⱼ, for signed scales a [N, M] and Gamma(2) variables G.

    The characteristic function Πⱼ (1 − i·aⱼ·s)⁻² is inverted by partial fractions.
    """
    # Partial fractions need distinct poles. Parting two close ones evenly keeps their sum, so the
    # density moves only by the square of the gap.
    scales = np.sort(scales, axis=1)
    too_close = np.maximum(2e-3 * np.abs(scales[:, 1:]) - np.diff(scales), 0)
    scales[:, :-1] -= too_close / 2
    scales[:, 1:] += too_close / 2

    exponents, factors = np.empty_like(scales), np.empty_like(scales)
    for pole, scale in enumerate(scales.T):
        ratios = np.delete(scales, pole, axis=1) / scale[:, None]
        reach = points / scale
        log_weight = -2 * np.log(np.abs(1 - ratios)).sum(1) - np.log(np.abs(scale))
        exponents[:, pole] = log_weight - np.abs(reach)
        factors[:, pole] = np.where(reach >= 0, reach - 2 * (ratios / (1 - ratios)).sum(1), 0)
    log_size, sign = special.logsumexp(exponents, b=factors, axis=1, return_sign=True)
    return np.where(sign > 0, log_size, -np.inf)


def _require_integer(name: str, value: int, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} is {value!r}; give a whole number of at least {least}.")


def _generator(seed: int) -> np.random.Generator:
    _require_integer("seed", seed, least=0)
    return np.random.default_rng(seed)


def _finite_array(name: str, numbers: ArrayLike) -> Floats:
    try:
        array = np.asarray(numbers, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}).") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds an empty or infinite entry; give finite numbers.")
    return array


def _times(times: ArrayLike) -> Floats:
    array = _finite_array("times", times)
    if array.ndim != 1 or ((array < 0) | (array > 1)).any():
        raise InputError("times must be a flat list of numbers from 0 to 1.")
    return array
