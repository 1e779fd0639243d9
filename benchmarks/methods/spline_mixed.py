"""A mixed model for each feature: a natural-spline mean, a random intercept and a random slope.

The likelihood is profiled here, because choosing the knots and the scale takes a dozen fits a
feature and statsmodels needs up to seconds for one.
"""

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

from benchmarks.harness.cohorts import feature_names

KNOT_COUNTS = (2, 3, 4, 5, 6, 8, 11, 14, 20)
PILE = 0.05


class SplineFit:
    """Maximum likelihood for one number of knots. Subjects are numbered from 0."""

    def __init__(self, ids: np.ndarray, times: np.ndarray, values: np.ndarray, knots: int) -> None:
        places = np.quantile(np.unique(times), np.linspace(0, 1, knots))
        self._spline = CubicSpline(places, np.eye(knots), bc_type="natural")
        self._centre, self._spread = times.mean(), times.std()
        # Centring keeps the sums of squares precise when the level dwarfs the noise.
        columns = np.column_stack([self.basis(times), values - values.mean()])
        self._count, self._squares = len(values), columns.T @ columns
        self._grams = _sums(ids, self._lines(times), self._lines(times))
        self._crosses = _sums(ids, self._lines(times), columns)

        # With asinh of the root's entries, ratios to the noise from 0 to 100 are alike in scale.
        best = minimize(self._deviance, [1.0, 0.0, 0.5], method="L-BFGS-B", bounds=[(-8, 8)] * 3)
        self.aic = best.fun + 2 * knots
        self._root = _lower_triangle(best.x)
        squares, _ = self._whitened(self._root)
        inverse = np.linalg.inv(squares[:-1, :-1])
        fixed = inverse @ squares[:-1, -1]
        self.noise = np.sqrt((squares[-1, -1] - fixed @ squares[:-1, -1]) / self._count)
        self.fixed, self._fixed_root = fixed + values.mean(), np.linalg.cholesky(inverse)

    def basis(self, times: np.ndarray) -> np.ndarray:
        """Beyond its ends, a natural spline goes on straight."""
        inside = np.clip(times, *self._spline.x[[0, -1]])
        return self._spline(inside) + (times - inside)[:, None] * self._spline(inside, 1)

    def sample(self, count: int, times: np.ndarray, random: np.random.Generator) -> np.ndarray:
        departures = random.standard_normal((count, 2)) @ self._loadings(times).T
        return random.normal(self.basis(times) @ self.fixed + self.noise * departures, self.noise)

    def predict(
        self,
        visits: tuple[np.ndarray, np.ndarray, np.ndarray],
        at: tuple[np.ndarray, np.ndarray],
        draws: int,
        random: np.random.Generator,
    ) -> np.ndarray:
        """[rows of `at`, draws], allowing for the error of the fitted mean."""
        (ids, times, values), (owners, wanted) = visits, at
        seen, new = self._loadings(times), self._loadings(wanted)
        covariance = np.linalg.inv(np.eye(2) + _sums(ids, seen, seen))[owners]
        gains = (covariance @ new[..., None])[..., 0]
        columns = np.column_stack([self.basis(times), values])
        carried = np.einsum("nk,nkc->nc", gains, _sums(ids, seen, columns)[owners])
        design = self.basis(wanted) - carried[:, :-1]
        variance = 1 + (gains * new).sum(1) + ((design @ self._fixed_root) ** 2).sum(1)
        mean = design @ self.fixed + carried[:, -1]
        return random.normal(mean, self.noise * np.sqrt(variance), (draws, len(wanted))).T

    def _lines(self, times: np.ndarray) -> np.ndarray:
        return np.vander((times - self._centre) / self._spread, 2, increasing=True)

    def _loadings(self, times: np.ndarray) -> np.ndarray:
        """In standard deviations of the noise."""
        return self._lines(times) @ self._root

    def _whitened(self, root: np.ndarray) -> tuple[np.ndarray, float]:
        """Generalised sums of squares of the basis and the values, and the log-determinant."""
        inner, crosses = np.eye(2) + root.T @ self._grams @ root, root.T @ self._crosses
        explained = np.tensordot(crosses, np.linalg.inv(inner) @ crosses, ([0, 1], [0, 1]))
        return self._squares - explained, np.log(np.linalg.det(inner)).sum()

    def _deviance(self, entries: np.ndarray) -> float:
        squares, log_determinant = self._whitened(_lower_triangle(entries))
        residual = 1 / np.linalg.inv(squares)[-1, -1]
        return log_determinant + self._count * (1 + np.log(2 * np.pi * residual / self._count))


class FeatureModel:
    """The knots, and the plain or the log scale, with the best AIC."""

    def __init__(self, ids: np.ndarray, times: np.ndarray, values: np.ndarray) -> None:
        distinct = len(np.unique(times))
        counts = sorted({min(count, distinct) for count in KNOT_COUNTS})

        def best(values: np.ndarray) -> SplineFit:
            return min((SplineFit(ids, times, values, k) for k in counts), key=lambda fit: fit.aic)

        self.fit, self.logged = best(values), False
        if values.min() > 0:
            logs = best(np.log(values))
            if logs.aic + 2 * np.log(values).sum() < self.fit.aic:
                self.fit, self.logged = logs, True
        self._whole = bool((values == values.round()).all())
        self._limits = [
            end if (values == end).mean() >= PILE else unbounded
            for end, unbounded in ((values.min(), -np.inf), (values.max(), np.inf))
        ]

    def modelled(self, values: np.ndarray) -> np.ndarray:
        # A new subject may have a zero where the training data had none.
        return (
            np.log(np.where(values > 0, values, values[values > 0].min()))
            if self.logged
            else values
        )

    def recorded(self, draws: np.ndarray) -> np.ndarray:
        """Rounded like the data, and stopped at an end where the data pile up."""
        values = np.exp(draws) if self.logged else draws
        return np.clip(values.round() if self._whole else values, *self._limits)


class SplineMixedModel:
    """Independent models of a table's features."""

    def __init__(self, table: pd.DataFrame) -> None:
        ids, times = pd.factorize(table["id"])[0], table["time"].to_numpy()
        self.features = {
            name: FeatureModel(ids, times, table[name].to_numpy()) for name in feature_names(table)
        }

    def measurements(self, count: int, times: np.ndarray, seed: int) -> np.ndarray:
        """[count, times, features]."""
        random, models = np.random.default_rng(seed), self.features.values()
        return np.stack([m.recorded(m.fit.sample(count, times, random)) for m in models], -1)

    def complete(self, visits: pd.DataFrame, at: pd.DataFrame, draws: int, seed: int) -> np.ndarray:
        """[rows of `at`, draws, features]."""
        random, (ids, subjects) = np.random.default_rng(seed), pd.factorize(visits["id"])
        wanted, columns = (subjects.get_indexer(at["id"]), at["time"].to_numpy()), []
        for name, model in self.features.items():
            shown = ids, visits["time"].to_numpy(), model.modelled(visits[name].to_numpy())
            columns.append(model.recorded(model.fit.predict(shown, wanted, draws, random)))
        return np.stack(columns, -1)


def _sums(ids: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each subject's leftᵀ·right."""
    sums = np.zeros((ids.max() + 1, left.shape[1], right.shape[1]))
    np.add.at(sums, ids, left[:, :, None] * right[:, None])
    return sums


def _lower_triangle(entries: np.ndarray) -> np.ndarray:
    first, cross, second = np.sinh(entries)
    return np.array([[first, 0], [cross, second]])
