"""A monotone map for each feature."""

import math

import torch
from torch import Tensor, nn

KNOTS = 10
ORDERS = 6


class Warp(nn.Module):
    """x = g(s), feature by feature, with mean 0 and variance 1 over the training cells.

    The slope g′ is linear between knots and constant beyond them, so g is a bijection of the
    real line with a closed-form inverse, and no draw is blown up by it. With `shape` at zero it
    is plain standardisation.
    """

    knots: Tensor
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
        ramps = self.ramps(values.nan_to_num())[0]
        self.ramp_mean.copy_((ramps * seen).sum(0) / seen.sum(0))
        centred = (ramps - self.ramp_mean) * seen
        covariance = torch.einsum("nak,nal->akl", centred, centred) / seen.sum(0)[..., None]
        floor = 1e-12 * span[..., None] ** 2 * torch.eye(KNOTS, device=values.device)
        self.ramp_covariance.copy_(covariance + floor)

    def ramps(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The integrals of the knots' hat functions at `values` [..., p], and the hats."""
        widths = self.knots.diff()
        progress = ((values[..., None] - self.knots[:, :-1]) / widths).clamp(0, 1)
        rising = widths * progress**2 / 2
        below = (values - self.knots[:, 0]).clamp(max=0)[..., None]
        above = (values - self.knots[:, -1]).clamp(min=0)[..., None]
        ramps = torch.cat([below, rising], -1) + torch.cat([widths * progress - rising, above], -1)
        passed = torch.cat([torch.ones_like(below), progress, torch.zeros_like(below)], -1)
        return ramps, -passed.diff()

    def cosines(self) -> Tensor:
        """[ORDERS, KNOTS]: the log-slopes at the knots are `shape` times these."""
        steps = torch.arange(KNOTS, dtype=self.knots.dtype, device=self.knots.device)
        return math.sqrt(2) * torch.cos(
            math.pi * steps[1 : ORDERS + 1, None] * (steps + 0.5) / KNOTS
        )

    def slopes(self) -> Tensor:
        """[p, KNOTS] g′ at the knots."""
        raw = (self.shape[..., 0] @ self.cosines()).exp()
        variance = (raw[:, None] @ self.ramp_covariance @ raw[..., None])[:, 0]
        return raw / variance.sqrt()

    def combine(self, ramps: Tensor, hats: Tensor) -> tuple[Tensor, Tensor]:
        """g and log g′ from the result of `ramps`, which does not depend on `shape`."""
        slopes = self.slopes()
        offset = (self.ramp_mean * slopes).sum(-1)
        return (ramps * slopes).sum(-1) - offset, (hats * slopes).sum(-1).log()

    def sensitivities(self, ramps: Tensor, hats: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives [N, p, ORDERS] of `combine`'s two results with respect to `shape`."""
        slopes, cosines = self.slopes(), self.cosines().T
        parts, local = (ramps - self.ramp_mean) * slopes, hats * slopes
        # What the standardisation takes back.
        stretch = (slopes * (self.ramp_covariance @ slopes[..., None])[..., 0]) @ cosines
        return (
            parts @ cosines - parts.sum(-1, keepdim=True) * stretch,
            local @ cosines / local.sum(-1, keepdim=True) - stretch,
        )

    def _pieces(self, points: Tensor, of_warped: bool) -> tuple[Tensor, ...]:
        """Each point's quadratic piece (start, height, slope, bend) and its nearest point on it."""
        slopes = self.slopes()
        heights = self.combine(*self.ramps(self.knots.T))[0].T
        edges = heights if of_warped else self.knots
        piece = (points[..., None] >= edges[:, 1:-1]).sum(-1)
        feature = torch.arange(len(slopes), device=slopes.device)
        tables = (self.knots, heights, slopes, slopes.diff() / self.knots.diff())
        inside = points.clamp(edges[:, 0], edges[:, -1])
        return (*(table[feature, piece] for table in tables), inside)

    def forward(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """g(s) and log g′(s) for `values` [..., p]."""
        start, height, slope, bend, inside = self._pieces(values, of_warped=False)
        run = inside - start
        reached = slope + bend * run
        return height + run * (slope + reached) / 2 + (values - inside) * reached, reached.log()

    def inverse(self, warped: Tensor) -> Tensor:
        """g⁻¹(x) for `warped` [..., p]."""
        start, height, slope, bend, inside = self._pieces(warped, of_warped=True)
        rise = inside - height
        reached = (slope**2 + 2 * bend * rise).sqrt()
        # This form of the quadratic's root stays exact as the bend vanishes.
        return start + 2 * rise / (slope + reached) + (warped - inside) / reached
