"""The time-varying Gaussian process that the flow starts from, and its structured kernel."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.priors import LOG_SPREAD, Block, Prior, coefficients
from pfm_lightning.model.process.clusters import ClusterEffects
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.onward import doubt_of, going_on, turn_of
from pfm_lightning.model.process.state_space import StateSpace, matern
from pfm_lightning.model.resizable import Resizable
from pfm_lightning.model.terms import terms_of
from pfm_lightning.model.terms.interface import SpareTerm, Term

_CLOCK_ORDERS, _CLOCK_STEPS = 4, 64
# Parameters are offsets from these, so that every prior is centred at zero.
_LOG_VARIANCE = -3.0
_LENGTHS = (0.3, 0.5)
_VARIANCE_FLOOR = 1e-7
# The fixed ones are weak, and only there to keep small cohorts finite.
_PRIORS = {
    # A factor is free to turn towards the largest noise, so its bends need stronger evidence.
    # Among few subjects it also takes up that noise, and so understates its own sampling variance.
    "loadings": Prior(1.0, caution=(1.5, 1.5, 3.0, 6.0), few_records=30),
    "mixing": Prior(),
    "log_variances": Prior(9.0, fixed=True),
    "log_lengths": Prior(1.0, fixed=True),
    "log_rate": Prior(0.1, fall=1, fixed=True),
    # With a free start, each class would take factors of its own, and overfit.
    "class_loading": replace(LOG_SPREAD, variance=0.002),
}
_BY_TIME_AND_CLASS = ("log_scale", "log_gain", "class_scale", "class_gain")


class Basis(Protocol):
    """Functions of time from constant to wiggly, as `NaturalBasis` has them."""

    orders: int
    loading_orders: int
    term_shares: tuple[float, float, float]
    resolution: Any

    def __call__(self, times: Tensor) -> Tensor:
        """[N, orders] at `times` [N]."""


class KernelParts(NamedTuple):
    """The structured kernel at N visits. `gains` multiply the roots of the three `mixers`."""

    factors: Tensor  # [N, p, r]
    scale: Tensor  # [N, p]
    gains: Tensor  # [N, 3], of which only the noise's is not 1
    clock: Tensor  # [N, 2]
    mixers: Tensor  # [3, p, p]: B₁, B₂ and D

    def marginal(self) -> Tensor:
        """[N, p, p] K(t, t)."""
        rough, smooth, noise = (self.gains[..., None, None] ** 2 * self.mixers).unbind(1)
        outer = self.scale[:, :, None] * self.scale[:, None]
        return torch.baddbmm((rough + smooth + noise) * outer, self.factors, self.factors.mT)

    def variances(self) -> Tensor:
        """[N, p] the diagonal of `marginal`."""
        stationary = self.gains**2 @ self.mixers.diagonal(dim1=1, dim2=2)
        return stationary * self.scale**2 + self.factors.square().sum(-1)

    def weights(self, visits: Tensor) -> Tensor:
        """[n, 3, J, J] what the mixers are multiplied by between the `visits` [n, J] of records."""
        both = torch.cat([self.clock, self.gains[:, 2:]], dim=1).index_select(0, visits.flatten())
        rough, smooth, gains = both.T.unflatten(1, visits.shape)
        rough, smooth = ((t[:, :, None] - t[:, None]).abs() for t in (rough, smooth))
        return torch.stack([(-rough).exp(), matern(smooth), torch.diag_embed(gains**2)], dim=1)

    def state_space(self) -> StateSpace:
        """The form that conditioning needs."""
        roots = self.scale[:, :, None] * torch.linalg.cholesky_ex(self.mixers).L[:, None]
        rough, smooth, noise = roots * self.gains.T[..., None, None]
        return StateSpace(self.factors, rough, smooth, noise, self.clock)


class StructuredKernel(Resizable):
    """K(s, t) = A(s)A(t)ᵀ + S(s)[B₁e^(−|Δτ|/ℓ₁) + B₂Matérn₃/₂(|Δτ|/ℓ₂) + g²D·1{same visit}]S(t).

    A is a spline of rank r, whose columns may differ in size between classes, and τ(t) a clock that
    runs faster where subjects change faster. The diagonal scale S, the noise's gain g and a factor
    on both A and S are sums of `terms` on the log scale.
    """

    def __init__(self, shape: Architecture, basis: Basis) -> None:
        super().__init__()
        self.basis, features, rank = basis, shape.features, shape.process_rank
        self.loadings = coefficients(rank, basis.loading_orders, features)
        self.mixing = coefficients(3 * min(features - 1, 8), 1, features)
        self.log_variances = coefficients(3, 1, features)
        self.log_lengths = coefficients(2, 1, 1)
        self.log_rate = coefficients(1, _CLOCK_ORDERS, 1)
        self.class_loading = coefficients(shape.classes - 1, 1, rank)
        self.terms = terms_of(shape, basis.orders, "log_spread", "log_scale", "log_noise")
        self.clusters = ClusterEffects()

    def blocks(self) -> list[Block]:
        blocks = (Block(name, getattr(self, name), prior) for name, prior in _PRIORS.items())
        return [block for block in blocks if len(block.parameter)] + self.terms.blocks()

    def keep_orders(self, count: int) -> None:
        """Let the loadings have only so many functions of time."""
        self.loadings = nn.Parameter(self.loadings.detach()[:, :count].clone())

    def variances(self) -> Tensor:
        """[3, p] the diagonal parts of B₁, B₂ and D."""
        centres = _LOG_VARIANCE + self.log_variances.new_tensor(self.basis.term_shares).log()
        return (self.log_variances[:, 0] + centres[:, None]).exp() + _VARIANCE_FLOOR

    def columns(self) -> Tensor:
        """[3, q, p] the low-rank parts of B₁, B₂ and D."""
        return self.mixing.view(3, len(self.mixing) // 3, self.mixing.shape[-1])

    def typical_variances(self) -> Tensor:
        """[p] about that of a visit, since the functions of time are orthonormal."""
        return self.loadings.square().sum((0, 1)) + (
            self.variances() + self.columns().square().sum(1)
        ).sum(0)

    @torch.no_grad()
    def widen(self, factor: float) -> None:
        """Multiply B₁, B₂ and D."""
        self.log_variances.add_(math.log(factor))
        self.mixing.mul_(factor**0.5)

    @torch.no_grad()
    def rescale(self, curve: Tensor, noise: Tensor) -> None:
        """Multiply the variances of each feature's curve and of its noise by these [p]."""
        factors = torch.stack([curve, curve, noise])[:, None]
        self.loadings.mul_(curve.sqrt())
        self.log_variances.add_(factors.log())
        self.columns().mul_(factors.sqrt())

    def _clock(self, times: Tensor) -> Tensor:
        middles = torch.arange(_CLOCK_STEPS, dtype=times.dtype, device=times.device) + 0.5
        shape = self.basis(middles / _CLOCK_STEPS)[:, 1 : _CLOCK_ORDERS + 1]
        rates = (shape @ self.log_rate[0, :, 0]).exp() / _CLOCK_STEPS
        position = times.clamp(0, 1) * _CLOCK_STEPS
        step = position.long().clamp(max=_CLOCK_STEPS - 1)
        inside = rates.cumsum(0)[step] - rates[step] * (step + 1 - position)
        # Outside the fitted range only the clock runs on, so correlations keep fading.
        clock = inside + times - times.clamp(0, 1)
        lengths = self.log_lengths.flatten().exp() * times.new_tensor(_LENGTHS)
        # A term that faded between one visit and the next could not be told from noise.
        return clock[:, None] / (lengths + self.basis.resolution)

    def differs_at(self, context: Context) -> bool:
        """Whether anything but time and class sets the kernel."""
        plain = (term.name in _BY_TIME_AND_CLASS for term in self.terms.used)
        return not all(plain) or self.clusters.matter_in(context)

    def factors(self, context: Context, basis: Tensor) -> Tensor:
        """[N, p, r] A, for subjects whose clusters are not known."""
        contrasts, loadings = context.contrasts, self.loadings.permute(1, 2, 0)
        curves = going_on(self.basis, context, basis)[:, : len(loadings)]
        factors = (curves @ loadings.flatten(1)).unflatten(1, loadings.shape[1:])
        if contrasts.shape[1]:
            factors = factors * (contrasts @ self.class_loading[:, 0]).exp()[:, None]
        if any(term.target == "log_spread" for term in self.terms.used):
            factors = factors * self.terms.total("log_spread", context, basis).exp()[..., None]
        return factors

    def parts(self, context: Context, basis: Tensor | None = None) -> KernelParts:
        """The kernel's ingredients; `basis` may hand over `self.basis(context.times)`."""
        basis = self.basis(context.times) if basis is None else basis
        factors = self.factors(context, basis)
        if self.clusters.matter_in(context):
            factors = factors @ self.clusters.roots(context.clusters)
        spread = self.terms.total("log_spread", context, basis)
        columns = self.columns()
        noise_gain = self.terms.total("log_noise", context, basis).exp()
        return KernelParts(
            factors=factors,
            scale=(self.terms.total("log_scale", context, basis) + spread).exp(),
            gains=nn.functional.pad(noise_gain, (2, 0), value=1.0),
            clock=self._clock(context.times),
            mixers=columns.mT @ columns + torch.diag_embed(self.variances()),
        )

    def forward(self, context: Context) -> StateSpace:
        """The kernel at N visits, in the form that conditioning needs."""
        return self.parts(context).state_space()


class GaussianProcess(nn.Module):
    """A mean that is a sum of `terms`, and a structured kernel."""

    def __init__(self, shape: Architecture, basis: Basis) -> None:
        super().__init__()
        self.terms = terms_of(shape, basis.orders, "mean")
        self.kernel = StructuredKernel(shape, basis)

    @property
    def trend(self) -> nn.Parameter:
        """[1, orders, p] the mean curve that everyone shares."""
        return self.terms.get_parameter("trend.coefficients")

    @property
    def effects(self) -> list[Term]:
        """The mean's other terms."""
        return [term for term in self.terms.used if term.name != "trend"]

    @property
    def spare_terms(self) -> list[SpareTerm]:
        """Those of the mean, and then those of the spread."""
        terms = self.terms.all + self.kernel.terms.all
        return [term for term in terms if isinstance(term, SpareTerm)]

    def has(self, name: str) -> bool:
        """Whether this term of the mean has any column."""
        return any(term.name == name for term in self.terms.used)

    def blocks(self) -> list[Block]:
        return self.terms.blocks() + self.kernel.blocks()

    def mean(self, context: Context, basis: Tensor | None = None) -> Tensor:
        """[N, p] mean at N visits."""
        basis = self.kernel.basis(context.times) if basis is None else basis
        mean = self.terms.total("mean", context, going_on(self.kernel.basis, context, basis))
        if (clusters := self.kernel.clusters).matter_in(context):
            mean = (
                mean
                + (self.kernel.factors(context, basis) @ clusters.shifts(context.clusters))[..., 0]
            )
        return mean

    def doubt(self, context: Context) -> Tensor:
        """[N, p] the variance that going on past the fitted times adds to a subject's curve."""
        basis = self.kernel.basis(context.times)
        factors = doubt_of(lambda at: self.kernel.factors(at, basis), context)
        turns = turn_of(context)[:, None] ** 2 * self.kernel.typical_variances()
        return doubt_of(self.mean, context) ** 2 + factors.square().sum(-1) + turns
