"""A flow for each of a subject's leading scores, which are taken as independent."""

import functools
import math

import numpy as np
import torch
from torch import Tensor, nn

from pfm_lightning.model.process.scores import NODES
from pfm_lightning.model.shape import tabulated
from pfm_lightning.model.shape.mixture import Components
from pfm_lightning.model.shape.tabulated import COMPONENTS, Posterior

# Of one evenly spread sequence: those that an integral takes, and a rough one.
POINTS, FEW_POINTS = slice(0, 256), slice(0, 32)


def shared_points(terms: int, fewest: int) -> list[slice]:
    """Points for each of the `terms` of a sum of like integrals. Evenness needs powers of two."""
    each = max(POINTS.stop >> (terms - 1).bit_length(), fewest)
    return [slice(each * term, each * (term + 1)) for term in range(terms)]


@functools.cache
def even_normals(count: int, points: int) -> np.ndarray:
    """[1, 2, k, points] fixed, evenly spread normals for `weighted_draws`."""
    sobol = torch.quasirandom.SobolEngine(2 * count, scramble=True, seed=0)
    normals = torch.special.ndtri(sobol.draw(points, dtype=torch.float64))
    return normals.T.reshape(count, 2, points).transpose(0, 1)[None].numpy()


class ScoreFlow(nn.Module):
    """Which functionals of the curve the k scores are, and each one's flow as a table.

    Attributes:
        nodes: [NODES] the times at which the curve is weighed.
        weights: [NODES, p, k].
        rotation: [k, k] from the principal components to scores that are nearer independence.
        tables: [copies, k, 2, C], for all classes together or for each.
        flowing: The scores whose flow is used; the others stay Gaussian.
    """

    nodes: Tensor
    weights: Tensor
    rotation: Tensor
    tables: Tensor

    def __init__(self, features: int, scores: int, copies: int) -> None:
        super().__init__()
        like = torch.zeros((), dtype=torch.float64)
        self.flowing: list[int] = []
        self.register_buffer("nodes", like.new_zeros(NODES))
        self.register_buffer("weights", like.new_zeros(NODES, features, scores))
        self.register_buffer("rotation", torch.eye(scores, dtype=like.dtype))
        self.register_buffer("tables", like.new_zeros(copies, scores, 2, COMPONENTS))

    def log_gain(self, posterior: Posterior, inputs: Tensor, copy: int, points: slice) -> Tensor:
        normals = even_normals(len(self.rotation), points.stop)[..., points]
        noise = torch.tensor(normals, device=inputs.device)
        return tabulated.log_gain(posterior, self.tables[copy], self.flowing, noise)

    def moved(self, gaussian: Tensor, inputs: Tensor, copy: int, normals: Tensor) -> Tensor:
        return gaussian + tabulated.flow_moves(gaussian, self.tables[copy], self.flowing)

    def draws_given(
        self,
        posterior: Posterior,
        inputs: Tensor,
        copy: int,
        normals: Tensor,
        draws: int,
        tilt: Tensor | None = None,
    ) -> Tensor:
        found = tabulated.weighted_draws(posterior, self.tables[copy], self.flowing, normals[:, :2])
        return tabulated.resample(*found, draws, normals[:, 3, 0, 0]).mT

    def given(self, posterior: Posterior, inputs: Tensor, copy: int) -> Components:
        count = len(self.rotation)
        noise = torch.tensor(even_normals(count, POINTS.stop), device=inputs.device)
        draws, logs = tabulated.weighted_draws(posterior, self.tables[copy], self.flowing, noise)
        points = draws.new_zeros(POINTS.stop, count, count)
        return Components(logs.T - math.log(POINTS.stop), draws.permute(1, 2, 0), points)

    def components(self, inputs: Tensor, copy: int, count: int) -> Components:
        tables, scores = self.tables[copy], len(self.rotation)
        normals = torch.tensor(
            even_normals(scores, count * len(inputs))[0, 0], device=tables.device
        )
        edges = tabulated.log_shares(tables).exp().cumsum(0)
        chosen = torch.searchsorted(edges, torch.special.ndtr(normals).contiguous()).clamp(
            max=COMPONENTS - 1
        )
        means, variances = tables.take_along_dim(chosen[:, None], dim=2).unbind(1)
        plain = [score for score in range(scores) if score not in self.flowing]
        means[plain], variances[plain] = 0, 1
        means, variances = (
            part.view(scores, len(inputs), count).permute(2, 0, 1) for part in (means, variances)
        )
        logs = means.new_full((count, len(inputs)), -math.log(count))
        return Components(logs, means, variances.mT.diag_embed().permute(0, 2, 3, 1))

    def get_extra_state(self) -> Tensor:
        return torch.tensor([score in self.flowing for score in range(self.weights.shape[-1])])

    def set_extra_state(self, state: Tensor) -> None:
        self.flowing = state[: self.weights.shape[-1]].nonzero().flatten().tolist()
