"""The time-varying Gaussian process that the flow starts from, and its structured kernel."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from pfm_lightning.model.process.basis import TimeBasis
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.natural_basis import NaturalBasis
from pfm_lightning.model.process.state_space import StateSpace, matern

EFFECT_ORDERS = 4
SCALE_ORDERS = 4
_CLOCK_STEPS = 64
# Parameters are offsets from these, so that every prior is centred at zero.
_LOG_VARIANCE = -3.0
_LENGTHS = (0.3, 0.5)
_VARIANCE_FLOOR = 1e-7


def _zeros(*shape: int) -> nn.Parameter:
    """Every parameter is [curves, orders, entries]; a curve's order shares one prior variance."""
    return nn.Parameter(torch.zeros(shape, dtype=torch.float64))


class KernelTerms(NamedTuple):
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
        rough, smooth = ((own[:, :, None] - own[:, None]).abs() for own in (rough, smooth))
        return torch.stack([(-rough).exp(), matern(smooth), torch.diag_embed(gains**2)], dim=1)

    def state_space(self) -> StateSpace:
        """The form that conditioning needs."""
        roots = self.scale[:, :, None] * torch.linalg.cholesky_ex(self.mixers).L[:, None]
        rough, smooth, noise = roots * self.gains.T[..., None, None]
        return StateSpace(self.factors, rough, smooth, noise, self.clock)


class StructuredKernel(nn.Module):
    """K(s, t) = A(s)A(t)ᵀ + S(s)[B₁e^(−|Δτ|/ℓ₁) + B₂Matérn₃/₂(|Δτ|/ℓ₂) + g²D·1{same visit}]S(t).

    A is a spline of rank r, S a diagonal spline scale, g a spline gain on the noise, and τ(t) a
    clock that runs faster where subjects change faster. Classes may differ in S, in g and in the
    size of each column of A.
    """

    def __init__(
        self, features: int, classes: int, rank: int, basis: TimeBasis | NaturalBasis
    ) -> None:
        super().__init__()
        self.basis = basis
        self.loadings = _zeros(rank, basis.loading_orders, features)
        self.mixing = _zeros(3 * min(features - 1, 8), 1, features)
        self.log_variances = _zeros(3, 1, features)
        self.log_lengths = _zeros(2, 1, 1)
        self.log_rate = _zeros(1, SCALE_ORDERS, 1)
        self.log_scale = _zeros(1, SCALE_ORDERS, features)
        self.log_gain = _zeros(1, SCALE_ORDERS, 1)
        self.class_scale = _zeros(classes - 1, 1, features)
        self.class_gain = _zeros(classes - 1, 1, 1)
        self.class_loading = _zeros(classes - 1, 1, rank)

    def variances(self) -> Tensor:
        """[3, p] the diagonal parts of B₁, B₂ and D."""
        centres = _LOG_VARIANCE + self.log_variances.new_tensor(self.basis.term_shares).log()
        return (self.log_variances[:, 0] + centres[:, None]).exp() + _VARIANCE_FLOOR

    def columns(self) -> Tensor:
        """[3, q, p] the low-rank parts of B₁, B₂ and D."""
        return self.mixing.view(3, len(self.mixing) // 3, self.mixing.shape[-1])

    @torch.no_grad()
    def widen(self, factors: Tensor) -> None:
        """Multiply each feature's part of B₁, B₂ and D by `factors` [p or 1]."""
        self.log_variances.add_(factors.log())
        self.mixing.mul_(factors.sqrt())

    @torch.no_grad()
    def rescale(self, curve: Tensor, noise: Tensor) -> None:
        """Multiply the variances of each feature's curve and of its noise by these [p]."""
        factors = torch.stack([curve, curve, noise])[:, None]
        self.loadings.mul_(curve.sqrt())
        self.log_variances.add_(factors.log())
        self.columns().mul_(factors.sqrt())

    def _clock(self, times: Tensor) -> Tensor:
        middles = torch.arange(_CLOCK_STEPS, dtype=times.dtype, device=times.device) + 0.5
        shape = self.basis(middles / _CLOCK_STEPS)[:, 1 : SCALE_ORDERS + 1]
        rates = (shape @ self.log_rate[0, :, 0]).exp() / _CLOCK_STEPS
        position = times.clamp(0, 1) * _CLOCK_STEPS
        step = position.long().clamp(max=_CLOCK_STEPS - 1)
        inside = rates.cumsum(0)[step] - rates[step] * (step + 1 - position)
        # Outside the fitted range only the clock runs on, so correlations keep fading.
        clock = inside + times - times.clamp(0, 1)
        lengths = self.log_lengths.flatten().exp() * times.new_tensor(_LENGTHS)
        # A term that faded between one visit and the next could not be told from noise.
        return clock[:, None] / (lengths + self.basis.resolution)

    def terms(self, context: Context, basis: Tensor | None = None) -> KernelTerms:
        """The kernel's ingredients; `basis` may hand over `self.basis(context.times)`."""
        basis = self.basis(context.times) if basis is None else basis
        varying, contrasts = basis[:, 1 : SCALE_ORDERS + 1], context.contrasts
        loadings = self.loadings.permute(1, 2, 0)
        factors = (basis[:, : len(loadings)] @ loadings.flatten(1)).unflatten(1, loadings.shape[1:])
        if contrasts.shape[1]:
            factors = factors * (contrasts @ self.class_loading[:, 0]).exp()[:, None]
        columns = self.columns()
        noise_gain = (varying @ self.log_gain[0] + contrasts @ self.class_gain[:, 0]).exp()
        return KernelTerms(
            factors=factors,
            scale=(varying @ self.log_scale[0] + contrasts @ self.class_scale[:, 0]).exp(),
            gains=nn.functional.pad(noise_gain, (2, 0), value=1.0),
            clock=self._clock(context.times),
            mixers=columns.mT @ columns + torch.diag_embed(self.variances()),
        )

    def forward(self, context: Context) -> StateSpace:
        """The kernel at N visits, in the form that conditioning needs."""
        return self.terms(context).state_space()


class GaussianProcess(nn.Module):
    """Mean m(t) + Σ covariate·effect(t) + Σ contrast·shift(t), and a structured kernel."""

    def __init__(
        self,
        features: int,
        covariates: int,
        classes: int,
        rank: int,
        basis: TimeBasis | NaturalBasis,
    ) -> None:
        super().__init__()
        self.trend = _zeros(1, basis.orders, features)
        self.effects = _zeros(covariates, EFFECT_ORDERS, features)
        self.shifts = _zeros(classes - 1, basis.orders, features)
        self.kernel = StructuredKernel(features, classes, rank, basis)

    def mean(self, context: Context, basis: Tensor | None = None) -> Tensor:
        """[N, p] mean at N visits."""
        basis = self.kernel.basis(context.times) if basis is None else basis
        mean = basis @ self.trend[0]
        for design, curves in (context.covariates, self.effects), (context.contrasts, self.shifts):
            if len(curves):
                products = design[:, :, None] * basis[:, None, : curves.shape[1]]
                mean = mean + products.flatten(1) @ curves.flatten(0, 1)
        return mean
