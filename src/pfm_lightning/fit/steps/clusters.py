"""How much of the random effects the subjects of a cluster share, by maximum likelihood."""

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.data.disclosure import FEWEST_SUBJECTS
from pfm_lightning.fit import lbfgs
from pfm_lightning.fit.work import Report, Work
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.tasks.batches import class_batches
from pfm_lightning.tasks.residuals import summed

# Subjects of one cluster always differ a little.
_MOST_SHARED = 0.98
_START, _MOST_STEPS, _TOLERANCE = 0.4, 80, 1e-3


@torch.no_grad()
def cluster_effects(work: Work) -> Report:
    """The kernel stays as it is. Every process does the same on the same records."""
    fitted, kernel = work.fitted, work.fitted.model.process.kernel
    panel = work.fit.cohort.panel.select(work.representative)
    assert panel.clusters is not None and fitted.schema.clustering is not None
    rank, clusters = len(kernel.loadings), fitted.tensor(panel.clusters)
    grams = fitted.tensor(np.zeros((len(panel), rank + 1, rank + 1)))
    for label, batch in class_batches(panel, fitted.classes, rank):
        records = batch.records(fitted, label)[0]
        mean, space = GaussianLaw(fitted.model).before_flow(records.visits)
        white = records.solver(space).whiten(
            torch.cat([(records.values - mean).mT, space.factors], -1)
        )[0]
        grams[fitted.tensor(batch.subjects)] = white.mT @ white
    scores, information, identity = grams[:, 1:, :1], grams[:, 1:, 1:], torch.eye(rank).to(grams)

    def posterior(point: Tensor) -> tuple[Tensor, ...]:
        """Ω, the clusters' means and covariances, and twice the gain in log-likelihood."""
        square = point.view(rank, rank) @ point.view(rank, rank).T
        shared = _MOST_SHARED * torch.linalg.solve(identity + square, square)
        within = identity - information @ shared
        solved = torch.linalg.solve(within, torch.cat([scores, information], dim=2))
        linear, precision = summed(solved, clusters).tensor_split([1], dim=2)
        between = identity + shared @ precision
        errors = torch.linalg.solve(between, shared.expand_as(between))
        gain = (linear.mT @ errors @ linear).sum() - (scores.mT @ shared @ solved[..., :1]).sum()
        gain = gain - within.logdet().sum() - between.logdet().sum()
        return shared, (errors @ linear)[..., 0], errors, gain

    def loss(point: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            value = (point @ point - posterior(point)[-1]) / 2
            return value.detach(), torch.autograd.grad(value, point)[0]

    scale = len(clusters.unique()) * 4
    start = _START * identity.flatten()
    point = lbfgs.minimise(loss, start, lambda g: g / scale, _MOST_STEPS, None, _TOLERANCE)[0]
    shared, means, errors, gain = posterior(point)
    # A small cluster is taken as new, and so is one that the validation model has not seen.
    known = len(fitted.schema.clustering.names)
    large = (clusters.bincount()[:known] >= FEWEST_SUBJECTS).nonzero()[:, 0]
    effects = kernel.clusters
    effects.covariance = shared
    effects.means = means.new_zeros(known, rank).index_copy(0, large, means[large])
    effects.errors = shared.repeat(known, 1, 1).index_copy(0, large, errors[large])
    return Report(len(panel), bool(gain.isfinite()))
