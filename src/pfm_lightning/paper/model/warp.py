"""The warp of a flow that has no Gaussian start, and of format 1."""

import math

import torch
from torch import Tensor, nn

from pfm_lightning.model.observation.warp import SHAPE, CellWarp, Warp
from pfm_lightning.model.priors import Block

KNOTS = 10
ORDERS = 6


class QuadraticWarp(Warp):
    """The slope g′ is linear between knots and constant beyond them.

    So g is a bijection of the real line with a closed-form inverse, and no draw is blown up by it.
    With `shape` at zero it is plain standardisation.
    """

    ramp_mean: Tensor
    ramp_covariance: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        like = torch.zeros((), dtype=torch.float64)
        self.shape = nn.Parameter(like.new_zeros(features, ORDERS, 1))
        self.register_buffer("knots", like.new_zeros(features, KNOTS))
        self.register_buffer("ramp_mean", like.new_zeros(features, KNOTS))
        self.register_buffer("ramp_covariance", like.new_zeros(features, KNOTS, KNOTS))

    def adapt(self, values: Tensor) -> None:
        """Place the knots and fix the standardisation on `values` [N, p], NaN where empty."""
        even = torch.linspace(0, 1, KNOTS, dtype=values.dtype, device=values.device)
        quantiles = values.nanquantile(0.005 + 0.99 * even, dim=0).T
        span = quantiles[:, -1:] - quantiles[:, :1]
        span = torch.where(span > 0, span, 1.0)
        # Halfway between quantiles and even steps: where the data are, yet never tied.
        self.knots.copy_((quantiles + quantiles[:, :1] + span * even) / 2)
        seen = ~values.isnan()[..., None]
        ramps = self._ramps(values.nan_to_num())
        self.ramp_mean.copy_((ramps * seen).sum(0) / seen.sum(0))
        centred = (ramps - self.ramp_mean) * seen
        covariance = torch.einsum("nak,nal->akl", centred, centred) / seen.sum(0)[..., None]
        floor = 1e-12 * span[..., None] ** 2 * torch.eye(KNOTS, device=values.device)
        self.ramp_covariance.copy_(covariance + floor)

    def blocks(self) -> list[Block]:
        return [Block("shape", self.shape, SHAPE)]

    def _ramps(self, values: Tensor) -> Tensor:
        """The integrals of the knots' hat functions at `values` [..., p]."""
        widths = self.knots.diff()
        progress = ((values[..., None] - self.knots[:, :-1]) / widths).clamp(0, 1)
        rising = widths * progress**2 / 2
        below = (values - self.knots[:, 0]).clamp(max=0)[..., None]
        above = (values - self.knots[:, -1]).clamp(min=0)[..., None]
        return torch.cat([below, rising], -1) + torch.cat([widths * progress - rising, above], -1)

    def _tables(self) -> tuple[Tensor, ...]:
        """[p, ·] each quadratic piece's start, height, slope and bend."""
        steps = torch.arange(KNOTS, dtype=self.knots.dtype, device=self.knots.device)
        cosines = torch.cos(math.pi * steps[1 : ORDERS + 1, None] * (steps + 0.5) / KNOTS)
        raw = (self.shape[..., 0] @ (math.sqrt(2) * cosines)).exp()
        slopes = raw / (raw[:, None] @ self.ramp_covariance @ raw[..., None])[:, 0].sqrt()
        heights = (self._ramps(self.knots.T) * slopes).sum(-1) - (self.ramp_mean * slopes).sum(-1)
        return self.knots, heights.T, slopes, slopes.diff() / self.knots.diff()

    def fixed(self) -> CellWarp:
        tables = self._tables()

        def warp(values: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
            start, height, slope, bend, inside = _piece(values, features, tables[0], tables)
            run = inside - start
            reached = slope + bend * run
            return height + run * (slope + reached) / 2 + (values - inside) * reached, reached.log()

        return warp

    def inverse(self, warped: Tensor) -> Tensor:
        tables = self._tables()
        start, height, slope, bend, inside = _piece(warped, self._features, tables[1], tables)
        rise = inside - height
        reached = (slope**2 + 2 * bend * rise).sqrt()
        # This form of the quadratic's root stays exact as the bend vanishes.
        return start + 2 * rise / (slope + reached) + (warped - inside) / reached


def _piece(
    points: Tensor, features: Tensor, edges: Tensor, tables: tuple[Tensor, ...]
) -> tuple[Tensor, ...]:
    """The `tables` at each point's piece between `edges`, and its nearest point on that."""
    edges = edges[features]
    piece = (points[..., None] >= edges[:, 1:-1]).sum(-1)
    return (*(table[features, piece] for table in tables), points.clamp(edges[:, 0], edges[:, -1]))
