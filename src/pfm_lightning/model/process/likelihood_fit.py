"""Penalised maximum likelihood for the Gaussian process and for the latent correlation."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from pfm_lightning.model.observation.warp import Warp
from pfm_lightning.model.process import dense, information, lbfgs, shrinkage
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.dense import RecordGroup
from pfm_lightning.model.process.gaussian import GaussianProcess, KernelTerms, StructuredKernel

STEPS_A_ROUND = 8
PANEL_WEIGHT = 0.25
# Priors that the evidence does not move: weak, and only there to keep small cohorts finite.
_FIXED_VARIANCES = {"log_variances": 9.0, "log_lengths": 1.0, "log_rate": 0.1, "power": 1.0}
_FIXED_VARIANCES |= {"log_widths": 1.0}
# A factor is free to turn towards the largest noise, so its wiggles need stronger evidence.
# Its first orders do not: a real factor that is pruned by mistake never comes back.
_CAUTION, WIGGLE_CAUTION, _FIRST_WIGGLE = 1.5, 6.0, 3
_LOSS_A_CELL = 0.03
# The gain in log-likelihood, a subject and feature, below which a round is not worth its time.
_TOLERANCE = 0.03

Solve = Callable[[dict[str, Tensor]], dict[str, Tensor]]
Sum = Callable[[Tensor], Tensor]


@dataclass
class Sample:
    """This process's share of the training visits: `values` [N, p] is NaN where empty.

    `total` adds a tensor over all processes, which have `records` between them.
    """

    context: Context
    values: Tensor
    groups: list[RecordGroup]
    total: Sum
    records: int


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
    """Rounds of: measure the curvature, let the evidence set the priors, take L-BFGS steps."""

    def __init__(
        self,
        kernel: StructuredKernel,
        parameters: dict[str, nn.Parameter],
        sample: Sample,
        variances: dict[str, Tensor],
    ) -> None:
        self.kernel = kernel
        self.parameters = {name: value for name, value in parameters.items() if value.numel()}
        self.sample = sample
        self.variances = initial_variances(self.parameters) | variances
        self._latest: tuple[Tensor, Tensor] | None = None
        self._degrees_of_freedom = 0.0

    @abstractmethod
    def log_likelihood(self) -> Tensor:
        """The objective on this process's share."""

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

    def evaluate(self) -> tuple[Tensor, Tensor]:
        """The log-likelihood over all shares and its gradient, flattened."""
        with torch.enable_grad():
            value = self.log_likelihood()
            score = torch.autograd.grad(value, list(self.parameters.values()))
        summed = self.sample.total(torch.cat([value.detach()[None], *map(torch.flatten, score)]))
        return summed[0], summed[1:]

    @torch.no_grad()
    def round(self, steps: int = STEPS_A_ROUND, adapt_priors: bool = True) -> tuple[float, float]:
        """Improve the fit; return the log-likelihood and the gain in the penalised one."""
        latest = self._latest = self._latest or self.evaluate()
        point = nn.utils.parameters_to_vector(self.parameters.values())
        variances, freedom = dict(self.variances), self._degrees_of_freedom
        value, gain = self._round(latest[1], steps, adapt_priors)
        # The curvature is approximate, and now and then prunes a real factor. That costs far more
        # likelihood than pruning noise does, and would spread, so such a round is taken back.
        pruned = max(freedom - self._degrees_of_freedom, 0)
        allowed = WIGGLE_CAUTION / 2 * pruned + _LOSS_A_CELL * self._cell_count
        if adapt_priors and not value > float(latest[0]) - allowed:
            self._assign(point)
            self.variances = variances
            return self._round(latest[1], steps, adapt_priors=False)
        return value, gain

    def is_negligible(self, gain: float) -> bool:
        """Whether a round that gained this much should be the last."""
        return gain < _TOLERANCE * self.sample.records * self.sample.values.shape[1]

    def snapshot(self) -> dict[str, Tensor]:
        """What one round hands to the next, besides the parameters and their priors."""
        state = {"freedom": torch.tensor(self._degrees_of_freedom, dtype=torch.float64)}
        return state | dict(zip(("value", "score"), self._latest or (), strict=False))

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `snapshot`."""
        self._degrees_of_freedom = float(state.get("freedom", 0.0))
        if "value" in state:
            device = self.sample.values.device
            self._latest = state["value"].to(device), state["score"].to(device)

    @cached_property
    def _cell_count(self) -> float:
        return float(self.sample.total((~self.sample.values.isnan()).sum()))

    def _round(self, score: Tensor, steps: int, adapt_priors: bool) -> tuple[float, float]:
        curvature, before, inverses = self.curvature(), self._prior(), {}
        if adapt_priors:
            for name, evidence in self.evidence(self._split(score), curvature).items():
                self.variances[name] = self.adapted_variances(name, *evidence)
        prior = self._prior()
        for name, precision in self._split(prior).items():
            penalised = curvature[name] + torch.diag_embed(precision.flatten(1))
            inverses[name] = torch.cholesky_inverse(torch.linalg.cholesky_ex(penalised).L)
        self._degrees_of_freedom = sum(float((v * curvature[n]).sum()) for n, v in inverses.items())

        def solve(pieces: dict[str, Tensor]) -> dict[str, Tensor]:
            return {
                n: (inverses[n] @ v.flatten(1)[..., None]).view_as(v) for n, v in pieces.items()
            }

        inverse = self.preconditioner(solve)

        def precondition(flat: Tensor) -> Tensor:
            moves = inverse(self._split(flat))
            return torch.cat([move.flatten() for move in moves.values()])

        def objective(point: Tensor) -> tuple[Tensor, Tensor]:
            self._assign(point)
            value, score = self.evaluate()
            return point @ (prior * point) / 2 - value, prior * point - score

        point = nn.utils.parameters_to_vector(self.parameters.values())
        # A tightened prior has a known effect, so no steps are spent on finding it.
        point = point - precondition((prior - before).clamp(min=0) * point)
        start = objective(point)
        point, loss, gradient = lbfgs.minimise(objective, point, start, precondition, steps)
        self._assign(point)
        self._latest = point @ (prior * point) / 2 - loss, prior * point - gradient
        return float(self._latest[0]), float(start[0] - loss)

    def finish(self) -> None:
        """Allow for overfitting. With k effective parameters on N cells, a new subject's residual
        variance is about 1 + 2k/N times the fitted one (Akaike's final prediction error)."""
        self.kernel.widen(1 + min(2 * self._degrees_of_freedom / self._cell_count, 1))

    def _moments(
        self, terms: KernelTerms, basis: Tensor, design: Tensor, groups: list[RecordGroup]
    ) -> information.Moments:
        local = information.moments(terms, basis, design, groups)
        return information.Moments(*map(self.sample.total, local))


class ProcessFit(LikelihoodFit):
    """The warps and the Gaussian process together.

    The objective adds the visits' own (panel) log-likelihood to the subjects' joint one. The joint
    one alone would trade the density at each time for the fine structure within subjects.
    """

    def __init__(
        self,
        warp: Warp,
        process: GaussianProcess,
        sample: Sample,
        variances: dict[str, Tensor],
        fit_warp: bool,
    ) -> None:
        named = {name.split(".")[-1]: value for name, value in process.named_parameters()}
        named |= {"shape": warp.shape} if fit_warp else {}
        super().__init__(process.kernel, named, sample, variances)
        self.warp, self.process = warp, process
        self.seen = ~sample.values.isnan()
        self.basis = process.kernel.basis(sample.context.times)
        self.ramps, self.hats = warp.ramps(sample.values.nan_to_num())
        visits = torch.arange(len(self.seen), device=self.seen.device)
        self.alone = RecordGroup(visits[:, None], self.seen[:, None])

    def _log_likelihood(self, panel_weight: float, groups: list[RecordGroup]) -> Tensor:
        warped, log_slope = self.warp.combine(self.ramps, self.hats)
        residuals = warped - self.process.mean(self.sample.context, self.basis)
        terms = self.kernel.terms(self.sample.context, self.basis)
        total = panel_weight * dense.log_likelihood(terms, residuals, self.alone)
        for group in groups:
            total = total + dense.log_likelihood(terms, residuals, group)
        return total + (bool(groups) + panel_weight) * (log_slope * self.seen).sum()

    def log_likelihood(self) -> Tensor:
        return self._log_likelihood(PANEL_WEIGHT, self.sample.groups)

    def _moments_with_warp(self, groups: list[RecordGroup]) -> information.Moments:
        design, tilt = self.warp.sensitivities(self.ramps, self.hats)
        terms = self.kernel.terms(self.sample.context, self.basis)
        summed, tilt = self._moments(terms, self.basis, design, groups), tilt * self.seen[..., None]
        jacobian = self.sample.total(torch.einsum("nak,nam->akm", tilt, tilt))
        return summed._replace(warp=summed.warp + jacobian)

    def curvature(self) -> dict[str, Tensor]:
        context, summed = self.sample.context, self._moments_with_warp(self.sample.groups)
        squares = context.covariates.square() * self.seen.sum(1, keepdim=True)
        power = self.sample.total(squares.sum(0)) / summed.cells.sum()
        return (
            information.mean_information(summed, power, context.contrasts.shape[1] + 1)
            | information.kernel_information(self.kernel, summed)
            | {"shape": summed.warp}
        )

    def evidence(
        self, scores: dict[str, Tensor], curvature: dict[str, Tensor]
    ) -> dict[str, tuple[Tensor, Tensor]]:
        """A warp has to show in the density at each time. The joint likelihood would also bend
        Gaussian features, merely to even out their measurement noise."""
        evidence = super().evidence(scores, curvature)
        if "shape" in evidence:
            with torch.enable_grad():
                (score,) = torch.autograd.grad(self._log_likelihood(1.0, []), self.warp.shape)
            summed = self._moments_with_warp([self.alone])
            # A subject's visits are worth more than one independent visit, and fewer than all.
            worth = (self.sample.records / summed.records).sqrt()
            evidence["shape"] = worth * self.sample.total(score), worth * summed.warp
        return evidence


class CorrelationFit(LikelihoodFit):
    """C(s, t) = L(s)⁻¹ K(s, t) L(t)⁻ᵀ with L(t)L(t)ᵀ = K(t, t), on pulled-back values."""

    def __init__(
        self, kernel: StructuredKernel, sample: Sample, variances: dict[str, Tensor]
    ) -> None:
        super().__init__(kernel, dict(kernel.named_parameters()), sample, variances)
        self.basis = kernel.basis(sample.context.times)

    def log_likelihood(self) -> Tensor:
        terms = self.kernel.terms(self.sample.context, self.basis)
        root = torch.linalg.cholesky_ex(terms.marginal()).L
        coloured = (root @ self.sample.values[..., None])[..., 0]
        total = root.diagonal(dim1=1, dim2=2).log().sum()
        for group in self.sample.groups:
            total = total + dense.log_likelihood(terms, coloured, group)
        return total

    def curvature(self) -> dict[str, Tensor]:
        terms = self.kernel.terms(self.sample.context, self.basis)
        no_warp = self.sample.values[..., None][..., :0]
        summed = self._moments(terms, self.basis, no_warp, self.sample.groups)
        return information.kernel_information(self.kernel, summed)
