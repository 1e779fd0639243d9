"""What recorded values say about a subject's scores, under the true law.

A value that only bounds its latent one (rounded, heaped, at a floor, yes or no) is replaced by a
Gaussian measurement of the same worth, by expectation propagation. Other values are exact.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import log_ndtr

from benchmarks.known_truth.law import Law

SWEEPS, DAMPING = 25, 0.5


class Evidence(NamedTuple):
    """Cells are a subject's visits by features, flattened.

    `loadings` is [subjects, cells, scores]. `precisions` and `pulls` (a precision times the
    distance from the mean) are [subjects, cells].
    """

    loadings: np.ndarray
    precisions: np.ndarray
    pulls: np.ndarray

    def posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of each subject's scores."""
        gram = self.loadings.swapaxes(1, 2) @ (self.precisions[..., None] * self.loadings)
        covariance = np.linalg.inv(np.eye(gram.shape[-1]) + gram)
        return (self.pulls[:, None] @ self.loadings @ covariance)[:, 0], covariance

    def predict(self, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each subject's departure from the mean curve, at any cells."""
        mean, covariance = self.posterior()
        return (loadings @ mean[..., None])[..., 0], (loadings @ covariance * loadings).sum(-1)


def weigh(law: Law, phases: np.ndarray, values: np.ndarray, seen: np.ndarray) -> Evidence:
    """From `values` [subjects, visits, features], at the visits marked in `seen`."""
    subjects, visits, features = values.shape
    lower, upper = (law.interval(values) - law.mean(phases)).reshape(2, subjects, -1)
    noise, present = np.tile(law.noise**2, (subjects, visits)), seen.repeat(features, axis=1)
    exact, bounded = present & (lower == upper), present & (lower < upper)
    loadings = law.loadings(phases).reshape(subjects, visits * features, -1)
    precisions, pulls = exact / noise, np.where(exact, lower, 0) / noise

    for _ in range(SWEEPS if bounded.any() else 0):
        mean, variance = (
            x[bounded] for x in Evidence(loadings, precisions, pulls).predict(loadings)
        )
        others_variance = 1 / (1 / variance - precisions[bounded])
        others_mean = others_variance * (mean / variance - pulls[bounded])
        sd = np.sqrt(others_variance + noise[bounded])
        shift, shrinkage = _truncated(
            *((end[bounded] - others_mean) / sd for end in (lower, upper))
        )
        worth = 1 / (sd**2 - shrinkage * others_variance)
        precisions[bounded] += DAMPING * (shrinkage * worth - precisions[bounded])
        pull = (shift * sd + shrinkage * others_mean) * worth
        pulls[bounded] += DAMPING * (pull - pulls[bounded])
    return Evidence(loadings, precisions, pulls)


def _truncated(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and one minus the variance, of a standard normal between two ends."""
    # The distribution function is precise only in its left tail, so intervals are mirrored there.
    side = np.where(lower > -upper, -1, 1)
    ends = np.sort([side * lower, side * upper], axis=0)
    below, above = log_ndtr(ends)
    heights = np.exp(stats.norm.logpdf(ends) - above) / -np.expm1(below - above)
    moments = np.where(np.isfinite(ends), ends, 0) * heights
    mean = heights[0] - heights[1]
    return side * mean, (mean**2 + moments[1] - moments[0]).clip(0, 1)
