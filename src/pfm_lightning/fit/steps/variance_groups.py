"""The groups of subjects who move more or less, for a Gaussian process that is already fitted."""

from collections.abc import Callable

import numpy as np
import torch

from pfm_lightning.arrays import Floats
from pfm_lightning.fit.curves.pieces import cut, few_records
from pfm_lightning.fit.work import Report, Work
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.process.solver import log_likelihood
from pfm_lightning.model.process.volatility import SizedCovariance, Sizes, choose_groups
from pfm_lightning.tasks.batches import Batch, class_batches
from pfm_lightning.tasks.fitted import Fitted


@torch.no_grad()
def variance_groups(work: Work) -> Report:
    """Every process does the same on the same records, so nothing is exchanged."""
    fitted, pieces = work.fitted, few_records(cut(work.fit.cohort.panel, work.representative, 0))
    volatility = fitted.subject_model.volatility
    # Thresholds leave a feature's scale to be set by its noise, and a static one has none.
    vary = np.array([not (domain.graded or domain.static) for domain in fitted.schema.domains])
    volatility.vary.copy_(fitted.tensor(vary))
    earlier = [sizes for _, sizes in work.fit.final.fitted.subject_model.volatility.groups]
    volatility.groups = [(1.0, Sizes())]
    if not vary.any():
        return Report(0)
    scorers = [
        _scorer(fitted, batch, label) for label, batch in class_batches(pieces, fitted.classes, 1)
    ]
    volatility.groups = choose_groups(
        lambda sizes: np.concatenate([score(sizes) for score in scorers]), earlier
    )
    return Report(min(len(pieces), len(work.subjects)))


def _scorer(fitted: Fitted, batch: Batch, label: int) -> Callable[[Sizes], Floats]:
    """The records' log-likelihoods, with all that no group changes found once."""
    records, model = batch.records(fitted, label)[0], fitted.subject_model
    mean, usual = GaussianLaw(model).before_flow(records.visits)
    sized, residuals = (
        SizedCovariance(usual, records.seen, model.volatility.vary),
        (records.values - mean).mT,
    )

    def score(sizes: Sizes) -> Floats:
        return (
            log_likelihood(sized.solver(usual, sizes, records.site_var), residuals)[:, 0]
            .cpu()
            .numpy()
        )

    return score
