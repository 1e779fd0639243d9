"""The warps and the Gaussian process of the default, by the likelihood of whole records alone.

Nothing is added to that likelihood, so the fit stays valid when subjects leave because of values
already seen. Cells that stand for intervals enter through their sites.
"""

from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor

from pfm_lightning.model.observation.power_warp import PowerWarp
from pfm_lightning.model.observation.sites import Sites, propagate, truncated_normal
from pfm_lightning.model.observation.thresholded import warp_ends
from pfm_lightning.model.process import dense, information, shrinkage
from pfm_lightning.model.process.gaussian import GaussianProcess
from pfm_lightning.model.process.likelihood_fit import (
    STEPS_A_ROUND,
    WIGGLE_CAUTION,
    LikelihoodFit,
    Sample,
    Solve,
)
from pfm_lightning.model.process.natural_basis import NaturalBasis
from pfm_lightning.model.process.persistence import mend_persistence
from pfm_lightning.model.process.uncertainty import CurveError

_NUDGE = 1e-6
_PATIENCE = 5


class IntervalFit(LikelihoodFit):
    """`sample.values` is [N, p] the cells' lower ends before the warp, and `upper` their upper.

    `upper` is None if every cell is exact, on all processes.
    """

    def __init__(
        self,
        warp: PowerWarp,
        process: GaussianProcess,
        error: CurveError | None,
        sample: Sample,
        upper: Tensor | None,
        variances: dict[str, Tensor],
        fit_warp: bool,
    ) -> None:
        named = {name.split(".")[-1]: value for name, value in process.named_parameters()}
        self.warp_parameters = warp.fitted_parameters()
        self.warp_sizes = [value.shape[1] for value in self.warp_parameters.values()]
        named |= self.warp_parameters if fit_warp else {}
        straight = {"shape": torch.full_like(warp.shape[..., 0], shrinkage.SMALLEST)}
        super().__init__(process.kernel, named, sample, straight | variances)
        self.warp, self.process, self.error = warp, process, error
        self.basis = process.kernel.basis(sample.context.times)
        self.has_intervals, upper = upper is not None, sample.values if upper is None else upper
        self.seen, self.coarse = ~sample.values.isnan(), sample.values < upper
        self.ends = torch.stack([torch.where(self.seen, end, 0) for end in (sample.values, upper)])
        self.closed = self.coarse & self.ends.isfinite().all(0)
        # A site moves and stretches with its interval, which gives the warp its exact gradient.
        anchor = torch.where(self.ends[0].isfinite(), self.ends[0], self.ends[1])
        anchors = [anchor, torch.where(self.closed, self.ends[1], anchor)]
        self.anchors = torch.stack(anchors[: 1 + self.has_intervals])
        self.sites = Sites(*torch.zeros(3, *anchor.shape).to(anchor))

    def _cells(self) -> tuple[Tensor, Tensor, Tensor]:
        """[N, p] the cells as Gaussian measurements: values, blur and log-weights."""
        warped, log_slope = self.warp(self.anchors)
        width = torch.where(self.closed, warped[-1] - warped[0], 1)
        log_weights = torch.where(self.coarse, width.log() + self.sites.log_weights, log_slope[0])
        return warped[0] + self.sites.values * width, self.sites.blur * width**2, log_weights

    @torch.no_grad()
    def update_sites(self) -> None:
        """Find the sites for the parameters as they stand."""
        context = self.sample.context
        terms, mean = self.kernel.terms(context, self.basis), self.process.mean(context, self.basis)
        lower, upper = warp_ends(self.warp, self.ends) - mean
        found = torch.stack([torch.where(lower.isfinite(), lower, upper), 0 * mean, 0 * mean])
        anchor = found[0].clone()
        for group in self.sample.groups:
            low, high = (torch.where(group.seen, end[group.visits], 0) for end in (lower, upper))
            sites = propagate(low, high, partial(dense.precisions, terms, group))
            present = group.seen.any(-1)
            found[:, group.visits[present]] = torch.stack(sites)[:, present]
        width = torch.where(self.closed, upper - lower, 1)
        relative = (found[0] - anchor) / width, found[1] / width**2, found[2] - width.log()
        self.sites = Sites(*(part * self.coarse for part in relative))

    def round(self, steps: int = STEPS_A_ROUND, adapt_priors: bool = True) -> tuple[float, float]:
        if self.has_intervals:
            self.update_sites()
            self._latest = None
        result = super().round(steps, adapt_priors)
        if not adapt_priors:
            self._separate_factors()
        return result

    @torch.no_grad()
    def _separate_factors(self) -> None:
        """Turn the factors so that the records tell them apart, which changes no covariance.

        The evidence judges each factor alone, and would prune several that share a real direction.
        """
        loadings = self.kernel.loadings.flatten(1)
        information = self.curvature()["trend"][0, : loadings.shape[1], : loadings.shape[1]]
        axes = torch.linalg.eigh(loadings @ information @ loadings.T).eigenvectors.flip(1)
        axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
        loadings.copy_(axes.T @ loadings)
        self.kernel.class_loading.zero_()
        self._latest = None

    def is_negligible(self, gain: float) -> bool:
        """Cells with an open end say little each, so that gains are smaller and come later."""
        open_ended = float(self.sample.total((self.coarse & ~self.closed).sum())) / self._cell_count
        return super().is_negligible(gain * (1 + _PATIENCE * open_ended))

    def log_likelihood(self) -> Tensor:
        values, blur, log_weights = self._cells()
        residuals = values - self.process.mean(self.sample.context, self.basis)
        terms = self.kernel.terms(self.sample.context, self.basis)._replace(blur=blur)
        total = (log_weights * self.seen).sum()
        for group in self.sample.groups:
            total = total + dense.log_likelihood(terms, residuals, group)
        return total

    @torch.no_grad()
    def _by_warp(self, measure: Callable[[], Tensor], names: Iterable[str]) -> Tensor:
        """[..., N, p, K] the derivatives of `measure` [..., N, p] by the warp's parameters."""
        here, moved = measure(), []
        for parameter in (self.warp_parameters[name] for name in names):
            for entry in parameter.detach().unbind(1):
                before = entry.clone()
                entry.add_(_NUDGE)
                moved.append(measure() - here)
                entry.copy_(before)
        return torch.stack(moved, -1) * self.seen[..., None] / _NUDGE

    def evidence(
        self, scores: dict[str, Tensor], curvature: dict[str, Tensor]
    ) -> dict[str, tuple[Tensor, Tensor]]:
        """A warp's shape is let go only if the density at each time calls for one.

        The records would also bend Gaussian features, merely to even out their measurement noise.
        """
        evidence, context = super().evidence(scores, curvature), self.sample.context
        terms = self._summed.independent.repeat_interleave(len(self.kernel.mixing) // 3)
        for name, draws in ("loadings", self._summed.records), ("mixing", terms):
            if name in evidence:
                factors = self.parameters[name].flatten(1)
                stiff = information.against_pruning(factors, curvature[name], draws)
                evidence[name] = scores[name], stiff
        if "shape" not in evidence:
            return evidence
        mean = self.process.mean(context, self.basis)
        spread = self.kernel.terms(context, self.basis).marginal().diagonal(dim1=1, dim2=2).sqrt()

        def alone() -> Tensor:
            warped, log_slope = self.warp(self.anchors[0])
            exact = log_slope - ((warped - mean) / spread).square() / 2
            if not self.has_intervals:
                return exact
            lower, upper = (warp_ends(self.warp, self.ends) - mean) / spread
            return torch.where(self.coarse, truncated_normal(lower, upper + ~self.coarse)[0], exact)

        each, total = self._by_warp(alone, ["shape"]), self.sample.total
        # A subject's visits are worth more than one independent visit, and fewer than all.
        worth = (self.sample.records / total(self.seen.any(1).sum())).sqrt()
        squares = total(torch.einsum("nak,nam->akm", each, each))
        return evidence | {"shape": (worth * total(each.sum(0))[..., None], worth * squares)}

    def adapted_variances(self, name: str, score: Tensor, information: Tensor) -> Tensor:
        if name != "shape":
            found = super().adapted_variances(name, score, information)
            if name == "trend":
                # Zero is the mean of the cells that were seen, so shrinking the level or the slope
                # would lean towards the subjects who stayed.
                found[:, :2] = found[:, :2].clamp(min=1)
            return found
        # Once let go, a shape follows the records, and the rest of the fit comes to lean on it.
        before, caution = (
            self.variances[name],
            torch.full_like(self.variances[name], WIGGLE_CAUTION),
        )
        found = shrinkage.update_variances(self.warp.shape, score, information, before, caution)
        return torch.maximum(before, found)

    def curvature(self) -> dict[str, Tensor]:
        context = self.sample.context
        design, tilt = self._by_warp(lambda: torch.stack(self._cells()[::2]), self.warp_parameters)
        terms = self.kernel.terms(context, self.basis)._replace(blur=self._cells()[1])
        summed = self._summed = self._moments(terms, self.basis, design, self.sample.groups)
        squares = context.covariates.square() * self.seen.sum(1, keepdim=True)
        power = self.sample.total(squares.sum(0)) / summed.cells.sum()
        # The mean follows a change of the warp, so only what it cannot follow is information.
        followed = (summed.coupling.T @ self._following()).view(
            *design.shape[1:], *design.shape[1:]
        )
        warp = summed.warp - followed.diagonal(dim1=0, dim2=2).permute(2, 0, 1)
        warp = warp + self.sample.total(torch.einsum("nak,nam->akm", tilt, tilt))
        rows = enumerate(zip(self.warp_parameters, warp.split(self.warp_sizes, 1), strict=True))
        return (
            information.mean_information(summed, power, context.contrasts.shape[1] + 1)
            | information.kernel_information(self.kernel, summed)
            | {name: row.split(self.warp_sizes, 2)[place] for place, (name, row) in rows}
        )

    def _following(self) -> Tensor:
        """[M·p, p·K] how the mean follows a change of the warps."""
        summed = self._summed
        prior = 1 / self.variances["trend"][0].repeat_interleave(len(summed.cells))
        return torch.linalg.solve_ex(summed.curve + torch.diag(prior), summed.coupling).result

    def preconditioner(self, solve: Solve) -> Solve:
        """Let the mean follow the warp. With little noise, neither could move far alone."""
        if "shape" not in self.parameters:
            return solve
        following = self._following()

        def together(pieces: dict[str, Tensor]) -> dict[str, Tensor]:
            pulled = (pieces["trend"].flatten() @ following).view(len(pieces["shape"]), -1, 1)
            pulls = zip(self.warp_parameters, pulled.split(self.warp_sizes, 1), strict=True)
            moves = solve(pieces | {name: pieces[name] + pull for name, pull in pulls})
            followed = following @ torch.cat([moves[n] for n in self.warp_parameters], 1).flatten()
            return moves | {"trend": moves["trend"] + followed.view_as(moves["trend"])}

        return together

    @torch.no_grad()
    def finish(self) -> None:
        if self.has_intervals:
            ends = warp_ends(self.warp, self.ends) - self.process.mean(self.sample.context)
            mend_persistence(self.kernel, self.sample, ends)
        super().finish()
        # The factors are estimated from one score a record, and so is the mean along them.
        self.kernel.loadings.mul_((1 + 2 / self.sample.records) ** 0.5)
        basis = self.kernel.basis
        if self.error is not None and isinstance(basis, NaturalBasis):
            self.error.estimate(self.process, basis, self.sample, self._errors_of_the_mean())

    def _errors_of_the_mean(self) -> Tensor:
        """[p] the variance of the mean of each feature's cells, from what visits hardly share."""
        terms = self.kernel.terms(self.sample.context, self.basis)
        rough, _, noise = terms.mixers.diagonal(dim1=1, dim2=2)
        noise = (rough + noise * terms.gains[:, 2:] ** 2) * terms.scale**2
        return 1 / self.sample.total((self.seen / (noise + self._cells()[1])).sum(0))
