"""A monotone map for each feature that holds every Box-Cox transformation exactly."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from pfm_lightning.model.observation.free_cells import FreeCells
from pfm_lightning.model.observation.tails import Tails
from pfm_lightning.model.observation.warp import SHAPE, CellWarp, Warp
from pfm_lightning.model.priors import Block, Prior

KNOTS = 10
ORDERS = 6
_QUANTILES = 64
# How far beyond the data the power still holds, on the unbounded scale: a factor of e² for a log.
_REACH = 2.0
_TAIL_SLOPE = 0.5
_WEAK = Prior(1.0, fall=0, fixed=True)


def _ratio(function: str, values: Tensor) -> Tensor:
    """expm1(x)/x or log1p(x)/x, smooth through zero."""
    small = values.abs() < 1e-6
    safe = torch.where(small, 0.5, values)
    near_zero = 1 + values / (2 if function == "expm1" else -2)
    return torch.where(small, near_zero, getattr(torch, function)(safe) / safe)


class PowerWarp(Warp):
    """s is a feature on the real line, such as the logarithm of a positive one. log g′ is linear
    between knots and stops falling beyond them, so g is a bijection with a closed-form inverse.
    At the knots it is `power` times the log-slope of the way back to the user's units, which is the
    Box-Cox family, plus a smooth `shape`. On top of that, some `cells` have widths of their own.
    """

    tilts: Tensor
    cosines: Tensor
    quantiles: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        like = torch.zeros((), dtype=torch.float64)
        self.power = nn.Parameter(like.new_zeros(features, 1, 1))
        self.shape = nn.Parameter(like.new_zeros(features, ORDERS, 1))
        self.cells, self.tails = FreeCells(features), Tails()
        self.register_buffer("knots", like.new_zeros(features, KNOTS + 2))
        self.register_buffer("tilts", like.new_zeros(features, KNOTS + 2))
        self.register_buffer("cosines", like.new_zeros(features, ORDERS, KNOTS))
        self.register_buffer("quantiles", like.new_zeros(_QUANTILES, features))

    def place_knots(self, values: Tensor) -> None:
        """Place the knots and fix the standardisation on `values` [N, p], NaN where empty."""
        levels = (torch.arange(_QUANTILES).to(values) + 0.5) / _QUANTILES
        even = torch.linspace(0, 1, KNOTS).to(values)
        quantiles = values.nanquantile(0.005 + 0.99 * even, dim=0).T
        span = quantiles[:, -1:] - quantiles[:, :1]
        span = torch.where(span > 0, span, 1.0)
        # Halfway between quantiles and even steps: where the data are, yet never tied.
        inner = (quantiles + quantiles[:, :1] + span * even) / 2
        self.knots.copy_(torch.cat([inner[:, :1] - _REACH, inner, inner[:, -1:] + _REACH], dim=1))
        spread = 1e-6 * span.T * levels[:, None]
        typical = values.nanquantile(levels, dim=0)
        # Where all but a few values are the same, as those of a rare yes, the few set the scale.
        extremes = values.nanquantile(even[[0, -1]], dim=0)
        typical[[0, -1]] = torch.where(typical[0] == typical[-1], extremes, typical[[0, -1]])
        self.quantiles.copy_(typical + spread)

    def set_tilts(self, log_slopes: Tensor) -> None:
        """Take [p, KNOTS + 2] the log-slopes at the knots of the way back to the user's units."""
        self.tilts.copy_(log_slopes - log_slopes[:, 1:-1].mean(1, keepdim=True))
        steps, inner = torch.arange(KNOTS).to(log_slopes), self.tilts[:, None, 1:-1]
        cosines = math.sqrt(2) * torch.cos(
            math.pi * steps[1 : ORDERS + 1, None] * (steps + 0.5) / KNOTS
        )
        # The shape is left only what the power cannot do, so that the two do not trade off.
        along = (cosines * inner).sum(-1, keepdim=True) / inner.square().sum(
            -1, keepdim=True
        ).clamp(min=1e-12)
        self.cosines.copy_(cosines - along * inner)

    def place_cells(self, ends: Sequence[Tensor], values: Tensor) -> None:
        """Free each feature's cells `ends` [k, 2], given the `values` of `place_knots`."""
        bent = self._smooth(self.quantiles, self._features, self._tables())[0]
        for feature, (bounds, cells) in enumerate(zip(ends, values.T, strict=True)):
            if len(bounds):
                quantiles = self.quantiles[:, feature], bent[:, feature]
                self.cells.place(feature, bounds, cells[~cells.isnan()], *quantiles)

    def place_tails(self, edges: Tensor) -> None:
        """Beyond `edges` [2, p], keep to a share of the slope that a straight warp would have."""
        self.tails.edges = edges[:0]
        self.tails.heights = self(edges)[0]
        self.tails.edges, self.tails.slopes = edges, _TAIL_SLOPE / self.quantiles.std(0)

    def blocks(self) -> list[Block]:
        blocks = [Block("power", self.power, _WEAK), Block("shape", self.shape, SHAPE)]
        return blocks + [Block("log_widths", self.cells.log_widths, _WEAK)] * self.cells.used

    def _tables(self) -> tuple[Tensor, Tensor, Tensor]:
        """g and log g′ at the knots, and the slope of log g′ after each, before standardising."""
        power, tilts = self.power[:, 0], self.tilts
        inner = power * tilts[:, 1:-1] + (self.shape.mT @ self.cosines)[:, 0]
        # A negative power beyond the data would flatten g there, and let draws diverge.
        outer = power.clamp(min=0) * (tilts[:, [0, -1]] - tilts[:, [1, -2]]) + inner[:, [0, -1]]
        logs, widths = torch.cat([outer[:, :1], inner, outer[:, 1:]], dim=1), self.knots.diff()
        rises = logs[:, :-1].exp() * widths * _ratio("expm1", logs.diff())
        heights = nn.functional.pad(rises.cumsum(1), (1, 0))
        # Further out g is linear in the user's units, so that no exponential blows a draw up.
        return (
            heights,
            logs,
            torch.cat([logs.diff(), tilts.diff()[:, -1:].clamp(min=0)], 1)
            / widths[:, [*range(KNOTS + 1), -1]],
        )

    def _piece(
        self, points: Tensor, features: Tensor, edges: Tensor, tables: tuple[Tensor, ...]
    ) -> list[Tensor]:
        """The knot, height, log-slope and bend of each point's piece."""
        passed = (points[..., None] >= edges[features]).sum(-1)
        place = (passed - 1).clamp(min=0) + edges.shape[1] * features
        rows = torch.stack([self.knots, *tables]).flatten(1).index_select(1, place.flatten())
        knot, height, log, bend = rows.view(4, *place.shape)
        return [knot, height, log, bend * (passed > 0)]

    def _smooth(
        self, values: Tensor, features: Tensor, tables: tuple[Tensor, ...]
    ) -> tuple[Tensor, Tensor]:
        knot, height, log, bend = self._piece(values, features, self.knots, tables)
        run = values - knot
        return height + log.exp() * run * _ratio("expm1", bend * run), log + bend * run

    def _bent_ends(self, tables: tuple[Tensor, ...]) -> Tensor:
        return self._smooth(self.cells.ends.mT, self._features, tables)[0].mT

    def _raw(self, tables: tuple[Tensor, ...]) -> tuple[CellWarp, Tensor, Tensor]:
        """g before it is standardised, and its centre and spread."""
        cells = self.cells.fixed(self._bent_ends(tables)) if self.cells.used else None

        def raw(values: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
            bent, log_slope = self._smooth(values, features, tables)
            return cells(values, features, bent) if cells else bent, log_slope

        typical = raw(self.quantiles, self._features)[0]
        return raw, typical.mean(0), typical.std(0, correction=0)

    def fixed(self) -> CellWarp:
        raw, *moments = self._raw(self._tables())

        def warp(values: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
            bent, log_slope = raw(values, features)
            centre, spread = torch.stack(moments).index_select(1, features)
            return self.tails(values, features, (bent - centre) / spread, log_slope - spread.log())

        return warp

    def inverse(self, warped: Tensor) -> Tensor:
        tables = self._tables()
        centre, spread = self._raw(tables)[1:]
        raw = centre + spread * warped
        raw = self.cells.inverse(raw, self._bent_ends(tables)) if self.cells.used else raw
        knot, height, log, bend = self._piece(raw, self._features, tables[0], tables)
        straight = (raw - height) / log.exp()
        return self.tails.inverse(warped, knot + straight * _ratio("log1p", bend * straight))
