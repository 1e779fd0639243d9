"""Penalised maximum likelihood for the Gaussian process and for the latent correlation."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from pfm_lightning.model import information, lbfgs, records, shrinkage
from pfm_lightning.model.context import Context
from pfm_lightning.model.process import GaussianProcess, KernelTerms, StructuredKernel
from pfm_lightning.model.records import Records
from pfm_lightning.model.warp import Warp

STEPS_A_ROUND = 8
PANEL_WEIGHT = 0.25
# Priors that the evidence does not move: weak, and only there to keep small cohorts finite.
_FIXED_VARIANCES = {"log_variances": 9.0, "log_lengths": 1.0, "log_rate": 0.1}

Sum = Callable[[Tensor], Tensor]


@dataclass
class Sample:
    """This process's share of the training visits: `values` [N, p] is NaN where empty.

    `total` adds a tensor over all processes.
    """

    context: Context
    values: Tensor
    groups: list[Records]
    total: Sum


def initial_variances(parameters: dict[str, nn.Parameter]) -> dict[str, Tensor]:
    """Prior variances [curves, orders] to start from: generous, and falling with the order."""
    variances = {}
    for name, parameter in parameters.items():
        curves, orders, _ = parameter.shape
        order = torch.arange(1, orders + 1, dtype=parameter.dtype, device=parameter.device)
        first = _FIXED_VARIANCES.get(name, 1.0 if name in ("trend", "loadings") else 0.05)
        variances[name] = (first / order ** (1 if name == "log_rate" else 4)).repeat(curves, 1)
    return variances


class LikelihoodFit(ABC):
    """Rounds of: measure the curvature, let the evidence set the priors, take L-BFGS steps."""

    def __init__(
        self, parameters: dict[str, nn.Parameter], sample: Sample, variances: dict[str, Tensor]
    ) -> None:
        self.parameters = {name: value for name, value in parameters.items() if value.numel()}
        self.sample = sample
        self.variances = initial_variances(self.parameters) | variances
        self._score: Tensor | None = None

    @abstractmethod
    def log_likelihood(self) -> Tensor:
        """The objective on this process's share."""

    @abstractmethod
    def curvature(self) -> dict[str, Tensor]:
        """The curvature of the objective over all shares."""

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
        score = self.evaluate()[1] if self._score is None else self._score
        curvature, scores = self.curvature(), self._split(score)
        inverses, before = {}, self._prior()
        for name, parameter in self.parameters.items():
            if adapt_priors and name not in _FIXED_VARIANCES:
                self.variances[name] = shrinkage.update_variances(
                    parameter, scores[name], curvature[name], self.variances[name]
                )
        prior = self._prior()
        for name, precision in self._split(prior).items():
            penalised = curvature[name] + torch.diag_embed(precision.flatten(1))
            inverses[name] = torch.cholesky_inverse(torch.linalg.cholesky_ex(penalised).L)

        def precondition(flat: Tensor) -> Tensor:
            pieces = self._split(flat).items()
            return torch.cat([(inverses[n] @ v.flatten(1)[..., None]).flatten() for n, v in pieces])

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
        self._score = prior * point - gradient
        return float(point @ (prior * point) / 2 - loss), float(start[0] - loss)

    def _moments(
        self, terms: KernelTerms, basis: Tensor, design: Tensor, groups: list[Records]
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
        super().__init__(named | ({"shape": warp.shape} if fit_warp else {}), sample, variances)
        self.warp, self.process = warp, process
        self.seen = ~sample.values.isnan()
        self.basis = process.kernel.basis(sample.context.times)
        self.ramps, self.hats = warp.ramps(sample.values.nan_to_num())
        visits = torch.arange(len(self.seen), device=self.seen.device)
        self.alone = Records(visits[:, None], self.seen[:, None])

    def log_likelihood(self) -> Tensor:
        warped, log_slope = self.warp.combine(self.ramps, self.hats)
        residuals = warped - self.process.mean(self.sample.context, self.basis)
        terms = self.process.kernel.terms(self.sample.context, self.basis)
        total = PANEL_WEIGHT * records.log_likelihood(terms, residuals, self.alone)
        for group in self.sample.groups:
            total = total + records.log_likelihood(terms, residuals, group)
        return total + (1 + PANEL_WEIGHT) * (log_slope * self.seen).sum()

    def curvature(self) -> dict[str, Tensor]:
        context, total = self.sample.context, self.sample.total
        terms = self.process.kernel.terms(context, self.basis)
        slopes, cosines = self.warp.slopes(), self.warp.cosines()
        # How the warped values and the log-slopes move with the shape, at fixed variance.
        parts = (self.ramps - self.warp.ramp_mean) * slopes
        stretch = (slopes * (self.warp.ramp_covariance @ slopes[..., None])[..., 0]) @ cosines.T
        design = parts @ cosines.T - parts.sum(-1, keepdim=True) * stretch
        local = self.hats * slopes
        tilt = (local @ cosines.T / local.sum(-1, keepdim=True) - stretch) * self.seen[..., None]
        summed = self._moments(terms, self.basis, design, self.sample.groups)
        squares = context.covariates.square() * self.seen.sum(1, keepdim=True)
        power = total(squares.sum(0)) / summed.cells.sum()
        classes = context.contrasts.shape[1] + 1
        return (
            information.mean_information(summed, power, classes)
            | information.kernel_information(self.process.kernel, summed)
            | {"shape": summed.warp + total(torch.einsum("nak,nam->akm", tilt, tilt))}
        )


class CorrelationFit(LikelihoodFit):
    """C(s, t) = L(s)⁻¹ K(s, t) L(t)⁻ᵀ with L(t)L(t)ᵀ = K(t, t), on pulled-back values."""

    def __init__(
        self, kernel: StructuredKernel, sample: Sample, variances: dict[str, Tensor]
    ) -> None:
        super().__init__(dict(kernel.named_parameters()), sample, variances)
        self.kernel = kernel
        self.basis = kernel.basis(sample.context.times)

    def log_likelihood(self) -> Tensor:
        terms = self.kernel.terms(self.sample.context, self.basis)
        root = torch.linalg.cholesky_ex(terms.marginal()).L
        coloured = (root @ self.sample.values[..., None])[..., 0]
        total = root.diagonal(dim1=1, dim2=2).log().sum()
        for group in self.sample.groups:
            total = total + records.log_likelihood(terms, coloured, group)
        return total

    def curvature(self) -> dict[str, Tensor]:
        terms = self.kernel.terms(self.sample.context, self.basis)
        no_warp = self.sample.values[..., None][..., :0]
        summed = self._moments(terms, self.basis, no_warp, self.sample.groups)
        return information.kernel_information(self.kernel, summed)
