"""How a Gaussian latent value is recorded. No scale ever reverses the order of two values."""

from typing import NamedTuple

import numpy as np

SCALES = ("plain", "log-normal", "whole numbers", "floor", "heap", "yes/no")
HEAP = 100.0


class Scale(NamedTuple):
    """Acts on `offset + unit · latent`. A heap takes in what lies within `reach` of it."""

    name: str
    offset: float = 0.0
    unit: float = 1.0
    reach: float = 0.0

    @property
    def step(self) -> float:
        """The distance between neighbouring values, or 0 if there is none."""
        return float(self.name in ("whole numbers", "yes/no"))

    @property
    def latent_floor(self) -> float:
        return -self.offset / self.unit if self.name == "floor" else -np.inf

    def record(self, latent: np.ndarray) -> np.ndarray:
        values = self.offset + self.unit * latent
        match self.name:
            case "log-normal":
                return np.exp(values)
            case "whole numbers":
                return values.round()
            case "floor":
                return values.clip(0)
            case "heap":
                return np.where(np.abs(values - HEAP) < self.reach, HEAP, values)
            case "yes/no":
                return (values > 0).astype(float)
        return values

    def interval(self, values: np.ndarray) -> np.ndarray:
        """[2, ...]: the lowest and highest latent values that are recorded as these."""
        ends = values, values
        match self.name:
            case "log-normal":
                ends = (np.log(values.clip(np.finfo(float).tiny)),) * 2
            case "whole numbers":
                ends = values.round() - 0.5, values.round() + 0.5
            case "floor":
                ends = np.where(values <= 0, -np.inf, values), values.clip(0)
            case "heap":
                reach = self.reach * (values == HEAP)
                ends = values - reach, values + reach
            case "yes/no":
                ends = np.where(values > 0.5, 0, -np.inf), np.where(values > 0.5, np.inf, 0)
        return (np.stack(ends) - self.offset) / self.unit


def draw_scale(name: str, typical: np.ndarray, change: float, random: np.random.Generator) -> Scale:
    """`typical` is a large sample of latent values, by which floors and heaps are placed."""
    unit = log_uniform(0.01, 1000, random)
    if name == "log-normal":
        # The median changes by a factor of e⁵ at most, as a viral load might.
        return Scale(name, np.log(unit), min(random.uniform(0.2, 0.7), 5 / change))
    if name == "floor":
        return Scale(name, -unit * np.quantile(typical, random.uniform(0.1, 0.4)), unit)
    if name == "yes/no":
        return Scale(name, -np.quantile(typical, random.uniform(0.15, 0.85)))
    if name == "heap":
        start, share = random.uniform(0.1, 0.3), random.uniform(0.15, 0.6)
        low, high = np.quantile(typical, [start, start + share])
        unit = random.uniform(0.3, 0.8) * HEAP / np.ptp(typical)
        return Scale(name, HEAP - unit * (low + high) / 2, unit, unit * (high - low) / 2)
    if name == "whole numbers":
        unit = log_uniform(1.5, 15, random)
    signed = random.random() < 0.25
    return Scale(name, 0.0 if signed else unit * (random.uniform(1, 15) - typical.min()), unit)


def log_uniform(low: float, high: float, random: np.random.Generator) -> float:
    return float(low * (high / low) ** random.random())
