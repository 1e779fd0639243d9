"""The groups of subjects who move more or less, for a Gaussian process that is already fitted."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.process.state_space import covariance
from pfm_lightning.model.process.volatility import Sizes, choose_groups
from pfm_lightning.tasks.batches import Batch, batches, by_class
from pfm_lightning.tasks.fitted import Fitted


@torch.no_grad()
def fit_volatility(fitted: Fitted, pieces: Panel) -> None:
    """Every process does the same on the same records, so nothing is exchanged."""
    volatility = fitted.model.volatility
    # Thresholds leave a feature's scale to be set by its noise, and a static one has none.
    vary = np.array([not (domain.graded or domain.static) for domain in fitted.schema.domains])
    volatility.vary.copy_(fitted.tensor(vary))
    volatility.groups = [(1.0, Sizes())]
    if not vary.any():
        return
    scorers = [
        _scorer(fitted, batch, label)
        for label, members in by_class(pieces.labels, fitted.classes)
        for batch in batches(pieces, members, 1)
    ]
    volatility.groups = choose_groups(lambda sizes: np.concatenate([s(sizes) for s in scorers]))


def _scorer(fitted: Fitted, batch: Batch, label: int) -> Callable[[Sizes], Floats]:
    """The records' log-likelihoods up to a constant, with all that no group changes found once."""
    records, model = batch.records(fitted, label)[0], fitted.model
    visits, keep = records.visits, fitted.tensor(records.seen).flatten(1)
    mean, whole = GaussianLaw(model).before_flow(visits)
    own, size = visits.by_subject(model.process.kernel(visits.context)), keep.shape[1]
    spaces = (
        whole,
        own._replace(factors=0 * own.factors, noise=0 * own.noise),
        own._replace(factors=0 * own.factors, rough=0 * own.rough, smooth=0 * own.smooth),
    )
    total, curve, noise = (
        covariance(space).reshape(-1, size, size) * (keep[:, :, None] & keep[:, None])
        for space in spaces
    )
    blur = 0.0 if records.blur is None else records.blur.flatten(1)
    fixed = total - curve - noise + torch.diag_embed(torch.where(keep, blur, 1.0) + 1e-10)
    residuals = torch.where(keep, (records.values - mean).flatten(1), 0)[..., None]

    def scaled(part: Tensor, factor: float) -> Tensor:
        factors = (factor**model.volatility.vary).repeat(visits.shape[1])
        return part * torch.outer(factors, factors)

    def score(sizes: Sizes) -> Floats:
        root, failed = torch.linalg.cholesky_ex(
            fixed + scaled(curve, sizes.curve) + scaled(noise, sizes.noise)
        )
        white = torch.linalg.solve_triangular(root, residuals, upper=False)
        found = -white.square().sum((1, 2)) / 2 - root.diagonal(dim1=1, dim2=2).log().sum(1)
        return torch.where(failed > 0, -torch.inf, found).cpu().numpy()

    return score
