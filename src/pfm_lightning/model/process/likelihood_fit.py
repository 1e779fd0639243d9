"""Penalised maximum likelihood in rounds, for any model with a structured kernel."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pfm_lightning.model.process import lbfgs, shrinkage
from pfm_lightning.model.process.algebra import inverse_of
from pfm_lightning.model.process.gaussian import StructuredKernel

STEPS_A_ROUND = 8
# Priors that the evidence does not move: weak, and only there to keep small cohorts finite.
_FIXED_VARIANCES = {
    "log_variances": 9.0,
    "log_lengths": 1.0,
    "log_rate": 0.1,
    "power": 1.0,
    "log_widths": 1.0,
}
# A factor is free to turn towards the largest noise, so its wiggles need stronger evidence.
# Its first orders do not: a real factor that is pruned by mistake never comes back.
_CAUTION, WIGGLE_CAUTION, _FIRST_WIGGLE = 1.5, 6.0, 3
_LOSS_A_CELL = 0.03
# The gain in log-likelihood, a subject and feature, below which a round is not worth its time.
_TOLERANCE = 0.03
_DAMPING, _ATTEMPTS = 0.1, 3

Solve = Callable[[dict[str, Tensor]], dict[str, Tensor]]
Sum = Callable[[Tensor], Tensor]


class Extent(NamedTuple):
    """What all processes have between them. `total` adds a tensor over those."""

    total: Sum
    records: int
    cells: int


def initial_variances(parameters: dict[str, nn.Parameter]) -> dict[str, Tensor]:
    """Prior variances [curves, orders] to start from: generous, and falling with the order."""
    variances = {}
    for name, parameter in parameters.items():
        curves, orders, _ = parameter.shape
        order = torch.arange(1, orders + 1, dtype=parameter.dtype, device=parameter.device)
        first = _FIXED_VARIANCES.get(name, 1.0 if name in ("trend", "loadings") else 0.05)
        fall = {"log_rate": 1, "log_widths": 0}.get(name, 4)
        variances[name] = (first / order**fall).repeat(curves, 1)
    return variances


class LikelihoodFit(ABC):
    """Rounds of: measure the curvature, let the evidence set the priors, take L-BFGS steps.

    Attributes:
        thrift: A round ends early once a step gains less than this for each effective parameter.
            Sampling error alone costs a half.
        each_alone: As in `lbfgs.minimise`.
        late_gain: What the second half of the latest round gained.
        stride: Steps are sought on one record in so many, and then checked on all.
    """

    thrift = late_gain = 0.0
    each_alone, stride = False, 1

    def __init__(
        self,
        kernel: StructuredKernel,
        parameters: dict[str, nn.Parameter],
        extent: Extent,
        variances: dict[str, Tensor],
    ) -> None:
        self.kernel = kernel
        self.parameters = {name: value for name, value in parameters.items() if value.numel()}
        self.extent = extent
        self.variances = initial_variances(self.parameters) | variances
        self._latest: tuple[Tensor, Tensor] | None = None
        self._degrees_of_freedom, self._damping = 0.0, _DAMPING
        self._values = [-math.inf] * 3

    @abstractmethod
    def own_share(self, stride: int) -> Tensor:
        """`with_gradient` of this process's share, as estimated from one record in `stride`."""

    @abstractmethod
    def curvature(self) -> dict[str, Tensor]:
        """The curvature of the objective over all shares."""

    def evidence(
        self, scores: dict[str, Tensor], curvature: dict[str, Tensor]
    ) -> dict[str, tuple[Tensor, Tensor]]:
        """The score and information by which each adaptive prior is judged."""
        adaptive = (name for name in self.parameters if name not in _FIXED_VARIANCES)
        return {name: (scores[name], curvature[name]) for name in adaptive}

    def adapted_variances(self, name: str, score: Tensor, information: Tensor) -> Tensor:
        """The prior variances of one parameter, in the light of its evidence."""
        caution = torch.full_like(self.variances[name], _CAUTION)
        if name == "loadings":
            caution[:, _FIRST_WIGGLE:] = WIGGLE_CAUTION
        parameter, variances = self.parameters[name], self.variances[name]
        return shrinkage.update_variances(parameter, score, information, variances, caution)

    def make_room(self) -> None:  # noqa: B027
        """Prepare a cold start."""

    def preconditioner(self, solve: Solve) -> Solve:
        """The inverse curvature of the penalised objective, of which `solve` has each curve's."""
        return solve

    def _split(self, flat: Tensor) -> dict[str, Tensor]:
        pieces = flat.split([value.numel() for value in self.parameters.values()])
        named = zip(self.parameters.items(), pieces, strict=True)
        return {name: piece.view_as(value) for (name, value), piece in named}

    def _prior(self) -> Tensor:
        named = self.parameters.items()
        return 1 / torch.cat(
            [self.variances[n][..., None].expand_as(v).flatten() for n, v in named]
        )

    def _assign(self, point: Tensor) -> None:
        for name, piece in self._split(point).items():
            self.parameters[name].copy_(piece)

    def with_gradient(self, objective: Callable[[], Tensor]) -> Tensor:
        """The value, followed by the flattened gradient."""
        with torch.enable_grad():
            value = objective()
            score = torch.autograd.grad(value, list(self.parameters.values()))
        return torch.cat([value.detach()[None], *map(torch.flatten, score)])

    def evaluate(self, stride: int = 1) -> tuple[Tensor, Tensor]:
        """The log-likelihood over all shares and its gradient."""
        summed = self.extent.total(self.own_share(stride))
        return summed[0], summed[1:]

    def evaluate_exactly(self) -> tuple[Tensor, Tensor]:
        """`evaluate`, after renewing whatever the steps have held fixed."""
        return self.evaluate()

    def _near(
        self, anchor: Tensor, exact: tuple[Tensor, Tensor], curvature: dict[str, Tensor]
    ) -> lbfgs.Objective:
        """The log-likelihood of some records, tilted to the `exact` value and gradient at `anchor`.

        Only its curvature then rests on the few. Where they lack what others have, such as outliers
        or a rare level, a little of the expected `curvature` keeps it bounded.
        """

        def sampled(point: Tensor) -> tuple[Tensor, Tensor]:
            self._assign(point)
            return self.evaluate(self.stride)

        if self.stride == 1:
            return sampled
        shift, tilt = (whole - part for whole, part in zip(exact, sampled(anchor), strict=True))

        def tilted(point: Tensor) -> tuple[Tensor, Tensor]:
            (value, score), move = sampled(point), point - anchor
            pulls = (curvature[n] @ v.flatten(1)[..., None] for n, v in self._split(move).items())
            pull = self._damping * torch.cat([part.flatten() for part in pulls])
            return value + shift + (tilt - pull / 2) @ move, score + tilt - pull

        return tilted

    @torch.no_grad()
    def round(self, steps: int = STEPS_A_ROUND, adapt_priors: bool = True) -> tuple[float, float]:
        """Improve the fit; return the log-likelihood and the gain in the penalised one."""
        latest = self._latest = self._latest or self.evaluate()
        point = nn.utils.parameters_to_vector(self.parameters.values())
        variances, freedom = dict(self.variances), self._degrees_of_freedom
        value, gain = self._round(latest, steps, adapt_priors)
        # The curvature is approximate, and now and then prunes a real factor. That costs far more
        # likelihood than pruning noise does, and would spread, so such a round is taken back.
        pruned = max(freedom - self._degrees_of_freedom, 0)
        allowed = WIGGLE_CAUTION / 2 * pruned + _LOSS_A_CELL * self.extent.cells
        if adapt_priors and not value > float(latest[0]) - allowed:
            self._assign(point)
            self.variances = variances
            value, gain = self._round(latest, steps, adapt_priors=False)
        self._values = [*self._values[1:], value]
        return value, gain

    def is_negligible(self, gain: float) -> bool:
        """Whether a round that gained this much should be the last."""
        return gain < _TOLERANCE * self.extent.records * self.kernel.loadings.shape[-1]

    def goes_in_circles(self) -> bool:
        """Whether the latest round only brought back what the one before it had pruned."""
        first, pruned, latest = self._values
        return pruned < min(first, latest) and self.is_negligible(latest - first)

    def snapshot(self) -> dict[str, Tensor]:
        """What one round hands to the next, besides the parameters and their priors."""
        state = {"freedom": torch.tensor(self._degrees_of_freedom, dtype=torch.float64)}
        state["damping"] = torch.tensor(self._damping, dtype=torch.float64)
        state["values"] = torch.tensor(self._values, dtype=torch.float64)
        return state | dict(zip(("value", "score"), self._latest or (), strict=False))

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `snapshot`."""
        self._degrees_of_freedom = float(state.get("freedom", 0.0))
        self._damping = float(state.get("damping", _DAMPING))
        self._values = state["values"].tolist() if "values" in state else self._values
        if "value" in state:
            device = self.kernel.loadings.device
            self._latest = state["value"].to(device), state["score"].to(device)

    def _round(
        self, latest: tuple[Tensor, Tensor], steps: int, adapt_priors: bool
    ) -> tuple[float, float]:
        curvature, before, inverses = self.curvature(), self._prior(), {}
        if adapt_priors:
            for name, evidence in self.evidence(self._split(latest[1]), curvature).items():
                self.variances[name] = self.adapted_variances(name, *evidence)
        prior = self._prior()
        for name, precision in self._split(prior).items():
            penalised = curvature[name] + torch.diag_embed(precision.flatten(1))
            inverses[name] = inverse_of(penalised)
        self._degrees_of_freedom = sum(float((v * curvature[n]).sum()) for n, v in inverses.items())

        def solve(pieces: dict[str, Tensor]) -> dict[str, Tensor]:
            return {
                n: (inverses[n] @ v.flatten(1)[..., None]).view_as(v) for n, v in pieces.items()
            }

        inverse = self.preconditioner(solve)

        def precondition(flat: Tensor) -> Tensor:
            moves = inverse(self._split(flat))
            return torch.cat([move.flatten() for move in moves.values()])

        anchor = nn.utils.parameters_to_vector(self.parameters.values())
        # A tightened prior has a known effect, so no steps are spent on finding it.
        first = anchor - precondition((prior - before).clamp(min=0) * anchor)
        for _ in range(_ATTEMPTS):
            likelihood = self._near(anchor, latest, curvature)
            start = likelihood(first) if adapt_priors else latest
            point, found, gain = self._ascend(likelihood, first, start, precondition, steps)
            self._assign(point)
            self._latest = found if self.stride == 1 else self.evaluate_exactly()
            missed = float(found[0] - self._latest[0])
            self._damping *= 0.5 if missed < gain / 4 else 1 if missed < gain / 2 else 4
            if self.stride == 1 or missed < gain:
                return float(self._latest[0]), gain
        self._assign(anchor)
        self._latest = latest
        return float(latest[0]), 0.0

    def _ascend(
        self,
        likelihood: lbfgs.Objective,
        point: Tensor,
        start: tuple[Tensor, Tensor],
        precondition: Callable[[Tensor], Tensor],
        steps: int,
    ) -> tuple[Tensor, tuple[Tensor, Tensor], float]:
        """The new point, the `likelihood` there, and the gain in the penalised one."""
        prior, losses = self._prior(), []

        def penalised(point: Tensor, value: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
            losses.append(float(loss := point @ (prior * point) / 2 - value))
            return loss, prior * point - score

        point, loss, gradient = lbfgs.minimise(
            lambda trial: penalised(trial, *likelihood(trial)),
            point,
            penalised(point, *start),
            precondition,
            steps,
            self.thrift * self._degrees_of_freedom,
            self.each_alone,
        )
        self.late_gain = min(losses[: max(len(losses) // 2, 1)]) - float(loss)
        found = point @ (prior * point) / 2 - loss, prior * point - gradient
        return point, found, losses[0] - float(loss)

    def finish(self) -> None:
        """Allow for overfitting. With k effective parameters on N cells, a new subject's residual
        variance is about 1 + 2k/N times the fitted one (Akaike's final prediction error)."""
        factor = 1 + min(2 * self._degrees_of_freedom / self.extent.cells, 1)
        self.kernel.widen(self.kernel.mixing.new_tensor([factor]))
