"""Panel densities and joint densities, in the user's units.

The intervals behind whole numbers are integrated out by sampling. Every subject gets the same
fixed numbers, so a result is repeatable and does not depend on the rest of the table.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import InputError
from pfm_lightning.model.laws.interface import Law
from pfm_lightning.model.observation.interface import intervals
from pfm_lightning.parallel import each_of
from pfm_lightning.tasks.batches import Batch, batches, class_batches
from pfm_lightning.tasks.fitted import Fitted

VERSIONS = 64


def stratified(visits: int, features: int) -> Floats:
    """[1, J, S, p] a Latin hypercube whose first visits do not depend on J."""
    ranks = np.random.default_rng(0).random((1, visits, VERSIONS, features)).argsort(axis=2)
    return (ranks + 0.5) / VERSIONS


def batch_log_likelihood(fitted: Fitted, law: Law, batch: Batch, label: int) -> Tensor:
    """[n] log-density of each subject's measured cells."""
    coarse = fitted.observation.sampled(batch.values).any()
    uniform = stratified(*batch.values.shape[1:]) if coarse else 0.5
    records, log_weights = replace(batch, settled=True).records(fitted, label, uniform)
    total = log_weights() + law.score(records, VERSIONS)
    return total.logsumexp(1) - math.log(total.shape[1])


@torch.no_grad()
def class_log_likelihoods(fitted: Fitted, panel: Panel, law: Law, labels: Ints) -> Floats:
    """[n, K] log-density under each class. Where `labels` is not -1, others get −∞."""

    def subjects_with(cells: np.ndarray) -> np.ndarray:
        return np.bincount(panel.owners[cells.any(1)], minlength=len(panel)) > 0

    empty = np.isnan(panel.values)
    measured = subjects_with(~empty)
    uncertain = subjects_with(
        fitted.observation.sampled(panel.values) | (empty & panel.measured[:, None])
    )
    fillings = VERSIONS if fitted.model.tries_fillings else 1
    possible = (labels[:, None] == np.arange(fitted.classes)) | (labels[:, None] < 0)
    result = np.where(possible, 0.0, -np.inf)

    def score(labelled: tuple[int, Batch]) -> None:
        label, batch = labelled
        result[batch.subjects, label] = (
            batch_log_likelihood(fitted, law, batch, label).cpu().numpy()
        )

    work = (
        (label, batch)
        for label, own in enumerate(possible.T)
        for chosen, versions in ((measured & ~uncertain, 1), (measured & uncertain, fillings))
        for batch in batches(panel, np.flatnonzero(own & chosen), versions)
    )
    list(each_of(work, score, "Densities", fitted.model.device))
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
