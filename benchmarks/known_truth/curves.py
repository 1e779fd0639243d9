"""Families of mean curves, each scaled to cover 0 to 1 over the study."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit

# Each family's formula, and the limits of its parameters.
CURVES = {
    "line": (lambda u: u, []),
    "saturating": (lambda u, rate: 1 - np.exp(-rate * u), [(2, 12)]),
    "S-shaped": (lambda u, middle, width: expit((u - middle) / width), [(0.3, 0.7), (0.05, 0.15)]),
    "early peak": (lambda u, peak: u * np.exp(-u / peak), [(0.08, 0.3)]),
}
WHOLE_STUDY = np.linspace(0, 1, 201)


class Curve(NamedTuple):
    name: str
    parameters: tuple[float, ...]

    def __call__(self, phases: np.ndarray) -> np.ndarray:
        formula, _ = CURVES[self.name]
        course = formula(WHOLE_STUDY, *self.parameters)
        return (formula(phases, *self.parameters) - course.min()) / np.ptp(course)

    def tangents(self, phases: np.ndarray) -> np.ndarray:
        """[..., parameters + 2]: how the mean moves with its level, its size and each parameter."""
        here, step = self(phases), 1e-5
        nudged = self.parameters * (1 + step * np.eye(len(self.parameters)))
        slopes = [(Curve(self.name, tuple(moved))(phases) - here) / step for moved in nudged]
        return np.stack([np.ones_like(here), here, *slopes], -1)

    def hidden_between(self, landmarks: np.ndarray) -> float:
        """The most by which a natural spline through its exact values there misses it."""
        between = np.linspace(landmarks[0], landmarks[-1], 400)
        spline = CubicSpline(landmarks, self(landmarks), bc_type="natural")
        return float(np.abs(spline(between) - self(between)).max())


def draw_curve(name: str, random: np.random.Generator) -> Curve:
    _, limits = CURVES[name]
    return Curve(name, tuple(random.uniform(low, high) for low, high in limits))
