"""The usual ways to predict a visit: Gaussian models of one warped feature at a time."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.regression.mixed_linear_model import MixedLM
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from benchmarks.harness.cohorts import feature_names
from benchmarks.methods.fpca import SparseFPCA


class MixedModel:
    """A cubic mean with a random intercept and slope, in the same form as `SparseFPCA`."""

    def __init__(self, ids: np.ndarray, times: np.ndarray, values: np.ndarray) -> None:
        self._centre, self._spread = times.mean(), times.std()
        powers = self._powers(times)
        with warnings.catch_warnings():
            # It warns whenever a variance is below 0.01, and before trying the next optimiser.
            warnings.simplefilter("ignore", ConvergenceWarning)
            fit = MixedLM(values, powers, ids, exog_re=powers[:, :2]).fit()
        variances, axes = np.linalg.eigh(fit.cov_re)
        self._fixed, self._random = fit.fe_params, axes * np.sqrt(variances.clip(0))
        self.noise_variance = float(fit.scale)

    def mean(self, times: np.ndarray) -> np.ndarray:
        return self._powers(times) @ self._fixed

    def loadings(self, times: np.ndarray) -> np.ndarray:
        return self._powers(times)[:, :2] @ self._random

    def _powers(self, times: np.ndarray) -> np.ndarray:
        return np.vander((times - self._centre) / self._spread, 4, increasing=True)


PEERS = {"mixed-model": MixedModel, "sparse-fpca": SparseFPCA}


class Warp:
    """Yeo-Johnson by maximum likelihood, then standardisation."""

    def __init__(self, values: np.ndarray) -> None:
        warped, self._power = stats.yeojohnson(values)
        self._centre, self._spread = warped.mean(), warped.std()
        # Some powers map the line onto a half-line, so a Gaussian draw may have no inverse. The
        # inverse is tabulated and stops at the ends of the training data.
        self._table = np.linspace(values.min(), values.max(), 10_001)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return (stats.yeojohnson(values, self._power) - self._centre) / self._spread

    def inverse(self, warped: np.ndarray) -> np.ndarray:
        return np.interp(warped, self.forward(self._table), self._table)


class Peer:
    """Predicts each feature from that feature's other visits, by the Gaussian conditional."""

    def __init__(self, method: str, table: pd.DataFrame) -> None:
        ids, times = table["id"].to_numpy(), table["time"].to_numpy()
        self._warps = {name: Warp(table[name].to_numpy(float)) for name in feature_names(table)}
        self._models = {
            name: PEERS[method](ids, times, warp.forward(table[name].to_numpy(float)))
            for name, warp in self._warps.items()
        }

    def complete(self, visits: pd.DataFrame, at: pd.DataFrame, draws: int, seed: int) -> np.ndarray:
        """[rows of `at`, draws, features]."""
        result = np.random.default_rng(seed).standard_normal((len(at), draws, len(self._models)))
        owned = at["id"].to_numpy()[:, None] == visits["id"].to_numpy()
        times, wanted = visits["time"].to_numpy(), at["time"].to_numpy()
        for column, (name, model) in enumerate(self._models.items()):
            warp, noise = self._warps[name], model.noise_variance
            seen, new = model.loadings(times), model.loadings(wanted)
            residuals = warp.forward(visits[name].to_numpy(float)) - model.mean(times)
            grams = np.einsum("nv,vk,vl->nkl", owned, seen, seen)
            gains = np.linalg.solve(grams + noise * np.eye(new.shape[1]), new[..., None])[..., 0]
            mean = model.mean(wanted) + (gains * (owned * residuals @ seen)).sum(1)
            spread = np.sqrt(noise * (1 + (gains * new).sum(1)))
            result[..., column] = warp.inverse(
                mean[:, None] + spread[:, None] * result[..., column]
            )
        return result
