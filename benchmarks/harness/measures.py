"""How estimates are scored. Written apart from the package, so that it does not mark itself."""

from collections.abc import Callable

import numpy as np
import ot
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from pfm_lightning.simulation import Simulation

LogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]

FIRST_TIME, LAST_TIME = 0.05, 0.95


def monte_carlo_ise(estimate: LogDensity, truth: Simulation, seed: int) -> float:
    """∫∫ |log p̂ₜ − log pₜ| pₜ over t in [0.05, 0.95], from true draws."""
    times, values, exact = truth.density_points(seed)
    return float((LAST_TIME - FIRST_TIME) * np.abs(estimate(times, values) - exact).mean())


def grid_ise(estimate: LogDensity, truth: Simulation) -> float:
    """The same integral on ten times and ten points from −3 to 3 along each feature."""
    axis = np.linspace(-3, 3, 10)
    times, values = grid_points(np.linspace(FIRST_TIME, LAST_TIME, 10), axis, truth.features)
    exact = truth.log_density(times, values)
    weights = np.exp(exact) * (axis[1] - axis[0]) ** truth.features / 10
    # Most of the grid carries no mass, and a flow's density is dear.
    used = weights > 1e-9
    errors = np.abs(estimate(times[used], values[used]) - exact[used])
    return float((LAST_TIME - FIRST_TIME) * errors @ weights[used])


def grid_points(times: ArrayLike, axis: np.ndarray, features: int) -> tuple[np.ndarray, np.ndarray]:
    """Every combination of a time and a point of the axis for each feature: [N], [N, p]."""
    points = np.stack(np.meshgrid(times, *[axis] * features, indexing="ij"), -1)
    return points[..., 0].ravel(), points[..., 1:].reshape(-1, features)


def wasserstein(curves: np.ndarray, others: np.ndarray) -> float:
    """Exact W₂ between samples [n, T, p]; costs are averaged over T and summed over p."""
    costs = ot.dist(curves.reshape(len(curves), -1), others.reshape(len(others), -1))
    return float(np.sqrt(ot.emd2([], [], costs / curves.shape[1], numItermax=10_000_000)))


def crps(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The unbiased estimator, for draws [N, draws, p] and observed [N, p]."""
    count = draws.shape[1]
    weights = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    half_spread = np.einsum("ndp,d->np", np.sort(draws, axis=1), weights)
    return np.abs(draws - observed[:, None]).mean(1) - half_spread


def covered(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Whether each observed value lies in the central 90% of its draws, ends included."""
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=1)
    return (lower <= observed) & (observed <= upper)


def randomised_ranks(draws: np.ndarray, observed: np.ndarray, seed: int) -> np.ndarray:
    """Each value's place among its draws, with ties broken at random: uniform if they are right."""
    below, tied = ((compare(draws, observed[:, None])).sum(1) for compare in (np.less, np.equal))
    luck = np.random.default_rng(seed).random(observed.shape)
    return (below + luck * (tied + 1)) / (draws.shape[1] + 1)


def told_apart(real: pd.DataFrame, synthetic: pd.DataFrame, trees: int, seed: int) -> float:
    """The cross-validated AUC of a random forest between two tables of the same visits."""
    both = pd.concat([_subject_summaries(real), _subject_summaries(synthetic[real.columns])])
    is_real = np.arange(len(both)) < len(both) / 2
    forest = RandomForestClassifier(trees, min_samples_leaf=3, random_state=seed)
    # A subject and its counterpart share a fold, or each would vote against the other.
    folds = PredefinedSplit(both.index % 5)
    scores = cross_val_predict(forest, both.to_numpy(), is_real, cv=folds, method="predict_proba")
    return auc_with_error(is_real, scores[:, 1])["auc"]


def _subject_summaries(table: pd.DataFrame) -> pd.DataFrame:
    table = table.sort_values(["id", "time"]).drop(columns="time").set_index("id")
    values = table.groupby("id")
    steps = values.diff().abs().groupby("id")
    ends = values.first(), values.last(), values.last() - values.first()
    sizes = steps.mean(), steps.max(), steps.mean() / steps.max()
    return pd.concat([values.mean(), values.std(), *ends, *sizes], axis=1).fillna(0)


def mean_with_error(name: str, values: ArrayLike) -> dict[str, float]:
    """The mean of independent values as `name`, and its standard error as `name_se`."""
    return {name: float(np.mean(values)), f"{name}_se": float(stats.sem(values))}


def auc_with_error(labels: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    """The area under the ROC curve, and DeLong's standard error."""
    wins = (1 + np.sign(scores[labels == 1, None] - scores[labels == 0])) / 2
    error = np.hypot(stats.sem(wins.mean(0)), stats.sem(wins.mean(1)))
    return {"auc": float(wins.mean()), "auc_se": float(error)}


def classification_measures(labels: np.ndarray, probabilities: np.ndarray) -> dict[str, float]:
    """Measures of held-out probabilities of class 1, which is called above one half."""
    called = (probabilities > 0.5).astype(float)
    return (
        auc_with_error(labels, probabilities)
        | mean_with_error("tpr", called[labels == 1])
        | mean_with_error("fpr", called[labels == 0])
        | mean_with_error("misclassification", np.abs(called - labels))
        | mean_with_error("brier", (probabilities - labels) ** 2)
    )
