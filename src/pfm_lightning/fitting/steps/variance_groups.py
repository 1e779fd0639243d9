"""The groups of subjects who move more or less, for a Gaussian process that is already fitted."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.fitting.pieces import cut, few_records
from pfm_lightning.fitting.steps.interface import Report, Work
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.process.cholesky import Slots, root_of
from pfm_lightning.model.process.layout import Layout
from pfm_lightning.model.process.volatility import Sizes, choose_groups
from pfm_lightning.tasks.batches import Batch, class_batches
from pfm_lightning.tasks.fitted import Fitted


@torch.no_grad()
def variance_groups(work: Work) -> Report:
    """Every process does the same on the same records, so nothing is exchanged."""
    fitted, pieces = work.fitted, few_records(cut(work.fit.cohort.panel, work.subjects, 0))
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
    """The records' log-likelihoods up to a constant, with all that no group changes found once."""
    records, model = batch.records(fitted, label)[0], fitted.subject_model
    visits, layout = records.visits, Layout(records.seen, model.device)
    mean, whole = GaussianLaw(model).before_flow(visits)
    own = Slots.of(visits.by_subject(model.process.kernel(visits.context)), layout)

    def part(*terms: int) -> Tensor:
        kept = (each if k in terms else each[..., :0] for k, each in enumerate(own.loadings))
        slots = own._replace(loadings=tuple(kept))
        return slots.covariance(slots)

    curve, noise = part(1, 2), part(3)
    fixed = Slots.of(whole, layout).padded_covariance() - curve - noise
    blur = 0.0 if records.blur is None else layout.pack(records.blur[..., None])[..., 0]
    fixed.diagonal(dim1=1, dim2=2).add_(blur + 1e-10)
    residuals = layout.pack((records.values - mean).mT)
    vary = model.volatility.vary[fitted.tensor(layout.places % records.seen.shape[2])]
    alike = bool(model.volatility.vary.all())

    def score(sizes: Sizes) -> Floats:
        total = fixed
        for term, size in zip((curve, noise), sizes, strict=True):
            if alike:
                total = total.add(term, alpha=size**2)
            else:
                total = total.addcmul(term * (size**vary)[:, None], (size**vary)[..., None])
        white = torch.linalg.solve_triangular(root := root_of(total), residuals, upper=False)
        found = -white.square().sum((1, 2)) / 2 - root.diagonal(dim1=1, dim2=2).log().sum(1)
        return found.cpu().numpy()

    return score
