"""What makes completions proper imputations: each draw has parameters of its own."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Purpose, Records
from pfm_lightning.model.process.onward import going_on
from pfm_lightning.model.process.solver import unexplained
from pfm_lightning.model.subject_model import SubjectModel
from pfm_lightning.tasks.fitted import Fitted


class Changes(NamedTuple):
    """What each of S draws adds to the parameters, for all subjects alike."""

    coefficients: Tensor  # [M, p, S]
    loadings: Tensor  # [orders, p, k, S]


def unshrunk(fitted: Fitted) -> Changes:
    """The one at the centre of the draws."""
    error = fitted.subject_model.parameter_error
    return Changes(error.shift[..., None], 0 * error.loading_root[..., :1])


def parameter_changes(fitted: Fitted, draws: int, seed: int) -> Changes | None:
    """None if the parameters' error is not known."""
    if (error := fitted.parameter_error) is None:
        return None
    generator = np.random.default_rng([seed, Purpose.PARAMETERS])
    shocks = fitted.tensor(generator.standard_normal((draws, error.mean_root.shape[-1])).T)
    return Changes(error.shift[..., None] + error.mean_root @ shocks, error.loading_root @ shocks)


def added_curves(model: SubjectModel, records: Records, changes: Changes) -> Tensor:
    """[n, J, p, S] what `changes` of the mean and the loadings add to the subjects' curves."""
    visits, (coefficients, loadings) = records.visits, changes
    mean, space = GaussianLaw(model).before_flow(visits)
    design = model.parameter_error.orders.design(model.process, visits.context)
    basis = going_on(model.basis, visits.context)[:, : len(loadings)].unflatten(0, visits.shape)
    links = model.score_links(space, visits.label)
    weights = records.solver(space).weights((records.values - mean).mT)[..., 0]
    scores = torch.einsum("njak,nja->nk", links, weights)
    along = torch.einsum("nk,maks->nmas", scores, loadings).flatten(2)
    pulls = torch.einsum("nma,maks->nks", basis.mT @ weights, loadings)
    curves = torch.tensordot(design, coefficients, 1).reshape(*visits.shape, -1)
    curves = curves.baddbmm_(basis, along).view(len(links), -1, pulls.shape[-1])
    return curves.baddbmm_(links.flatten(1, 2), pulls).view(*links.shape[:3], -1)


def variance_moves(
    model: SubjectModel, records: Records, wanted: np.ndarray, loadings: Tensor
) -> Tensor:
    """[M, S, p] how changes of the `loadings` move the variance that the records leave."""
    visits, (orders, features, scores, _) = records.visits, loadings.shape
    space, identity = GaussianLaw(model).before_flow(visits)[1], torch.eye(features).to(loadings)
    basis = going_on(model.basis, visits.context)[:, None, :orders, None] * identity[:, None]
    curves = model.score_links(space, visits.label), basis.flatten(2).unflatten(0, visits.shape)
    left = unexplained(records.solver(space), torch.cat(curves, -1), wanted, True)
    links, units = left.tensor_split([scores], -1)
    return 2 * ((units[..., None] * links[:, :, None]).flatten(2) @ loadings.flatten(0, 2)).mT
