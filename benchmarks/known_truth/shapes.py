"""Cohorts whose curves are far from Gaussian, with their true density at each time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp, ndtr

from benchmarks.known_truth.long_form import long_table

VISITS, NOISE, SUBJECTS, TEST_SUBJECTS = 7, 0.08, 300, 600
_CURVES_FOR_TRUTH = 20_000

# From three standard normals a subject [3, n, 1] and times [n or 1, J], to each feature's curve.
Family = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]


def _ring(e: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    angle = 2 * np.pi * ndtr(e[0]) + 2 * t
    return [(1 + 0.08 * e[1]) * turn(angle) for turn in (np.cos, np.sin)]


def _banana(e: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    x = e[0] + 0.5 * e[1] * t
    return [x, 0.6 * (2 * t - 0.6) * x**2 + 0.2 * e[2]]


def _branches(e: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    return [2 * (np.floor(3 * ndtr(e[0])) - 1) * np.maximum(t - 0.25, 0) + 0.15 * e[1]]


def _onset(e: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    return [2 * expit(25 * (t - 0.15 - 0.7 * ndtr(e[0]))) + 0.15 * e[1]]


def _crossing(e: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    return [np.where(e[0] > 0.5, 2, -1) * (2 * t - 1) * (1 + 0.15 * e[1]) + 0.2 * e[2]]


def _flare(e: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    peak = np.exp(-(((t - ndtr(e[0])) / 0.15) ** 2))
    return [2 * (e[1] > 0) * peak + 0.2 * e[2]]


def _cascade(e: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    stage = t + 0.3 * e[0]
    return [expit(10 * (stage - 0.3)) + 0.08 * e[1], expit(10 * (stage - 0.7)) + 0.08 * e[2]]


def _gaussian(e: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    return [0.6 * e[0] + e[1] * (t - 0.5) + 0.3 * e[2] * np.sin(2 * np.pi * t)]


# The defaults were developed on the first four.
MAIN: dict[str, Family] = {"ring": _ring, "banana": _banana, "branches": _branches, "onset": _onset}
FAMILIES = MAIN | {
    "crossing": _crossing,
    "flare": _flare,
    "cascade": _cascade,
    "gaussian": _gaussian,
}


@dataclass(frozen=True)
class Shape:
    """One of the `FAMILIES`, seen at uniform times."""

    name: str

    def curves(self, normals: np.ndarray, times: np.ndarray) -> np.ndarray:
        """[n, J, p] for `normals` [3, n, 1]."""
        return np.stack(np.broadcast_arrays(*FAMILIES[self.name](normals, times)), axis=-1)

    def table(self, subjects: int, *seed: int) -> pd.DataFrame:
        rng = np.random.default_rng([list(FAMILIES).index(self.name), *seed])
        times = np.sort(rng.random((subjects, VISITS)))
        curves = self.curves(rng.normal(size=(3, subjects, 1)), times)
        return long_table(times, curves + NOISE * rng.normal(size=curves.shape))

    def log_density(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """[N] of measurements `values` [N, p], as a mixture over simulated curves."""
        normals = np.random.default_rng(0).normal(size=(3, _CURVES_FOR_TRUTH, 1))
        misses = (self.curves(normals, t)[:, 0] - y for t, y in zip(times, values, strict=True))
        logs = [logsumexp(-np.square(miss / NOISE).sum(1) / 2) for miss in misses]
        return np.array(logs) - np.log(
            _CURVES_FOR_TRUTH * (2 * np.pi * NOISE**2) ** (values.shape[1] / 2)
        )
