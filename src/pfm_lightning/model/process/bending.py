"""Priors for how a curve bends between its knots, as integrated Wiener processes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

KNOTS = 48
_EVEN_KNOTS = 16
# Curves may bend as if on the logarithm of the time since one of these, before the start.
_ORIGINS = (0.3, 0.1, 0.02)


def place_knots(times: Tensor) -> Tensor:
    """The distinct `times` if they are few; else some at their quantiles and some evenly spread."""
    distinct = torch.cat([times, times.new_tensor([0.0, 1.0])]).unique()
    if len(distinct) <= KNOTS:
        return distinct
    even = torch.linspace(0, 1, _EVEN_KNOTS, dtype=times.dtype)
    # The visit on each side of an even step, so that the edges of a gap are knots.
    after = torch.searchsorted(distinct, even).clamp(1, len(distinct) - 1)
    wide = distinct[after] - distinct[after - 1] > even[1] / 2
    chosen = torch.cat([after, after[wide] - 1, after.new_zeros(1)]).unique()
    ranks = torch.linspace(0, len(distinct) - 1, KNOTS - len(chosen)).round().long()
    return distinct[torch.cat([chosen, ranks]).unique()]


class Bending(NamedTuple):
    """How curves bend: their second derivative is white noise or, if `smooth`, a Wiener process.

    `suppleness` [K − 1] scales its variance between each two `knots`. `log_prior` is its weight
    among the other `bendings`.
    """

    knots: Tensor
    suppleness: Tensor
    smooth: bool
    log_prior: float

    @property
    def roughness(self) -> Tensor:
        """[K − 1] the intensity of the white noise, or of what the knots miss of the process."""
        return self.suppleness * (self.knots.diff() ** 2 / 40 if self.smooth else 1)

    def shocks(self) -> Tensor:
        """[2, K, ·] the values and slopes at the knots that each independent shock causes."""
        knots, widths = self.knots, self.knots.diff()
        after = (knots[:, None] >= knots[1:]).to(knots)
        # What a unit of second derivative does over one interval, if it is level or if it falls.
        level = torch.stack([after * (knots[:, None] - knots[1:] + widths / 2), after]) * widths
        falling = torch.stack([after * widths**2 / 12, 0 * after])
        size = (self.roughness / widths).sqrt()
        white = torch.cat([level * size, falling * size * 12**0.5], dim=2)
        if not self.smooth:
            return white
        level, falling = level * self.suppleness.sqrt(), falling * self.suppleness.sqrt()
        later = level.flip(2).cumsum(2).flip(2)
        steps = (later - level / 2 - falling) * widths.sqrt()
        return torch.cat([later[..., :1], steps, white], dim=2)

    def design(self, times: Tensor) -> Tensor:
        """[N, ·] what each shock adds at `times`."""
        return hermite(self.knots, self.shocks(), times)

    def between(self, times: Tensor) -> Tensor:
        """[N] the variance at `times` that is left when all shocks are known."""
        interval, width, along = locate(self.knots, times)
        return self.roughness[interval] * (width * along * (1 - along)) ** 3 / 3


def bendings(knots: Tensor) -> list[Bending]:
    """Those to choose from. Curves bend evenly (first), early, late, or where visits are close."""
    middles, widths = (knots[1:] + knots[:-1]) / 2, knots.diff()
    leaning = [side + origin for side in (middles, 1 - middles) for origin in _ORIGINS]
    paces = [torch.ones_like(widths), *leaning, widths + _ORIGINS[-1]]
    # Even bending gives the usual splines, and counts for as much as all the others together.
    log_priors = [math.log(len(paces) - 1), *[0.0] * (len(paces) - 1)]
    return [
        Bending(knots, weights / (weights * widths).sum(), smooth, log_prior)
        for pace, log_prior in zip(paces, log_priors, strict=True)
        for smooth, weights in ((False, pace**-3), (True, pace**-4))
    ]


def locate(knots: Tensor, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each time's interval between `knots`, its width, and how far along it the time is."""
    times = times.clamp(0, 1).contiguous()
    interval = (torch.searchsorted(knots, times) - 1).clamp(min=0)
    width = knots[interval + 1] - knots[interval]
    return interval, width, (times - knots[interval]) / width


def hermite(knots: Tensor, ends: Tensor, times: Tensor) -> Tensor:
    """[N, M] the cubics whose values and slopes at the knots are `ends` [2, K, M]."""
    interval, width, along = locate(knots, times)
    rising, lean, count = along**2 * (3 - 2 * along), width * along * (1 - along), ends.shape[1]
    weights = torch.stack([1 - rising, rising, lean * (1 - along), -lean * along], dim=1)
    rows = interval[:, None] + torch.tensor([0, 1, count, count + 1], device=times.device)
    if weights.requires_grad:
        # In torch 2.5, the quicker way has no gradient in the weights alone.
        return (weights[:, None] @ ends.flatten(0, 1)[rows])[:, 0]
    return embedding_bag(rows, ends.flatten(0, 1), mode="sum", per_sample_weights=weights)


def subdivided(knots: Tensor, steps: int) -> Tensor:
    """[(K − 1)·steps + 1] the knots, with even steps between each two."""
    shares = torch.arange(steps).to(knots) / steps
    return torch.cat([(knots[:-1, None] + knots.diff()[:, None] * shares).flatten(), knots[-1:]])
