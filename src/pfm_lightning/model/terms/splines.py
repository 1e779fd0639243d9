"""Numeric covariates that act along a curve."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from pfm_lightning.model.terms.interface import Candidate, Source, SpareTerm

_RANKS = (0.02, 0.26, 0.5, 0.74, 0.98)
KNOTS = len(_RANKS)


def _pieces(values: Tensor, knots: Tensor) -> Tensor:
    """[..., KNOTS + 2] what a cubic spline of `values` [...] is a sum of."""
    values = values[..., None]
    gaps = (values - knots).abs()
    return torch.cat([gaps * gaps * gaps, torch.ones_like(values), values], dim=-1)


def bends(place: int, values: Tensor) -> Tensor:
    """Recipes for natural cubic splines of the input at `place`, from the smoothest on.

    Over `values` they are orthonormal, and orthogonal to a line. Past the knots they are straight.
    A recipe is the place, the knots, and the weights of the `_pieces`.
    """
    ranks = values.new_tensor(_RANKS)
    knots = values.quantile(ranks, interpolation="nearest").unique()
    if len(knots) < KNOTS:
        # Point masses, such as many zeros, take several ranks each.
        knots = values.unique().quantile(ranks, interpolation="nearest").unique()
    if (count := len(knots)) < 3:
        return values.new_zeros(0, 2 * KNOTS + 3)
    # Weights that are orthogonal to 1 and to the knots leave straight ends.
    free = torch.linalg.qr(torch.linalg.vander(knots)).Q[:, 2:]
    knots = pad(knots, (0, KNOTS - count))
    lines = torch.eye(KNOTS + 2).to(values)[:, KNOTS:]
    weights = torch.cat([lines, pad(free, (0, 0, 0, KNOTS + 2 - count))], dim=1)
    root = torch.linalg.qr(_pieces(values, knots) @ weights / len(values) ** 0.5, "r").R
    weights = torch.linalg.solve_triangular(root, weights, upper=True, left=False).T[2:]
    return torch.cat([pad(knots, (1, 0), value=place).expand(len(weights), -1), weights], dim=1)


def spline_values(recipes: Tensor, values: Tensor) -> Tensor:
    """[..., C] the `bends` of one input, at its `values` [...]."""
    flat, knots, weights = values.flatten(), recipes[0, 1 : KNOTS + 1], recipes[:, KNOTS + 1 :]
    # With the knots first, each operation runs along all values, which is several times as quick.
    cubes = (flat - knots[:, None]).abs().pow(3)
    found = weights[:, :KNOTS] @ cubes + weights[:, -2:-1] + weights[:, -1:] * flat
    return found.T.reshape(*values.shape, len(recipes))


def spline_slopes(recipes: Tensor, values: Tensor) -> Tensor:
    """The derivatives of `spline_values`."""
    gaps = values[..., None] - recipes[0, 1 : KNOTS + 1]
    return 3 * (gaps * gaps.abs()) @ recipes[:, KNOTS + 1 : -2].T + recipes[:, -1]


def by_input(recipes: Tensor) -> dict[int, slice]:
    """The rows of `recipes` that belong to each input's place."""
    places = recipes[:, 0].long().tolist() if len(recipes) else []
    firsts = {place: places.index(place) for place in places}
    return {place: slice(first, first + places.count(place)) for place, first in firsts.items()}


class Splines(SpareTerm):
    name, target, orders = "splines", "mean", slice(3)
    written = "spline({})"

    @staticmethod
    def candidates(sources: Sequence[Source], inputs: Tensor) -> Iterator[Candidate]:
        for source in sources:
            place = source.columns[0]
            if source.numeric and len(recipes := bends(place, inputs[:, place])):
                yield Candidate((source,), recipes)

    @staticmethod
    def columns_of(recipes: Tensor, inputs: Tensor) -> Tensor:
        found = (
            spline_values(recipes[rows], inputs[..., k]) for k, rows in by_input(recipes).items()
        )
        return torch.cat([inputs[..., :0], *found], dim=-1)
