"""Flow matching with minibatch optimal transport, which straightens the flow's paths."""

from typing import Any

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from pfm_lightning import FlowMatchingModule


class OptimalTransportFlow(FlowMatchingModule):
    """Each visit gets the noise that an optimal plan sends to it.

    The noise has to stay standard normal at every time. A plan across all times would send the high
    noise to the times of high values, so each `block` of neighbouring visits has a plan of its own.
    """

    def __init__(self, *arguments: Any, block: int = 25, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.block = block
        self.hparams["block"] = block

    def couple(self, noise: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        paired = []
        for starts, ends in zip(noise.split(self.block), values.split(self.block), strict=True):
            costs = (ends[:, None] - starts).square().sum(2)
            paired.append(starts[linear_sum_assignment(costs.cpu().numpy())[1]])
        return torch.cat(paired), values
