"""Figures for held-out class probabilities, and a check of the visit schedule for leaks."""

from typing import Any

import numpy as np
from scipy.special import expit, logit

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.panel import Panel

_Z95 = 1.959964
FOLDS = 5


def auc_figures(scores: Floats, positive: Mask, weights: Floats | None = None) -> dict[str, Any]:
    """The area under the ROC curve, where ties count half, and DeLong's 95% interval.

    That is on the logit scale, so that it stays inside [0, 1]. Any `weights` count as known.
    """
    weights = np.ones(len(scores)) if weights is None else weights
    places, sides = np.unique(scores, return_inverse=True)[1], (positive, ~positive)
    cases, others = (np.bincount(places, weights * side) / weights[side].sum() for side in sides)
    # For each positive the share of negatives that it beats, and for each negative the reverse.
    placements = others.cumsum() - others / 2, 1 - cases.cumsum() + cases / 2
    area, counts = (
        round(float(cases @ placements[0]), 12),
        [np.count_nonzero(weights[s]) for s in sides],
    )
    if min(counts) < 2:
        return {"auc": area, "auc_interval": [0.0, 1.0]}
    if area in (0.0, 1.0):
        # Perfect separation has no variance to go by: allow what the smaller class could hide.
        doubt = 1 - 0.025 ** (1 / min(counts))
        return {"auc": area, "auc_interval": [1 - doubt, 1.0] if area else [0.0, doubt]}
    variance = sum(
        np.square(weights[side] / weights[side].sum() * (shares[places[side]] - area)).sum()
        * n
        / (n - 1)
        for side, shares, n in zip(sides, placements, counts, strict=True)
    )
    ends = expit(logit(area) + np.array([-_Z95, _Z95]) * np.sqrt(variance) / (area * (1 - area)))
    return {"auc": area, "auc_interval": ends.tolist()}


def auc_text(figures: dict[str, Any]) -> str:
    """Of `auc_figures`."""
    low, high = figures["auc_interval"]
    return f"{figures['auc']:.2f} ({low:.2f} to {high:.2f})"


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
            **auc_figures(probabilities[:, index], members),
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
