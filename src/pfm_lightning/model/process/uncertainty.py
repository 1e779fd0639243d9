"""How far the fitted curves may be off, above all between the visits."""

import torch
from torch import Tensor, nn

from pfm_lightning.model.process.bending import KNOTS, Bending, bendings, hermite, subdivided
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.gaussian import GaussianProcess
from pfm_lightning.model.process.natural_basis import ORDERS, NaturalBasis
from pfm_lightning.model.process.state_space import StateSpace

_STEPS_AN_INTERVAL, _FIRST_STEP = 8, 0.01
_SIZES, _DECADES = 40, 14


class CurveError(nn.Module):
    """The error of each feature's curves as a process of its own, which a subject's visits inform.

    It fades over about one interval between knots, as the error of a spline does.
    """

    spread: Tensor
    rate: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        nodes = (KNOTS - 1) * _STEPS_AN_INTERVAL + 1
        self.register_buffer("spread", torch.zeros(nodes, features, dtype=torch.float64))
        self.register_buffer("rate", torch.ones((), dtype=torch.float64))

    @torch.no_grad()
    def estimate(
        self, process: GaussianProcess, basis: NaturalBasis, times: Tensor, errors: Tensor
    ) -> None:
        """Set it for curves fitted at `times`; `errors` [p] is the variance of the cells' mean.

        It is the mean square distance to the curves that explain the visits about as well, over
        every way of bending and every size of the bends, each weighted by its evidence.
        """
        knots, orders = basis.knots[basis.knots <= 1], int((basis.visibility > 0).sum())
        nodes = subdivided(knots, _STEPS_AN_INTERVAL)
        times, counts = times.unique(return_counts=True)
        # From here on the functions are orthonormal over the visits.
        norms = basis.visibility[:orders].sqrt()
        at_nodes, at_visits = (basis(t)[:, :orders] / norms for t in (nodes, times))
        curves = _coefficients(process)[:, :orders] * norms[:, None]
        units = torch.eye(2 * len(knots)).to(knots).unflatten(0, (2, -1))
        projection = at_visits.T * counts @ hermite(knots, units, times) / counts.sum()
        course = curves[:, 1:].square().sum((0, 1)) + errors
        found = [
            _alternatives(bending, nodes, at_nodes, projection, curves, errors, course)
            for bending in bendings(knots)
        ]
        evidence, variances = (torch.stack(part) for part in zip(*found, strict=True))
        variance = (evidence.softmax(0)[:, None] * variances).sum(0)
        # However long a gap, the curve is not taken to stray much further than it is seen to move.
        variance = (
            variance / (1 + variance / course) + at_nodes[:, :2].square().sum(1)[:, None] * errors
        )
        self.spread.zero_()
        self.spread[: len(nodes)] = variance.sqrt()
        self.rate.fill_(orders / len(knots))

    def _spread_at(self, position: Tensor) -> Tensor:
        node = (position * _STEPS_AN_INTERVAL).long().clamp(max=len(self.spread) - 2)
        along = (position * _STEPS_AN_INTERVAL - node)[:, None]
        return torch.lerp(self.spread[node], self.spread[node + 1], along)

    def between_knots(self, basis: NaturalBasis, times: Tensor) -> Tensor:
        """[N, p] the standard deviation of what the error has beyond that at the two next knots."""
        position = basis.position(times)
        before, after = (self._spread_at(end) ** 2 for end in (position.floor(), position.ceil()))
        known = torch.lerp(before, after, position.frac()[:, None])
        return (self._spread_at(position) ** 2 - known).clamp(min=0).sqrt()

    def added_to(
        self, space: StateSpace, basis: NaturalBasis, process: GaussianProcess, context: Context
    ) -> StateSpace:
        """`space` [N] in `context`, with this error as further rough columns."""
        position = basis.position(context.times)
        spread, clock = self._spread_at(position), self.rate * position
        if (beyond := context.beyond) is not None:
            spread = (spread**2 + process.doubt(context)).sqrt()
            # On this clock, an error that grows with the distance has independent increments.
            clock = clock + beyond.sign() * (beyond.abs() / _FIRST_STEP).log1p()
        clocks = space.clock[:, :1], clock[:, None], space.clock[:, 1:]
        columns = torch.cat([space.rough, torch.diag_embed(spread)], dim=-1)
        return space._replace(rough=columns, clock=torch.cat(clocks, dim=1))


def _coefficients(process: GaussianProcess) -> Tensor:
    """[curves, ORDERS, p] of the curves whose sum, with weights of about 1, is a subject's."""
    parts = [term.coefficients for term in process.terms.used] + [process.kernel.loadings]
    return torch.cat([nn.functional.pad(part, (0, 0, 0, ORDERS - part.shape[1])) for part in parts])


def _alternatives(
    bending: Bending,
    nodes: Tensor,
    basis: Tensor,
    projection: Tensor,
    curves: Tensor,
    errors: Tensor,
    course: Tensor,
) -> tuple[Tensor, Tensor]:
    """The log-evidence [p] for one bending, and its mean square distance [nodes, p] from `curves`.

    `projection` takes values and slopes at the knots to coefficients of the `basis` [nodes, M].
    """
    coefficients = projection @ bending.shocks().flatten(0, 1)
    wiggles = bending.design(nodes) - basis[:, :2] @ coefficients[:2]
    prior = wiggles.square().sum(1) + bending.between(nodes)
    left, seen, right = torch.linalg.svd(coefficients[2:], full_matrices=False)
    along, measured = wiggles @ right.T, left.T @ curves[:, 2:]
    # Sizes [S, p] from bends far larger than the curve's whole course, downwards.
    sizes = torch.logspace(3, 3 - _DECADES, _SIZES).to(nodes)[:, None] * course / prior.mean()
    totals = sizes[:, None] * seen[:, None] ** 2 + errors
    evidence = -(totals.log() + measured.square().sum(0) / totals).sum(1) / 2
    # Where the visits say nothing of bends, those beyond the curve's course are unlikely.
    evidence = evidence - (sizes * torch.trapezoid(prior, nodes) / course).log1p()
    weights = evidence.softmax(0)
    gains = (weights * sizes)[:, None] * seen[:, None] / totals
    fitted = along @ (gains.sum(0) * measured)
    explained = along.square() @ (gains * sizes[:, None] * seen[:, None]).sum(0)
    variance = (prior[:, None] * (weights * sizes).sum(0) - explained).clamp(min=0)
    misses = (fitted - basis[:, 2:] @ curves[:, 2:]).square().sum(0)
    return evidence.logsumexp(0) + bending.log_prior, variance + misses
