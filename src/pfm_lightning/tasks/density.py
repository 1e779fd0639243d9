"""Panel densities and joint densities, in the user's units.

Empty cells and the intervals behind whole numbers are integrated out by importance sampling from
the Gaussian process. Every subject gets the same fixed numbers, so a result is repeatable and
does not depend on the rest of the table.
"""

import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import InputError
from pfm_lightning.model.panel_model import standard_log_density
from pfm_lightning.tasks.batches import batches, by_class
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.records import ClassRecords

VERSIONS = 64
Form = Literal["panel", "anchored", "copula"]


def _stratified(visits: int, features: int) -> Floats:
    """[1, J, S, p] a Latin hypercube whose first visits do not depend on J."""
    ranks = np.random.default_rng(0).random((1, visits, VERSIONS, features)).argsort(axis=2)
    return (ranks + 0.5) / VERSIONS


def _antithetic(visits: int, shocks: int) -> Floats:
    half = np.random.default_rng(1).standard_normal((1, visits, shocks, VERSIONS // 2))
    return np.concatenate([half, -half], axis=-1)


def batch_log_likelihood(records: ClassRecords, form: Form) -> Tensor:
    """[n] log-density of each subject's measured cells."""
    batch, model = records.batch, records.fitted.model
    _, visits, features = batch.values.shape
    coarse = records.fitted.intervals(batch.values).any()
    warped, total = records.encode(_stratified(visits, features) if coarse else 0.5)
    if form != "copula" and model.architecture.gaussian_start and not model.uses_flow:
        total = total + records.gaussian_log_likelihood(warped, records.seen)
    elif form == "panel" and not batch.gaps.any():
        latent, log_det = records.pull_back(warped)
        total = total + (standard_log_density(latent) + log_det)[:, 0]
    elif form == "copula" and not batch.gaps.any():
        total = total + records.copula_log_likelihood(*records.pull_back(warped))
    else:
        total = total + records.gaussian_log_likelihood(warped, records.seen)
        if batch.gaps.any():
            warped = records.gaussian_draws(warped, _antithetic(visits, records.process.shocks))
        if form == "copula":
            total = total + records.copula_log_likelihood(*records.pull_back(warped))
            total = total - records.gaussian_log_likelihood(warped, records.whole_visits)
        else:
            total = total + records.anchor_log_ratio(warped)
    return total.logsumexp(1) - math.log(total.shape[1])


@torch.no_grad()
def class_log_likelihoods(fitted: Fitted, panel: Panel, form: Form, labels: Ints) -> Floats:
    """[n, K] log-density under each class. Where `labels` is not -1, others get −∞."""

    def subjects_with(cells: np.ndarray) -> np.ndarray:
        return np.bincount(panel.owners[cells.any(1)], minlength=len(panel)) > 0

    empty = np.isnan(panel.values)
    measured = subjects_with(~empty)
    uncertain = subjects_with(fitted.intervals(panel.values) | (empty & panel.measured[:, None]))
    result = np.full((len(panel), fitted.model.architecture.classes), -np.inf)
    for label in range(result.shape[1]):
        possible = (labels == label) | (labels < 0)
        result[possible, label] = 0.0
        for chosen, versions in (measured & ~uncertain, 1), (measured & uncertain, VERSIONS):
            for batch in batches(panel, np.flatnonzero(possible & chosen), versions):
                records = ClassRecords(fitted, batch, label)
                result[batch.subjects, label] = batch_log_likelihood(records, form).cpu().numpy()
    # Far enough out the arithmetic overflows, and the density there is zero to any precision.
    return np.where(np.isnan(result), -np.inf, result)


def _mixed(fitted: Fitted, panel: Panel, form: Form) -> Floats:
    """Each subject under its own class if that is known, else under the mixture of classes."""
    log_weights = np.where(panel.labels[:, None] < 0, np.log(fitted.frequencies), 0.0)
    scores = class_log_likelihoods(fitted, panel, form, panel.labels)
    return np.logaddexp.reduce(scores + log_weights, axis=1)


def log_density(fitted: Fitted, points: Panel) -> Floats:
    """[n] the panel density log pₜ(y) of subjects with one visit each."""
    return _mixed(fitted, points, "panel")


def log_likelihood(fitted: Fitted, panel: Panel) -> Floats:
    """[n] the joint log-density of each subject's visits."""
    return _mixed(fitted, panel, "copula" if fitted.model.copula else "anchored")


@torch.no_grad()
def approximate_log_density(
    fitted: Fitted, points: Panel, probes: int, seed: int | None
) -> tuple[Floats, Floats]:
    """`log_density` with Hutchinson's trace in place of the exact one, and its standard error."""
    classes = fitted.model.architecture.classes
    if classes > 1 and (points.labels < 0).any():
        raise InputError("A stochastic trace needs each row's class. Add the label column.")
    if np.isnan(points.values).any() or fitted.intervals(points.values).any():
        raise InputError(
            "A stochastic trace needs continuous features without empty cells. "
            "Use the exact density for this table."
        )
    generator = np.random.default_rng(seed)
    estimates = np.empty((len(points), probes))
    for label, members in by_class(points.labels, classes):
        for batch in batches(points, members, probes):
            records = ClassRecords(fitted, batch, label)
            warped, log_jacobian = records.encode(0.5)
            signs = generator.choice([-1.0, 1.0], (len(warped), probes, warped.shape[-1]))
            frame = records.frame(batch.present)[0]
            latent, log_det = frame.pull_back(warped[:, 0], fitted.tensor(signs))
            total = standard_log_density(latent) + log_det + log_jacobian
            estimates[batch.subjects] = total.cpu().numpy()
    return estimates.mean(1), estimates.std(1, ddof=1) / math.sqrt(probes)
