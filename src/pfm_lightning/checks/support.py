"""Where a cohort says little, and which of its subjects do not fit the model."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import torch

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.tasks.batches import batches
from pfm_lightning.tasks.fitted import Fitted

_FALSE_ALARMS, _ENOUGH_TO_COMPARE = 0.05, 20


def seen_together(panel: Panel, bins: int) -> tuple[Ints, Ints]:
    """Subjects seen in each of `bins` equal stretches of the fitted range, and in each pair.

    On the pairs' diagonal are the subjects seen twice within one stretch.
    """
    panel = panel.keep_visits((panel.times >= 0) & (panel.times <= 1))
    stretch = np.minimum((panel.times * bins).astype(np.int64), bins - 1)
    visits = np.bincount(panel.owners * bins + stretch, minlength=len(panel) * bins)
    visits = visits.reshape(len(panel), bins)
    seen = (visits > 0).astype(np.float64)
    pairs = (seen.T @ seen).astype(np.int64)
    np.fill_diagonal(pairs, (visits > 1).sum(0))
    return (visits > 0).sum(0), pairs


@dataclass(frozen=True)
class Surprise:
    """How far n subjects with N visits lie from the model's Gaussian process."""

    subjects: Floats  # [n] about standard Gaussian for subjects that follow it
    cells: Floats  # [N, p] each value's distance from the mean, in standard deviations
    unusual: Ints  # the subjects that stand out, worst first


@torch.no_grad()
def surprise(fitted: Fitted, panel: Panel) -> Surprise:
    """Mahalanobis distances on the warped scale, made comparable across numbers of cells.

    A likelihood would not do: it depends on the units and on how many visits a subject has.
    A subject of unknown class is measured against the class nearest to it.
    """
    squares, cells = np.full(len(panel), np.inf), np.full(panel.values.shape, np.nan)
    for label in range(fitted.classes):
        members = np.flatnonzero((panel.labels == label) | (panel.labels < 0))
        for batch in batches(panel, members, 2):
            records = batch.records(fitted, label)[0]
            mean, space = GaussianLaw(fitted.model).before_flow(records.visits)
            residuals = (records.values - mean).mT
            distances = (
                records.solver(space).whiten(residuals)[0].square().sum((1, 2)).cpu().numpy()
            )
            variances = space.variances()
            spread = (
                variances if records.site_var is None else variances + records.site_var
            ).sqrt()
            scores = (residuals[..., 0] / spread).cpu().numpy()
            nearer = distances < squares[batch.subjects]
            squares[batch.subjects[nearer]] = distances[nearer]
            visits = batch.present & nearer[:, None]
            cells[batch.visits[visits]] = np.where(records.seen, scores, np.nan)[visits]
    # Wilson and Hilferty's cube root takes a chi-square to a Gaussian.
    freedom = np.bincount(panel.owners, (~np.isnan(panel.values)).sum(1), len(panel))
    variance = 2 / (9 * freedom)
    scores = (np.cbrt(squares / freedom) - 1 + variance) / np.sqrt(variance)
    return Surprise(scores, cells, _standing_out(scores, np.log(squares / freedom + 1e-12)))


def _standing_out(scores: Floats, log_ratios: Floats) -> Ints:
    """Those beyond what the largest of so many would reach by chance, worst first.

    Subjects differ in how much they fluctuate, so where there are enough to tell, one must also
    lie beyond the others' log mean squares, taken as normal.
    """
    limit = -NormalDist().inv_cdf(_FALSE_ALARMS / len(scores))
    beyond = scores > limit
    if len(scores) >= _ENOUGH_TO_COMPARE:
        low, middle, high = np.quantile(log_ratios, [0.1, 0.5, 0.9])
        beyond &= log_ratios > middle + limit * (high - low) / (2 * NormalDist().inv_cdf(0.9))
    order = np.argsort(-scores)
    return order[beyond[order]]
