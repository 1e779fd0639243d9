"""Gradient boosting on each feature's last value, its mean so far and the age of that value."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

from benchmarks.harness.cohorts import feature_names


def _inputs(known: pd.DataFrame, at: pd.DataFrame) -> np.ndarray:
    names = feature_names(known)
    values = known.groupby("id")[names]
    when = known[names].mul(0).add(known.time, axis=0).groupby(known.id).max()
    last, mean, when = (part.loc[at.id].to_numpy() for part in (values.last(), values.mean(), when))
    times = at[["time"]].to_numpy()
    return np.hstack([last, mean, times - when, times])


class Boosting:
    """A model of each feature's change from its last value. Examples are known and later visits."""

    def __init__(self, examples: Iterable[tuple[pd.DataFrame, pd.DataFrame]], trees: int) -> None:
        known, hidden = zip(*examples, strict=True)
        inputs, outputs = np.vstack(list(map(_inputs, known, hidden))), pd.concat(hidden)
        self._usual, self._models = known[-1][feature_names(known[-1])].mean().to_numpy(), {}
        changes = outputs[feature_names(outputs)].to_numpy() - self._last(inputs)
        for feature, change in enumerate(changes.T):
            if (seen := np.isfinite(change)).sum() > 1:
                usable = np.isfinite(inputs[seen]).any(0)
                model = HistGradientBoostingRegressor(
                    learning_rate=0.05, max_iter=trees, random_state=0
                )
                self._models[feature] = model.fit(inputs[seen][:, usable], change[seen]), usable

    def _last(self, inputs: np.ndarray) -> np.ndarray:
        last = inputs[:, : len(self._usual)]
        return np.where(np.isnan(last), self._usual, last)

    def predict(self, known: pd.DataFrame, at: pd.DataFrame) -> np.ndarray:
        """[rows of `at`, features]."""
        inputs = _inputs(known, at)
        result = self._last(inputs)
        for feature, (model, usable) in self._models.items():
            result[:, feature] += model.predict(inputs[:, usable])
        return result
