"""Panel densities and joint densities, in the user's units.

The intervals behind whole numbers are integrated out by sampling. Every subject gets the same
fixed numbers, so a result is repeatable and does not depend on the rest of the table.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import InputError
from pfm_lightning.model.laws.interface import Law
from pfm_lightning.model.observation.interface import intervals
from pfm_lightning.tasks.batches import class_batches
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.posterior import Posterior, each_posterior
from pfm_lightning.tasks.randomness import VERSIONS


@torch.no_grad()
def class_log_likelihoods(fitted: Fitted, panel: Panel, law: Law, labels: Ints) -> Floats:
    """[n, K] log-density under each class. Where `labels` is not -1, others get −∞."""

    def subjects_with(cells: np.ndarray) -> np.ndarray:
        return np.bincount(panel.owners[cells.any(1)], minlength=len(panel))[:, None] > 0

    empty, panel = np.isnan(panel.values), replace(panel, labels=labels)
    gaps = fitted.observation.sampled(panel.values) | (empty & panel.measured[:, None])
    tried = subjects_with(gaps) & fitted.model.tries_fillings
    possible = (labels[:, None] == np.arange(fitted.classes)) | (labels[:, None] < 0)
    result = np.where(possible, 0.0, -np.inf)

    def score(posterior: Posterior) -> None:
        result[posterior.batch.subjects, posterior.label] = posterior.log_prob().cpu().numpy()

    for among, versions in (subjects_with(~empty) & ~tried, 1), (tried, VERSIONS):
        list(each_posterior(fitted, panel, score, "Densities", versions, among, law))
    # Far enough out the arithmetic overflows, and the density there is zero to any precision.
    return np.where(np.isnan(result), -np.inf, result)


def _mixed(fitted: Fitted, panel: Panel, law: Law) -> Floats:
    """Each subject under its own class if that is known, else under the mixture of classes."""
    log_weights, unknown = np.zeros((len(panel), fitted.classes)), np.flatnonzero(panel.labels < 0)
    log_weights[unknown] = fitted.log_priors(panel.select(unknown))
    scores = class_log_likelihoods(fitted, panel, law, panel.labels)
    return np.logaddexp.reduce(scores + log_weights, axis=1)


def log_density(fitted: Fitted, points: Panel) -> Floats:
    """[n] the panel density log pₜ(y) of subjects with one visit each."""
    return _mixed(fitted, points, fitted.law.at_one_time)


def log_likelihood(fitted: Fitted, panel: Panel) -> Floats:
    """[n] the joint log-density of each subject's visits."""
    return _mixed(fitted, panel, fitted.law)


@torch.no_grad()
def approximate_log_density(
    fitted: Fitted, points: Panel, probes: int, seed: int | None
) -> tuple[Floats, Floats]:
    """`log_density` with Hutchinson's trace in place of the exact one, and its standard error."""
    classes = fitted.classes
    if classes > 1 and (points.labels < 0).any():
        raise InputError("A stochastic trace needs each row's class. Add the label column.")
    if np.isnan(points.exact).any() or intervals(fitted.observation, points.values).any():
        raise InputError(
            "A stochastic trace needs continuous features without empty cells. "
            "Use the exact density for this table."
        )
    generator = np.random.default_rng(seed)
    estimates = np.empty((len(points), probes))
    for label, batch in class_batches(points, classes, probes):
        records, log_weights = batch.records(fitted, label)
        signs = generator.choice([-1.0, 1.0], (len(batch.subjects), probes, points.values.shape[1]))
        total = fitted.law.at_one_time.estimate_score(records, fitted.tensor(signs)) + log_weights()
        estimates[batch.subjects] = total.cpu().numpy()
    return estimates.mean(1), estimates.std(1, ddof=1) / math.sqrt(probes)
