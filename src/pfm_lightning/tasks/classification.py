"""Class probabilities by Bayes' rule, alone or stacked with a classifier of summaries."""

import numpy as np

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.classifier.stack import Stack, bayes_odds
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


def stack_of(fitted: Fitted) -> Stack | None:
    """The model's, unless it is of a format without one."""
    return Stack.from_arrays(arrays) if (arrays := fitted.model.classifier.read()) else None


def stacked_probabilities(
    fitted: Fitted, panel: Panel, priors: Floats | None, rows: Floats | None = None
) -> Floats:
    """[n, K] also from other `rows` of summaries than the panel's. Without a stack, PFM-Bayes."""
    if (stack := stack_of(fitted)) is None:
        return bayes_probabilities(fitted, panel, priors)
    odds = np.zeros(1)
    if stack.weight:
        chances = posterior(
            class_scores(fitted, panel), fitted.log_priors(panel), stack.temperature
        )
        odds = bayes_odds(chances, fitted.frequencies)
    rows = stack.summaries.of(fitted.schema, panel) if rows is None else rows
    return stack.probabilities(rows, odds, fitted.frequencies if priors is None else priors)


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
