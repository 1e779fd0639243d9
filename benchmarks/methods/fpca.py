"""Sparse functional principal components by conditional expectation (Yao, Müller, Wang 2005)."""

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline
from scipy.optimize import minimize_scalar

from benchmarks.harness.cohorts import feature_names
from benchmarks.methods.smoothing import penalised_fit, roughness, spline_basis

MEAN_BASIS, COVARIANCE_BASIS = 10, 8
GRID = np.linspace(0, 1, 51)
EXPLAINED = 0.99


class SparseFPCA:
    """One feature as mean(t) + loadings(t)·scores + noise, the scores having unit variance."""

    def __init__(self, ids: np.ndarray, times: np.ndarray, values: np.ndarray) -> None:
        subjects = np.unique(ids, return_inverse=True)[1]
        self._start, self._span = times.min(), np.ptp(times)
        basis = spline_basis(self._unit(times), MEAN_BASIS)
        self._level = values.mean()
        self._mean = penalised_fit(basis, values - self._level, subjects, roughness(MEAN_BASIS))
        residuals = values - self.mean(times)

        surface = _covariance_surface(subjects, self._unit(times), residuals)
        variances, functions = _leading_components(surface)
        self.variances = variances / len(GRID)
        self._loadings = make_interp_spline(GRID, functions * np.sqrt(variances))
        self.noise_variance = self._likeliest_noise(ids, times, residuals)

    def mean(self, times: np.ndarray) -> np.ndarray:
        return self._level + spline_basis(self._unit(times), MEAN_BASIS) @ self._mean

    def loadings(self, times: np.ndarray) -> np.ndarray:
        """[N, components]: each eigenfunction times the root of its eigenvalue."""
        return self._loadings(self._unit(times))

    def scores(self, ids: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """[subjects, components]: expected scores given the visits, in order of id."""
        grams, moments = self._by_subject(ids, times, values - self.mean(times))
        ridge = self.noise_variance * np.eye(grams.shape[-1])
        return np.linalg.solve(grams + ridge, moments[..., None])[..., 0]

    def _unit(self, times: np.ndarray) -> np.ndarray:
        return np.clip((times - self._start) / self._span, 0, 1)

    def _by_subject(
        self, ids: np.ndarray, times: np.ndarray, residuals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(ids, kind="stable")
        starts = np.unique(ids[order], return_index=True)[1]
        loadings = self.loadings(times[order])
        grams = np.add.reduceat(loadings[:, :, None] * loadings[:, None], starts)
        return grams, np.add.reduceat(loadings * residuals[order, None], starts)

    def _likeliest_noise(self, ids: np.ndarray, times: np.ndarray, residuals: np.ndarray) -> float:
        # The usual estimate, the gap between the raw variance and the surface's diagonal, is
        # often negative when the noise is small.
        grams, moments = self._by_subject(ids, times, residuals)
        strengths, axes = np.linalg.eigh(grams)
        projections = np.einsum("nkl,nk->nl", axes, moments) ** 2

        def deviance(log_noise: float) -> float:
            noise = np.exp(log_noise)
            unexplained = residuals @ residuals - (projections / (strengths + noise)).sum()
            return unexplained / noise + len(ids) * log_noise + np.log1p(strengths / noise).sum()

        ceiling = np.log(residuals.var())
        return float(np.exp(minimize_scalar(deviance, bounds=(ceiling - 12, ceiling)).x))


class MultivariateFPCA:
    """A sparse FPCA a feature, then principal components of all their scores together."""

    def __init__(self, table: pd.DataFrame) -> None:
        ids, times = table["id"].to_numpy(), table["time"].to_numpy()
        self._parts = {
            name: SparseFPCA(ids, times, table[name].to_numpy()) for name in feature_names(table)
        }
        self._sizes = np.sqrt(np.concatenate([part.variances for part in self._parts.values()]))
        joined = self._joined_scores(table)
        self._centre = joined.mean(0)
        variances, self._axes = _leading_components(np.atleast_2d(np.cov(joined.T)))
        self._spreads = np.sqrt(variances)

    def scores(self, table: pd.DataFrame) -> np.ndarray:
        """[subjects, components] in order of id, white over the training subjects."""
        return (self._joined_scores(table) - self._centre) @ self._axes / self._spreads

    def curves(self, scores: np.ndarray, times: np.ndarray) -> np.ndarray:
        """[subjects, times, features]."""
        joined = (self._centre + (scores * self._spreads) @ self._axes.T) / self._sizes
        ends = np.cumsum([len(part.variances) for part in self._parts.values()])
        pairs = zip(self._parts.values(), np.split(joined, ends[:-1], axis=1), strict=True)
        return np.stack(
            [part.mean(times) + own @ part.loadings(times).T for part, own in pairs], -1
        )

    def _joined_scores(self, table: pd.DataFrame) -> np.ndarray:
        ids, times = table["id"].to_numpy(), table["time"].to_numpy()
        own = [
            part.scores(ids, times, table[name].to_numpy()) for name, part in self._parts.items()
        ]
        return np.hstack(own) * self._sizes


def _covariance_surface(
    subjects: np.ndarray, times: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """Smoothed products of different visits of a subject; a visit's own square holds noise."""
    first, second = np.nonzero(np.triu(subjects[:, None] == subjects, k=1))
    size = COVARIANCE_BASIS
    basis = spline_basis(times, size)
    products = (basis[first, :, None] * basis[second, None]).reshape(len(first), -1)

    # Coefficients (j, k) and (k, j) are one parameter, which makes the surface symmetric.
    rows, columns = np.triu_indices(size)
    tied = np.zeros((size * size, len(rows)))
    tied[rows * size + columns, np.arange(len(rows))] = 1
    tied[columns * size + rows, np.arange(len(rows))] = 1
    penalty = tied.T @ np.kron(roughness(size), np.eye(size)) @ tied

    targets = residuals[first] * residuals[second]
    coefficients = tied @ penalised_fit(products @ tied, targets, subjects[first], penalty)
    on_grid = spline_basis(GRID, size)
    return on_grid @ coefficients.reshape(size, size) @ on_grid.T


def _leading_components(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    variances, axes = np.linalg.eigh(covariance)
    variances, axes = variances[::-1].clip(0), axes[:, ::-1]
    count = np.searchsorted(np.cumsum(variances), EXPLAINED * variances.sum()) + 1
    return variances[:count], axes[:, :count]
