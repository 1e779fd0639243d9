"""Figures for held-out class probabilities, and a check of the visit schedule for leaks."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel

_Z95 = 1.959964
FOLDS = 5


def _placements(scores: Floats, positive: np.ndarray) -> tuple[Floats, Floats]:
    """For each positive the share of negatives that it beats, and for each negative the reverse."""
    ranks = pd.Series(scores).rank() - pd.Series(scores).groupby(positive).rank()
    beaten = ranks.to_numpy()
    return beaten[positive] / (~positive).sum(), 1 - beaten[~positive] / positive.sum()


def auc(scores: Floats, positive: np.ndarray) -> float:
    """The area under the ROC curve; ties count half."""
    return float(_placements(scores, positive)[0].mean())


def auc_interval(scores: Floats, positive: np.ndarray) -> tuple[float, float]:
    """DeLong's 95% interval, on the logit scale so that it stays inside [0, 1]."""
    placements = _placements(scores, positive)
    area, fewest = float(placements[0].mean()), min(map(len, placements))
    if fewest < 2:
        return 0.0, 1.0
    if area in (0.0, 1.0):
        # Perfect separation has no variance to go by: allow what the smaller class could hide.
        doubt = 1 - 0.025 ** (1 / fewest)
        return (1 - doubt, 1.0) if area else (0.0, doubt)
    error = np.sqrt(sum(part.var(ddof=1) / len(part) for part in placements))
    low, high = expit(logit(area) + np.array([-_Z95, _Z95]) * error / (area * (1 - area)))
    return float(low), float(high)


def stratified_folds(labels: Ints, folds: int, seed: int) -> Ints:
    """[n] each subject's fold, with every class spread evenly."""
    order = np.random.default_rng(seed).permutation(len(labels))
    assigned = np.empty_like(labels)
    assigned[order[np.argsort(labels[order], kind="stable")]] = np.arange(len(labels)) % folds
    return assigned


def _held_out_logistic(features: Floats, labels: Ints, seed: int) -> Floats:
    """[n, K] five-fold probabilities of a ridge logistic regression."""
    from sklearn.linear_model import LogisticRegression

    folds = stratified_folds(labels, FOLDS, seed)
    probabilities = np.zeros((len(labels), labels.max() + 1))
    for fold in np.unique(folds):
        train = folds != fold
        spread = features[train].std(0)
        scaled = (features - features[train].mean(0)) / np.where(spread > 1e-12, spread, np.inf)
        model = LogisticRegression().fit(scaled[train], labels[train])
        probabilities[np.ix_(~train, model.classes_)] = model.predict_proba(scaled[~train])
    return probabilities


def classification_figures(
    probabilities: Floats, labels: Ints, classes: tuple[Any, ...]
) -> dict[str, Any]:
    """Accuracy and Brier score, and each class against the rest.

    The rates and AUC of the rarest class, as the `positive` one, are repeated at the top.
    """
    predicted, truth = probabilities.argmax(1), np.eye(len(classes), dtype=bool)[labels]
    by_class = {
        str(name): {
            "tpr": float((predicted == index)[members].mean()),
            "fpr": float((predicted == index)[~members].mean()),
            "auc": auc(probabilities[:, index], members),
            "auc_interval": list(auc_interval(probabilities[:, index], members)),
        }
        for index, (name, members) in enumerate(zip(classes, truth.T, strict=True))
    }
    rarest = str(classes[::-1][truth.sum(0)[::-1].argmin()])
    return {
        "accuracy": float((predicted == labels).mean()),
        "misclassification": float((predicted != labels).mean()),
        # Halved, so that with two classes it is the usual squared error of one probability.
        "brier": float(np.square(probabilities - truth).sum(1).mean() / 2),
        "positive": rarest,
        **by_class[rarest],
        "classes": by_class,
    }


def schedule_figures(panel: Panel, classes: tuple[Any, ...], seed: int) -> dict[str, Any]:
    """How well the visit times alone predict the class that they predict best."""
    middle = np.bincount(panel.owners, panel.times) / panel.counts
    summaries = np.column_stack([np.log(panel.counts), panel.first_times, panel.last_times, middle])
    probabilities = _held_out_logistic(summaries, panel.labels, seed)
    by_class = classification_figures(probabilities, panel.labels, classes)["classes"]
    best = max(by_class.values(), key=lambda figures: figures["auc_interval"][0])
    leaks = best["auc_interval"][0] > 0.55
    return {"auc": best["auc"], "auc_interval": best["auc_interval"], "leaks": leaks}
