"""Classifiers of the summaries. Each is fitted once without each fold, which then judges it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_softmax, softmax

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.classifier.stack import Score, weighted, with_squares
from pfm_lightning.classifier.summaries import score_table
from pfm_lightning.data.panel import Panel

# The signal is the expected sum of the slopes' squares. Its prior is log-normal.
_USUAL_SIGNAL, _SIGNAL_SPREAD, _STEPS, _HOPELESS = 1.0, 1.5, np.arange(-3, 5), 3.0
FEWEST_FOR_TREES, _MOST_FOR_TREES = 400, 20_000
_MOST_ROUNDS, _MOST_TREES, _TOTAL_RATE, _STEPS_A_SPREAD = 200, 600, 15.0, 8
_TREES = {"max_depth": 6, "min_samples_leaf": 30, "max_features": 0.2, "l2_regularization": 20}


class Learner(NamedTuple):
    """A score for each fold, and [n, K] each subject's from the one that has not seen it."""

    scores: dict[int, Score]
    held_out: Floats


class Examples(NamedTuple):
    """[n, D] summaries, and [n] of the rest. Every class is outside each fold."""

    rows: Floats
    labels: Ints
    weights: Floats
    folds: Ints

    def without(self, fold: int) -> Mask:
        return np.asarray(self.folds != fold)

    def log_shares(self, among: Mask) -> Floats:
        totals = np.bincount(self.labels[among], self.weights[among])
        return np.asarray(np.log(totals / totals.sum()))

    def judged(self, scores: dict[int, Score]) -> Learner:
        held_out = np.zeros((len(self.rows), self.labels.max() + 1))
        for fold, score in scores.items():
            held_out[self.folds == fold] = score(self.rows[self.folds == fold])
        return Learner(scores, held_out)

    def loss(self, odds: Floats) -> float:
        logs = log_softmax(odds + self.log_shares(self.labels >= 0), axis=1)
        return -float(self.weights @ logs[np.arange(len(logs)), self.labels])


def _by_class(values: Floats) -> Floats:
    """[K, ·] from scikit-learn's, which of two classes has only the second."""
    return np.concatenate([0 * values, values]) if len(values) == 1 else values


def logistic(examples: Examples, used: Mask) -> Learner:
    """A ridge regression on those of `with_squares` that are `used`, averaged over its penalty."""
    from sklearn.linear_model import LogisticRegression

    design = with_squares(examples.rows)
    used = used & (np.ptp(design, axis=0) > 0)
    design = np.column_stack([design[:, used], np.zeros(len(design))])
    models = {
        k: LogisticRegression(max_iter=300, warm_start=True) for k in set(examples.folds.tolist())
    }
    found, costs = [], []
    for signal in _USUAL_SIGNAL * 3.0**_STEPS:
        scores = {}
        for fold, model in models.items():
            model.C, inside = signal / design.shape[1], examples.without(fold)
            model.fit(design[inside], examples.labels[inside], examples.weights[inside])
            slopes = np.zeros((len(used), len(model.classes_)))
            slopes[used] = _by_class(model.coef_).T[:-1]
            intercepts = _by_class(model.intercept_) - examples.log_shares(inside)
            scores[fold] = Score.without_trees(intercepts, slopes)
        found.append(scores)
        doubt = (np.log(signal / _USUAL_SIGNAL) / _SIGNAL_SPREAD) ** 2 / 2
        costs.append(examples.loss(examples.judged(scores).held_out) + doubt)
        if costs[-1] > min(costs) + _HOPELESS:
            break
    shares = softmax(-np.array(costs))
    return examples.judged({k: weighted([each[k] for each in found], shares) for k in models})


def boosting(examples: Examples, seed: int) -> Learner:
    """Gradient-boosted trees, for as many rounds as the folds ask."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    (count, width), classes = examples.rows.shape, examples.labels.max() + 1
    most = min(_MOST_ROUNDS, _MOST_TREES // classes, count // 4)
    rate = min(_TOTAL_RATE / max(most, _MOST_ROUNDS // classes * 2), 0.3)
    some = np.random.default_rng(seed).random(count) < _MOST_FOR_TREES / count
    some |= np.bincount(examples.labels)[examples.labels] < FEWEST_FOR_TREES
    # With few distinct values, scikit-learn needs no weighted quantiles, which are very slow.
    rounded = (examples.rows * _STEPS_A_SPREAD).round() / _STEPS_A_SPREAD
    models, stages = {}, np.zeros((most, count, classes), np.float32)
    for fold in np.unique(examples.folds).tolist():
        model = models[fold] = HistGradientBoostingClassifier(
            learning_rate=rate,
            max_iter=most,
            early_stopping=False,
            random_state=seed % 2**32,
            **_TREES,
        )
        inside, outside = examples.without(fold) & some, ~examples.without(fold)
        model.fit(rounded[inside], examples.labels[inside], examples.weights[inside])
        for stage, found in zip(
            stages, model.staged_decision_function(examples.rows[outside]), strict=True
        ):
            stage[outside] = _by_class(np.atleast_2d(found.T)).T - examples.log_shares(inside)
    rounds = 1 + int(np.argmin([examples.loss(stage) for stage in stages]))
    return examples.judged({k: _trees(model, rounds, width) for k, model in models.items()})


def _trees(model: Any, rounds: int, width: int) -> Score:
    """The first ones. scikit-learn has no public way to them but a pickle."""
    trees = [tree.nodes for trees in model._predictors[:rounds] for tree in trees]
    nodes, sizes, classes = np.concatenate(trees), [*map(len, trees)], len(model.classes_)
    places = np.concatenate([np.arange(size) for size in sizes])
    inner = nodes["is_leaf"] == 0
    children = np.column_stack([nodes["left"], nodes["right"]]) - places[:, None]
    return Score(
        np.zeros(classes),
        np.zeros((2 * width, classes)),
        np.flatnonzero(places == 0),
        np.resize(np.arange(classes == 2, classes), len(trees)),
        nodes["feature_idx"].astype(np.int64) * inner,
        nodes["num_threshold"] * inner,
        children * inner[:, None],
        nodes["value"] * ~inner,
    )


def balancing(panel: Panel) -> Floats:
    """[n] weights under which the end of follow-up says no more of the class than the entry does.

    A summary of few values varies more, and a classifier that bends would learn to see that. These
    are overlap weights, so they are bounded.
    """
    from sklearn.linear_model import LogisticRegression

    marks = np.array(
        [panel.entries, panel.last_times, panel.last_times - panel.entries, panel.counts]
    )
    scores = [np.interp(mark, *score_table(mark)) for mark in marks]
    columns = np.column_stack([np.maximum(z, bend) for z in scores for bend in (-9, -1, 0, 1)])
    entry, whole = (
        LogisticRegression(C=10, max_iter=1000)
        .fit(part, panel.labels, panel.subject_weights)
        .predict_proba(part)
        for part in (columns[:, :4], columns)
    )
    ratios = entry / (whole + 1e-12)
    return np.asarray(ratios[np.arange(len(panel)), panel.labels] / (entry * ratios).sum(1))
