"""What makes completions proper imputations: each draw has parameters of its own."""

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Purpose, Records
from pfm_lightning.model.process import kalman
from pfm_lightning.tasks.fitted import Fitted


def parameter_shocks(fitted: Fitted, draws: int, seed: int) -> Tensor | None:
    """[R, draws] normals that all subjects share; None if the parameters' error is not known."""
    if (error := fitted.parameter_error) is None:
        return None
    generator = np.random.default_rng([seed, Purpose.PARAMETERS])
    return fitted.tensor(generator.standard_normal((draws, error.mean_root.shape[-1])).T)


def parameter_moves(fitted: Fitted, records: Records, shocks: Tensor, noise: bool) -> Tensor:
    """[n, J, S, p] how each draw's own parameters move it, to first order.

    A change of the mean or of the loadings is a known curve added to the subject's. Its visits take
    back as much of that curve as they determine.
    """
    model, visits, seen = fitted.model, records.visits, fitted.tensor(records.seen)
    error, (mean, space) = model.parameter_error, GaussianLaw(model).before_flow(visits)
    basis = model.process.kernel.basis(visits.context.times)
    coefficients = error.shift[..., None] + error.mean_root @ shocks
    curve = torch.tensordot(error.orders.design(basis, visits.context), coefficients, 1)
    residuals, links = (records.values - mean).mT, model.score_links(space, visits.label)[1]
    weights = kalman.regress(space, residuals, seen, records.blur, *[0 * residuals] * 2)[2][..., 0]
    loadings = error.loading_root @ shocks
    basis = basis[:, : len(loadings)].unflatten(0, visits.shape)
    scores = torch.einsum("njak,nja->nk", links, weights)
    along = torch.einsum("njm,nmas->njas", basis, torch.einsum("nk,maks->nmas", scores, loadings))
    pulls = torch.einsum("nma,maks->nks", basis.mT @ weights, loadings)
    curve = curve.unflatten(0, visits.shape) + along + links @ pulls[:, None]
    curve, rest, _ = kalman.regress(space, -curve, seen, records.blur, curve, 0 * curve)
    return (curve + rest if noise else curve).mT
