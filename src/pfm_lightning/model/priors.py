"""Parameters with their priors. Each is [curves, orders, entries], and starts at zero."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

# Variances: of a coefficient that is pruned, and of one that is all but free, since features and
# covariates are standardised.
PRUNED, WIDE = 1e-10, 4.0


@dataclass(frozen=True)
class Prior:
    """Independent centred normals. The entries of one order of one curve share a variance.

    Attributes:
        variance: That of the first order, to start from.
        fall: The power of the order by which it falls.
        most: The largest that the evidence may make it.
        fixed: The evidence does not move it.
        stays: Once the evidence has raised a variance, it does not lower it again.
        wide: How many leading orders are never shrunk.
        caution: By order, with the last standing for all later ones. A coefficient counts as signal
            only where its square exceeds so many times its sampling variance.
        few_records: With so many records, the caution is doubled.
    """

    variance: float = 0.05
    fall: float = 4.0
    most: float = WIDE
    fixed: bool = False
    stays: bool = False
    wide: int = 0
    caution: tuple[float, ...] = (1.5,)
    few_records: int = 0

    def start(self, parameter: Tensor) -> Tensor:
        """[curves, orders] the variances before any evidence."""
        curves, orders, _ = parameter.shape
        order = torch.arange(1, orders + 1, dtype=parameter.dtype, device=parameter.device)
        falling = (self.variance / order**self.fall).clamp(min=PRUNED)
        return torch.where(order > self.wide, falling, WIDE).repeat(curves, 1)


# For the logarithm of a standard deviation. If nothing held it, a small group's noise could vanish
# while a wiggly factor passed through its visits, and the likelihood would have no maximum.
LOG_SPREAD = Prior(most=0.1)


class Block(NamedTuple):
    """A parameter as a fit sees it. Its `name` is unique in a model."""

    name: str
    parameter: nn.Parameter
    prior: Prior


def coefficients(curves: int, orders: int, entries: int) -> nn.Parameter:
    """A new parameter."""
    return nn.Parameter(torch.zeros(curves, orders, entries, dtype=torch.float64))
