"""The true law of a random cohort: Gaussian curves and noise, each feature on its own scale."""

from typing import NamedTuple

import numpy as np

from benchmarks.known_truth.curves import Curve
from benchmarks.known_truth.scales import Scale

EFFECTS = 3


class Feature(NamedTuple):
    """`effects` [3, 3] turns standard normal scores into an intercept, slope and amplitude.

    `change` and `noise` are in units of the spread between subjects.
    """

    curve: Curve
    change: float
    effects: np.ndarray
    noise: float
    scale: Scale = Scale("plain")

    def mean(self, phases: np.ndarray) -> np.ndarray:
        return self.change * self.curve(phases)

    def loadings(self, phases: np.ndarray) -> np.ndarray:
        return np.stack([np.ones_like(phases), phases, self.curve(phases)], -1) @ self.effects


class Law(NamedTuple):
    """`mixing` is a root of the features' correlation. Results are [*phases.shape, features]."""

    features: tuple[Feature, ...]
    mixing: np.ndarray

    @property
    def noise(self) -> np.ndarray:
        return np.array([feature.noise for feature in self.features])

    def mean(self, phases: np.ndarray) -> np.ndarray:
        return np.stack([feature.mean(phases) for feature in self.features], -1)

    def loadings(self, phases: np.ndarray) -> np.ndarray:
        """With a last axis for a subject's independent scores."""
        own = np.stack([feature.loadings(phases) for feature in self.features], -2)
        return (self.mixing[:, :, None] * own[..., None, :]).reshape(*own.shape[:-1], -1)

    def sd(self, phases: np.ndarray) -> np.ndarray:
        """Of latent values, noise included."""
        return np.sqrt((self.loadings(phases) ** 2).sum(-1) + self.noise**2)

    def draw_latent(self, phases: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """One subject for each row of `phases`."""
        scores = random.standard_normal((len(phases), EFFECTS * len(self.features)))
        curves = self.mean(phases) + np.einsum("nvfk,nk->nvf", self.loadings(phases), scores)
        return random.normal(curves, self.noise)

    def draw(self, phases: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return self.record(self.draw_latent(phases, random))

    def record(self, latent: np.ndarray) -> np.ndarray:
        scales = (feature.scale for feature in self.features)
        return np.stack([scale.record(latent[..., f]) for f, scale in enumerate(scales)], -1)

    def interval(self, values: np.ndarray) -> np.ndarray:
        """[2, ...]: the ends of the latent interval behind each recorded value."""
        scales = (feature.scale for feature in self.features)
        return np.stack([scale.interval(values[..., f]) for f, scale in enumerate(scales)], -1)
