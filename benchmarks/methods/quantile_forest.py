"""A quantile regression forest that predicts a visit from the subject's others."""

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

from benchmarks.harness.cohorts import feature_names

TREES, LEAF, SHARE_OF_INPUTS, MOST_LEVELS = 100, 15, 0.4, 100


def _inputs(time: float, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What the other visits say. The first p entries are the straight-line interpolations."""
    after = np.searchsorted(times, time)
    previous, following = max(after - 1, 0), min(after, len(times) - 1)
    steps = np.abs(np.diff(values, axis=0)).sum(0) / max(len(times) - 1, 1)
    gaps = [time - times[previous] if after else -1, max(times[following] - time, -1e-9)]
    lines = [np.interp(time, times, column) for column in values.T]
    own = values.mean(0), values[previous], values[following], steps
    return np.concatenate([lines, *own, [time, *gaps, len(times)]])


class QuantileForest:
    """One forest a feature. A draw is a training visit from the leaf of a random tree."""

    def __init__(self, table: pd.DataFrame, seed: int) -> None:
        self._features = feature_names(table)
        followed = table[table.duplicated("id", keep=False)]
        inputs = np.array(
            [
                _inputs(time, np.delete(times, place), np.delete(values, place, axis=0))
                for times, values in self._records(followed).values()
                for place, time in enumerate(times)
            ]
        )
        self._parts = []
        for place, cells in enumerate(followed[self._features].to_numpy(float).T):
            from_line = (cells != cells.round()).any() or len(np.unique(cells)) > MOST_LEVELS
            targets = cells - from_line * inputs[:, place]
            forest = RandomForestRegressor(
                TREES, min_samples_leaf=LEAF, max_features=SHARE_OF_INPUTS, random_state=seed
            ).fit(inputs, targets)
            self._parts.append((from_line, forest, forest.apply(inputs), targets))

    def _records(self, table: pd.DataFrame) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        return {
            subject: (own["time"].to_numpy(float), own[self._features].to_numpy(float))
            for subject, own in table.groupby("id")
        }

    def complete(self, visits: pd.DataFrame, at: pd.DataFrame, draws: int, seed: int) -> np.ndarray:
        """[rows of `at`, draws, features]."""
        records, random = self._records(visits), np.random.default_rng(seed)
        asked = zip(at["id"], at["time"], strict=True)
        inputs = np.array([_inputs(time, *records[subject]) for subject, time in asked])
        drawn = np.empty((len(at), draws, len(self._features)))
        for place, (from_line, forest, training_leaves, targets) in enumerate(self._parts):
            for row, leaves in enumerate(forest.apply(inputs)):
                together = training_leaves == leaves
                weights = (together / together.sum(0)).mean(1)
                drawn[row, :, place] = random.choice(targets, draws, p=weights)
            drawn[..., place] += from_line * inputs[:, [place]]
        return drawn
