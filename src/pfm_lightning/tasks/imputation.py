"""What makes completions proper imputations: each draw has parameters of its own."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Purpose, Records
from pfm_lightning.model.laws.subject_flow import SubjectFlowLaw
from pfm_lightning.model.process.solver import Solver, unexplained
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.tasks.fitted import Fitted


class Changes(NamedTuple):
    """What each of S draws adds to the parameters, for all subjects alike."""

    coefficients: Tensor  # [M, p, S]
    loadings: Tensor  # [orders, p, k, S]


def parameter_shocks(fitted: Fitted, draws: int, seed: int) -> Tensor:
    """[R, draws] standard normal."""
    generator = np.random.default_rng([seed, Purpose.PARAMETERS])
    count = fitted.subject_model.parameter_error.mean_root.shape[-1]
    return fitted.tensor(generator.standard_normal((draws, count)).T)


def parameter_changes(fitted: Fitted, draws: int, seed: int) -> Changes | None:
    """None if the parameters' error is not known."""
    if (error := fitted.parameter_error) is None:
        return None
    shocks = parameter_shocks(fitted, draws, seed)
    return Changes(error.shift[..., None] + error.mean_root @ shocks, error.loading_root @ shocks)


def parameter_moves(
    fitted: Fitted, records: Records, wanted: np.ndarray, changes: Changes, noise: bool
) -> Tensor:
    """[M, S, p] how each draw's own parameters move it at the `wanted` visits, to first order.

    A subject's visits take back as much of the `_added_curves` as they determine.
    """
    curves, solver, _ = _added_curves(fitted, records, changes)
    return unexplained(solver, curves, wanted, noise).mT


def tilts_and_moves(
    fitted: Fitted, records: Records, wanted: np.ndarray, changes: Changes, noise: bool
) -> tuple[Tensor, Tensor]:
    """Under a mixture of scores: the `Records.tilt`, and the `parameter_moves` of what is left.

    A cohort's mean is uncertain because the shares of its branches are, far more than their places.
    A tilt moves the mean as a shift would, and leaves the branches where they are.
    """
    (curves, solver, space), visits = _added_curves(fitted, records, changes), records.visits
    links = SubjectFlowLaw(fitted.subject_model).links(visits.label, space)
    rest = (space.variances() - links.square().sum(-1)).clamp(min=1e-9)
    weighted = (
        (links * (visits.tensor(wanted | records.measured)[..., None] / rest)[..., None])
        .flatten(1, 2)
        .mT
    )
    precision = weighted @ links.flatten(1, 2) + torch.eye(links.shape[-1], device=links.device)
    tilts = torch.linalg.solve_ex(precision, weighted @ curves.flatten(1, 2)).result
    return tilts, unexplained(solver, curves - links @ tilts[:, None], wanted, noise).mT


def _added_curves(
    fitted: Fitted, records: Records, changes: Changes
) -> tuple[Tensor, Solver, StateSpace]:
    """[n, J, p, S] what changes of the mean and the loadings add to the subjects' curves."""
    model, visits, (coefficients, loadings) = fitted.subject_model, records.visits, changes
    error, (mean, space) = model.parameter_error, GaussianLaw(model).before_flow(visits)
    basis = model.process.kernel.basis(visits.context.times)
    curve = torch.tensordot(error.orders.design(model.process, visits.context), coefficients, 1)
    residuals, links = (records.values - mean).mT, model.score_links(space, visits.label)
    solver = records.solver(space)
    weights = solver.weights(residuals)[..., 0]
    basis = basis[:, : len(loadings)].unflatten(0, visits.shape)
    scores = torch.einsum("njak,nja->nk", links, weights)
    along = torch.einsum("nk,maks->nmas", scores, loadings).flatten(2)
    pulls = torch.einsum("nma,maks->nks", basis.mT @ weights, loadings)
    curves = (
        curve.reshape(*visits.shape, -1)
        .baddbmm_(basis, along)
        .view(len(links), -1, pulls.shape[-1])
    )
    return curves.baddbmm_(links.flatten(1, 2), pulls).view(*links.shape[:3], -1), solver, space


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
    curves = model.score_links(space, visits.label), basis.flatten(2).unflatten(0, visits.shape)
    links, units = unexplained(
        records.solver(space), torch.cat(curves, -1), wanted, True
    ).tensor_split([scores], -1)
    return 2 * (units[..., None] * links[:, :, None]).flatten(2) @ loadings.flatten(0, 2)
