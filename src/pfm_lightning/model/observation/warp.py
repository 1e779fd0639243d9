"""What any monotone map from the features to a law's scale can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from pfm_lightning.model.priors import PRUNED, Block, Prior

# From values [..., C] and their features [C] to g and log g′.
CellWarp = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

# A smooth shape is held straight until the data clearly call for one. Then it follows the records,
# and the rest of the fit comes to lean on it.
SHAPE = Prior(PRUNED, stays=True, caution=(6.0,))


class Warp(nn.Module, ABC):
    """x = g(s), feature by feature, with mean 0 and variance 1 over the training cells."""

    knots: Tensor

    @abstractmethod
    def blocks(self) -> list[Block]:
        """The parameters that have an effect, each as [p, ·, 1]."""

    @abstractmethod
    def fixed(self) -> CellWarp:
        """The warp as its parameters now stand, for cells of any features."""

    @abstractmethod
    def inverse(self, warped: Tensor) -> Tensor:
        """g⁻¹(x) for `warped` [..., p]."""

    @property
    def _features(self) -> Tensor:
        return torch.arange(len(self.knots), device=self.knots.device)

    def forward(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """g(s) and log g′(s) for `values` [..., p]."""
        return self.fixed()(values, self._features)
