"""Cells as warped values, with whole numbers and masses on a bound spread over an interval."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.domains import Domain
from pfm_lightning.errors import InputError
from pfm_lightning.model.laws.interface import Records, Visits
from pfm_lightning.model.observation.interface import intervals
from pfm_lightning.model.observation.warp import Warp


def side_by_side(pairs: Iterable[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Pairs of arrays, one for each feature, as two arrays with the features last."""
    first, second = (np.stack(part, axis=-1) for part in zip(*pairs, strict=True))
    return first, second


def refuse_limits(sides: np.ndarray) -> None:
    """A flow of single visits needs a value in every cell, and a limit gives none."""
    if sides.any():
        raise InputError(
            "The table has censored values, such as <50, which a model of format 1 or one whose "
            "flow moves single visits cannot read. Fit with the default preset, kernel.loss and "
            "gaussian.start."
        )


@dataclass(frozen=True)
class Dequantised:
    """The `Observation` that maps each feature's domain to the real line, and then warps it."""

    domains: Sequence[Domain]
    warp: Warp

    def ends(self, cells: Floats) -> tuple[Floats, Floats]:
        return side_by_side(domain.ends(cells[..., a]) for a, domain in enumerate(self.domains))

    def sampled(self, cells: Floats) -> np.ndarray:
        return intervals(self, cells)

    def observe(
        self, visits: Visits, cells: Floats, sides: np.ndarray, uniform: Floats | float
    ) -> tuple[Records, Callable[[], Tensor]]:
        refuse_limits(sides)
        values, log_weights = self.encode(cells[:, :, None], uniform)
        return Records(visits, values, ~np.isnan(cells)), lambda: log_weights.sum(1)

    def beyond_limits(
        self, visits: Visits, cells: Floats, sides: np.ndarray, wanted: np.ndarray, drawn: Tensor
    ) -> Tensor:
        refuse_limits(sides)
        return drawn

    def unbound(self, cells: Floats, uniform: Floats | float) -> tuple[Floats, Floats]:
        """The cells on the real line, before the warp, and the log-Jacobians."""
        cells, uniform = np.broadcast_arrays(cells, uniform)
        domains = enumerate(self.domains)
        return side_by_side(domain.encode(cells[..., a], uniform[..., a]) for a, domain in domains)

    def encode(self, cells: Floats, uniform: Floats | float) -> tuple[Tensor, Tensor]:
        device = self.warp.knots.device
        unbounded, log_jacobian = (
            torch.tensor(part, device=device) for part in self.unbound(cells, uniform)
        )
        warped, log_slope = self.warp(unbounded.nan_to_num())
        return warped, torch.where(unbounded.isnan(), 0, log_jacobian + log_slope).sum(-1)

    def decode(self, values: Tensor, measured: bool = True) -> Floats:
        unbounded, domains = self.warp.inverse(values).cpu().numpy(), enumerate(self.domains)
        return np.stack([domain.decode(unbounded[..., a], measured) for a, domain in domains], -1)
