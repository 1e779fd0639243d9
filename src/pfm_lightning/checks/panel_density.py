"""The model's own probability of each bin of one feature or two, at one time."""

import math

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.checks.population import single_visits
from pfm_lightning.model.laws.interface import Records, Visits
from pfm_lightning.model.laws.subject import SubjectLaw
from pfm_lightning.model.subject_model import SubjectModel
from pfm_lightning.tasks.fitted import Fitted

_LATENT = np.sinh(np.linspace(-3.5, 3.5, 2001))
_COMPONENTS, _AT_ONCE = 8192, 64


def has_density(fitted: Fitted, features: list[int]) -> bool:
    """A flow of single visits has no closed form for some features alone, or over covariates."""
    whole = len(features) == len(fitted.schema.features) and not fitted.schema.covariates
    return isinstance(fitted.model, SubjectModel) or whole


@torch.no_grad()
def bin_masses(
    fitted: Fitted, time: float, label: int, features: list[int], edges: list[Floats]
) -> Floats:
    """[bins, ...] for class `label`, with each of the `features`' `edges` in the user's units."""
    latent = fitted.tensor(_LATENT)[:, None].expand(-1, len(fitted.schema.features))
    values = fitted.observation.decode(latent, measured=False)
    ends = [
        fitted.tensor(np.interp(cuts, values[:, a], _LATENT))
        for a, cuts in zip(features, edges, strict=True)
    ]
    grid = torch.stack(
        torch.meshgrid(*((axis[1:] + axis[:-1]) / 2 for axis in ends), indexing="ij"), -1
    )
    volumes = math.prod(torch.meshgrid(*(axis.diff() for axis in ends), indexing="ij"))
    visits, points = (
        single_visits(fitted, np.array([time]), label, 1)[0].visits,
        grid.flatten(0, -2),
    )
    if isinstance(law := fitted.law, SubjectLaw):
        density = torch.zeros_like(points[:, 0])
        for logs, means, covariances in law.components(visits, features, _COMPONENTS):
            parts = logs.flatten(), means.flatten(0, 1), covariances.flatten(0, 1)
            density += _summed(*parts, points) / visits.shape[0]
    else:
        each = Visits(
            visits.context.take(points.new_zeros(len(points)).long()), label, (len(points), 1)
        )
        whole = points[:, None, None, np.argsort(features).tolist()]
        records = Records(each, whole, np.ones((len(points), 1, len(features)), dtype=bool))
        density = fitted.law.at_one_time.score(records, 1).exp()
    return np.asarray((density.view(grid.shape[:-1]) * volumes).cpu().numpy())


def _summed(logs: Tensor, means: Tensor, covariances: Tensor, points: Tensor) -> Tensor:
    """[N] a Gaussian mixture's density. Each exponent is linear in the `points`' products."""
    precisions = torch.linalg.inv(covariances)
    pulls = (precisions @ means[..., None])[..., 0]
    constants = logs - ((pulls * means).sum(1) + torch.logdet(2 * math.pi * covariances)) / 2
    terms = torch.cat([constants[:, None], pulls, -precisions.flatten(1) / 2], dim=1).float()
    products = (points[:, :, None] * points[:, None]).flatten(1)
    powers = torch.cat([torch.ones_like(points[:, :1]), points, products], dim=1).T.float()
    return torch.stack(
        [(chunk @ powers).clamp_(min=-60).exp_().sum(0) for chunk in terms.split(_AT_ONCE)]
    ).sum(0)
