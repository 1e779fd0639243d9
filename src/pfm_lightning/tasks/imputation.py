"""What makes completions proper imputations: each draw has parameters of its own."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Purpose, Records
from pfm_lightning.model.process.solver import unexplained
from pfm_lightning.tasks.fitted import Fitted


class Changes(NamedTuple):
    """What each of S draws adds to the parameters, for all subjects alike."""

    coefficients: Tensor  # [M, p, S]
    loadings: Tensor  # [orders, p, k, S]


def parameter_changes(fitted: Fitted, draws: int, seed: int) -> Changes | None:
    """None if the parameters' error is not known."""
    if (error := fitted.parameter_error) is None:
        return None
    generator = np.random.default_rng([seed, Purpose.PARAMETERS])
    shocks = fitted.tensor(generator.standard_normal((draws, error.mean_root.shape[-1])).T)
    return Changes(error.shift[..., None] + error.mean_root @ shocks, error.loading_root @ shocks)


def parameter_moves(
    fitted: Fitted, records: Records, wanted: np.ndarray, changes: Changes, noise: bool
) -> Tensor:
    """[M, S, p] how each draw's own parameters move it at the `wanted` visits, to first order.

    A change of the mean or of the loadings is a known curve added to the subject's. Its visits take
    back as much of that curve as they determine.
    """
    model, visits, (coefficients, loadings) = fitted.subject_model, records.visits, changes
    error, (mean, space) = model.parameter_error, GaussianLaw(model).before_flow(visits)
    basis = model.process.kernel.basis(visits.context.times)
    curve = torch.tensordot(error.orders.design(model.process, visits.context), coefficients, 1)
    residuals, links = (records.values - mean).mT, model.score_links(space, visits.label)[1]
    solver = records.solver(space)
    weights = solver.weights(residuals)[..., 0]
    basis = basis[:, : len(loadings)].unflatten(0, visits.shape)
    scores = torch.einsum("njak,nja->nk", links, weights)
    along = torch.einsum("njm,nmas->njas", basis, torch.einsum("nk,maks->nmas", scores, loadings))
    pulls = torch.einsum("nma,maks->nks", basis.mT @ weights, loadings)
    curve = curve.unflatten(0, visits.shape) + along + links @ pulls[:, None]
    return unexplained(solver, curve, wanted, noise).mT


def variance_moves(
    fitted: Fitted, records: Records, wanted: np.ndarray, loadings: Tensor
) -> Tensor:
    """[M, p, S] how changes of the `loadings` move the variance that the records leave."""
    model, visits, (orders, features, scores, _) = (
        fitted.subject_model,
        records.visits,
        loadings.shape,
    )
    space = GaussianLaw(model).before_flow(visits)[1]
    basis = (
        model.basis(visits.context.times)[:, None, :orders, None]
        * torch.eye(features).to(loadings)[:, None]
    )
    curves = model.score_links(space, visits.label)[1], basis.flatten(2).unflatten(0, visits.shape)
    links, units = unexplained(
        records.solver(space), torch.cat(curves, -1), wanted, True
    ).tensor_split([scores], -1)
    return 2 * (units[..., None] * links[:, :, None]).flatten(2) @ loadings.flatten(0, 2)
