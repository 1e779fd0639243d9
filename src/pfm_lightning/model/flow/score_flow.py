"""The parameters of a flow that moves whole subjects."""

import torch
from torch import Tensor, nn

from pfm_lightning.model.flow.tabulated import COMPONENTS
from pfm_lightning.model.process.scores import NODES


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

    def get_extra_state(self) -> Tensor:
        return torch.tensor([score in self.flowing for score in range(self.weights.shape[-1])])

    def set_extra_state(self, state: Tensor) -> None:
        self.flowing = state[: self.weights.shape[-1]].nonzero().flatten().tolist()
