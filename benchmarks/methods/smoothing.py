"""Penalised cubic splines on [0, 1], their smoothness chosen on held-out subjects."""

import numpy as np
from scipy.interpolate import BSpline

FOLDS = 5
PENALTY_WEIGHTS = np.logspace(-6, 2, 9)


def spline_basis(times: np.ndarray, size: int) -> np.ndarray:
    knots = np.arange(-3, size + 1) / (size - 3)
    return BSpline(knots, np.eye(size), 3)(times)


def roughness(size: int) -> np.ndarray:
    second_differences = np.diff(np.eye(size), 2, axis=0)
    return second_differences.T @ second_differences


def penalised_fit(
    design: np.ndarray, targets: np.ndarray, subjects: np.ndarray, penalty: np.ndarray
) -> np.ndarray:
    """Least-squares coefficients. Folds are whole subjects, because their rows are correlated."""
    folds = [subjects % FOLDS == fold for fold in range(FOLDS)]
    grams = np.stack([(part := design[rows]).T @ part for rows in folds])
    moments = np.stack([targets[rows] @ design[rows] for rows in folds])[..., None]
    scaled = len(targets) / len(penalty) * (penalty + 1e-8 * np.eye(len(penalty)))

    def held_out_error(weight: float) -> float:
        fits = np.linalg.solve(grams.sum(0) - grams + weight * scaled, moments.sum(0) - moments)
        return float((fits * (grams @ fits - 2 * moments)).sum())

    weight = min(PENALTY_WEIGHTS, key=held_out_error)
    return np.linalg.solve(grams.sum(0) + weight * scaled, moments.sum(0))[:, 0]
