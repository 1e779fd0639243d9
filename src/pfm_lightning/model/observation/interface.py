"""What the tasks need to know about the way from a law's values to a table's cells."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.model.laws.interface import Records, Visits


class Observation(Protocol):
    """Cells are [..., p] in the user's units, and NaN where empty."""

    def ends(self, cells: Floats) -> tuple[Floats, Floats]:
        """The lower and the upper end of what each cell stands for; equal if it is exact."""

    def sampled(self, cells: Floats) -> np.ndarray:
        """Where `observe` needs `uniform` to differ between the versions of a record."""

    def observe(
        self, visits: Visits, cells: Floats, sides: np.ndarray, uniform: Floats | float
    ) -> tuple[Records, Callable[[], Tensor]]:
        """The records of `cells` [n, J, p], in the S versions of `uniform` [n or 1, J, S, p].

        `sides` is -1 or 1 where a cell is a limit that the truth lies below or above. With the
        records comes a function for log-weights [n, S]: the mean of the law's density times the
        weight is the cells' density, or their probability where they are intervals.
        """

    def beyond_limits(
        self, visits: Visits, cells: Floats, sides: np.ndarray, wanted: np.ndarray, drawn: Tensor
    ) -> Tensor:
        """`drawn` [M, S, p] at the visits `wanted` [n, J], with censored cells past the limit."""

    def encode(self, cells: Floats, uniform: Floats | float) -> tuple[Tensor, Tensor]:
        """Values [..., p] at place `uniform` between each cell's ends, and log-weights [...]."""

    def decode(self, values: Tensor, measured: bool = True) -> Floats:
        """The cells that `values` lead to. Unless `measured`, nothing is rounded."""


def intervals(observation: Observation, cells: Floats) -> np.ndarray:
    """Where `cells` stand for more than one value."""
    lower, upper = observation.ends(cells)
    return lower < upper
