"""Class probabilities by Bayes' rule."""

import numpy as np

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.tasks.density import class_log_likelihoods
from pfm_lightning.tasks.fitted import Fitted


def class_scores(fitted: Fitted, panel: Panel) -> Floats:
    """[n, K] each subject's log-likelihood under each class; its own label is never looked at."""
    return class_log_likelihoods(fitted, panel, fitted.law.between_classes, np.full(len(panel), -1))


def posterior(scores: Floats, log_priors: Floats, temperature: float = 1.0) -> Floats:
    """[n, K] probabilities from log-likelihoods `scores` and `log_priors`, both [n, K]."""
    scores = np.maximum(scores, -1e300)
    logits = temperature * (scores - scores.max(1, keepdims=True)) + log_priors
    weights = np.exp(logits - logits.max(1, keepdims=True))
    return weights / weights.sum(1, keepdims=True)


def bayes_probabilities(fitted: Fitted, panel: Panel, priors: Floats | None) -> Floats:
    """[n, K] PFM-Bayes. The priors default to the training frequencies."""
    scores, log_priors = class_scores(fitted, panel), fitted.log_priors(panel, priors)
    return posterior(scores, log_priors, fitted.model.temperature)


def class_probabilities(fitted: Fitted, panel: Panel) -> Floats:
    """[n, K] by which a subject's classes are mixed: its own if it is known.

    The temperature is not applied, since it was fitted for PFM-Bayes alone.
    """
    shares = np.eye(fitted.classes)[panel.labels]
    if fitted.classes > 1 and len(unknown := np.flatnonzero(panel.labels < 0)):
        part = panel.select(unknown)
        shares[unknown] = posterior(class_scores(fitted, part), fitted.log_priors(part))
    return shares


def fit_temperature(scores: Floats, labels: Ints, log_priors: Floats) -> float:
    """The posterior mean of the temperature, from held-out `scores` [n, K] and a flat prior.

    A mean rather than the best value, which separable or tiny cohorts would push to an extreme.
    """
    grid = np.linspace(0.0125, 1.2375, 50)
    right = [posterior(scores, log_priors, value)[np.arange(len(labels)), labels] for value in grid]
    # The floor keeps one outlying subject from deciding alone.
    evidence = np.log(np.array(right) + 1e-3).sum(1)
    return float(np.average(grid, weights=np.exp(evidence - evidence.max())))
