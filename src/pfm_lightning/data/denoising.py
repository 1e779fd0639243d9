"""Cubic smoothing splines that take the noise out of well-observed records."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import solve_triangular

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel

MIN_VISITS = 6
# Capping the knots makes the cost linear in the length of a record.
MAX_KNOTS = 200
# Times closer than this share of a record's span share a knot.
MIN_KNOT_GAP = 1e-6
PENALTIES_TRIED = 400
# Near interpolation the GCV score rests on one or two residuals, and often has a false minimum.
# So a fit must leave at least this share of the degrees of freedom to the residuals.
MIN_SPARE_SHARE = 0.1


def denoise(panel: Panel) -> Panel:
    """Replace each feature that a subject has at least 6 measurements of by its smoothing spline.

    Empty cells stay empty, and shorter records stay as they are.
    """
    values = panel.values.copy()
    for subject in np.flatnonzero(panel.counts >= MIN_VISITS):
        visits = slice(panel.offsets[subject], panel.offsets[subject + 1])
        times, record = panel.times[visits], values[visits]
        measured = ~np.isnan(record)
        # Features measured at the same visits share one decomposition.
        features_by_pattern = defaultdict(list)
        for feature in np.flatnonzero(measured.sum(axis=0) >= MIN_VISITS):
            features_by_pattern[measured[:, feature].tobytes()].append(feature)
        for features in features_by_pattern.values():
            rows = measured[:, features[0]]
            cells = np.ix_(rows, features)
            record[cells] = smooth(times[rows], record[cells])
    return replace(panel, values=values)


def smooth(times: Floats, values: Floats) -> Floats:
    """[J, p] fits at the sorted [J] times, each minimising Σ (y − f(t))² + λ ∫ f″².

    Every column gets its own λ, by generalised cross-validation.
    """
    span = times[-1] - times[0]
    if span == 0:
        return np.broadcast_to(values.mean(axis=0), values.shape)
    unit_times = (times - times[0]) / span
    # Measuring from the first visit leaves a constant record exactly as it is.
    changes = values - values[0]
    detrended = _without_line(unit_times, changes)
    fit = values[0] + (changes - detrended)
    knots = _knots(unit_times)
    if len(knots) == 2:
        return fit

    bends = _without_line(unit_times, _unit_roughness_basis(unit_times, knots))
    modes, sizes, _ = np.linalg.svd(bends, full_matrices=False)
    resolved = sizes > 1e-9 * sizes[0]
    modes, sizes = modes[:, resolved], sizes[resolved]
    return fit + modes @ _shrink_by_gcv(modes, sizes**2, detrended)


def _without_line(times: Floats, columns: Floats) -> Floats:
    """Residuals from each column's least-squares line, which the penalty does not touch."""
    slope = times - times.mean()
    centred = columns - columns.mean(axis=0)
    return centred - np.outer(slope, slope @ centred) / (slope @ slope)


def _knots(unit_times: Floats) -> Floats:
    distinct = (np.diff(unit_times, prepend=0) > MIN_KNOT_GAP) & (unit_times < 1 - MIN_KNOT_GAP)
    knots = np.concatenate([[0], unit_times[distinct], [1]])
    chosen = np.linspace(0, len(knots) - 1, min(len(knots), MAX_KNOTS))
    return knots[chosen.round().astype(int)]


def _unit_roughness_basis(times: Floats, knots: Floats) -> Floats:
    """[J, knots − 2] natural cubic splines whose second derivatives are orthonormal.

    In this basis the smoothing spline is a ridge regression. Integrating hat functions, unlike
    differentiating cubic ones, never divides by the gap between two close knots.
    """
    hats = BSpline.construct_fast(np.r_[0, knots, 1], np.eye(len(knots))[:, 1:-1].copy(), 1)
    gaps = np.diff(knots)
    overlaps = np.diag(gaps[:-1] + gaps[1:]) / 3 + np.diag(gaps[1:-1], -1) / 6
    factor = np.linalg.cholesky(overlaps)
    return solve_triangular(factor, hats.antiderivative(2)(times).T, lower=True).T


def _shrink_by_gcv(modes: Floats, strengths: Floats, detrended: Floats) -> Floats:
    """[modes, p] ridge coefficients at the penalty that minimises RSS / (J − df)²."""
    coefficients = modes.T @ detrended
    # The range runs from interpolation to a straight line, whatever the spacing of the visits.
    penalties = np.geomspace(strengths[-1] / 1e4, strengths[0] * 1e4, PENALTIES_TRIED)[:, None]
    removed = penalties / (penalties + strengths)
    out_of_reach = ((detrended - modes @ coefficients) ** 2).sum(axis=0)
    squared_error = out_of_reach + removed**2 @ coefficients**2
    spare_freedom = len(detrended) - 2 - len(strengths) + removed.sum(axis=1, keepdims=True)
    scores = squared_error / spare_freedom**2
    scores[spare_freedom[:, 0] < MIN_SPARE_SHARE * len(detrended)] = np.inf
    best = np.argmin(scores, axis=0)
    return (1 - removed[best].T) * coefficients
