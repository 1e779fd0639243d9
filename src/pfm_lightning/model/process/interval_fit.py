"""The warps and the Gaussian process of the default, by the likelihood of whole records alone.

Nothing is added to that likelihood, so the fit stays valid when subjects leave because of values
already seen. Cells that stand for intervals enter through their sites.
"""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from pfm_lightning.model.observation.power_warp import CellWarp, PowerWarp
from pfm_lightning.model.process import information, shrinkage
from pfm_lightning.model.process.algebra import signed
from pfm_lightning.model.process.gaussian import GaussianProcess
from pfm_lightning.model.process.likelihood_fit import (
    STEPS_A_ROUND,
    WIGGLE_CAUTION,
    Extent,
    LikelihoodFit,
    Solve,
)
from pfm_lightning.model.process.minibatch import NUDGE, Minibatch
from pfm_lightning.model.process.natural_basis import NaturalBasis
from pfm_lightning.model.process.persistence import mend_persistence
from pfm_lightning.model.process.uncertainty import CurveError
from pfm_lightning.parallel import added_up, each_of

_PATIENCE = 5
_WIDENINGS, _TOO_NARROW = 3, 20.0
# Among more features than this, one always has far to go.
_MANY_FEATURES = 12


class IntervalFit(LikelihoodFit):
    """Gradients are added over `batches`, this process's share, so that memory stays bounded.

    Each is a random set of records. `has_intervals` tells whether any process has such cells.
    """

    def __init__(
        self,
        warp: PowerWarp,
        process: GaussianProcess,
        error: CurveError | None,
        batches: Sequence[Minibatch],
        extent: Extent,
        has_intervals: bool,
        variances: dict[str, Tensor],
        fit_warp: bool,
    ) -> None:
        named = {name.split(".")[-1]: value for name, value in process.named_parameters()}
        self.warp_parameters = warp.fitted_parameters()
        self.warp_sizes = [value.shape[1] for value in self.warp_parameters.values()]
        named |= self.warp_parameters if fit_warp else {}
        straight = {"shape": torch.full_like(warp.shape[..., 0], shrinkage.SMALLEST)}
        super().__init__(process.kernel, named, extent, straight | variances)
        self.warp, self.process, self.error = warp, process, error
        self.batches, self.has_intervals = batches, has_intervals
        self.each_alone = len(warp.knots) > _MANY_FEATURES
        self._point_of_sites = warp.knots.new_zeros(0)

    def _sums(
        self, compute: Callable[[Minibatch], Sequence[Tensor]], title: str, stride: int = 1
    ) -> list[Tensor]:
        """Over this process's batches, estimated from one in `stride`."""
        chosen = self.batches[::stride]
        sums = added_up(each_of(chosen, compute, title, self.warp.knots.device))
        cells = [sum(b.records.host_used.sum() for b in own) for own in (self.batches, chosen)]
        return [part * float(cells[0] / max(cells[1], 1)) for part in sums]

    def _totals(self, compute: Callable[[Minibatch], Sequence[Tensor]]) -> list[Tensor]:
        """Over all processes, of what needs only be approximate."""
        return [self.extent.total(part) for part in self._sums(compute, "Curvature", self.stride)]

    def own_share(self, stride: int) -> Tensor:
        def gradient(batch: Minibatch) -> list[Tensor]:
            return [self.with_gradient(lambda: batch.log_likelihood(self.warp.fixed()))]

        return self._sums(gradient, "Likelihood, by minibatches", stride)[0]

    def _update_sites(self) -> None:
        point = torch.nn.utils.parameters_to_vector(self.parameters.values())
        if self.has_intervals and not torch.equal(point, self._point_of_sites):
            warp, self._latest, self._point_of_sites = self.warp.fixed(), None, point
            title, device = "Rounded and censored values", self.warp.knots.device
            list(each_of(self.batches, lambda batch: batch.update_sites(warp), title, device))

    def evaluate_exactly(self) -> tuple[Tensor, Tensor]:
        self._update_sites()
        return self.evaluate()

    @torch.no_grad()
    def make_room(self) -> None:
        """Widen a start that is far too narrow for some features, which would take many steps."""
        warp = self.warp.fixed()
        for _ in range(_WIDENINGS):
            self._update_sites()
            squares, expected = self._totals(lambda batch: batch.surprise(warp))
            factors = (squares / expected).nan_to_num(1, 1)
            if not (factors > _TOO_NARROW).any():
                break
            self.kernel.widen(torch.where(factors > _TOO_NARROW, factors, 1))

    @torch.no_grad()
    def round(self, steps: int = STEPS_A_ROUND, adapt_priors: bool = True) -> tuple[float, float]:
        self._update_sites()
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
        axes = signed(axes)
        loadings.copy_(axes.T @ loadings)
        self.kernel.class_loading.zero_()
        self._latest = None

    def is_negligible(self, gain: float) -> bool:
        """Cells with an open end say little each, so that gains are smaller and come later."""
        cells = torch.stack([(batch.coarse & ~batch.closed).sum() for batch in self.batches])
        open_ended = float(self.extent.total(cells.sum())) / self.extent.cells
        return super().is_negligible(gain * (1 + _PATIENCE * open_ended))

    @torch.no_grad()
    def _nudged(self, names: Iterable[str]) -> list[CellWarp]:
        """The warp, and then the same with each of these parameters nudged for every feature."""
        warps = [self.warp.fixed()]
        for parameter in (self.warp_parameters[name] for name in names):
            for entry in parameter.detach().unbind(1):
                before = entry.clone()
                entry.add_(NUDGE)
                warps.append(self.warp.fixed())
                entry.copy_(before)
        return warps

    def evidence(
        self, scores: dict[str, Tensor], curvature: dict[str, Tensor]
    ) -> dict[str, tuple[Tensor, Tensor]]:
        """A warp's shape is let go only if the density at each time calls for one.

        The records would also bend Gaussian features, merely to even out their measurement noise.
        """
        evidence = super().evidence(scores, curvature)
        terms = self._summed.independent.repeat_interleave(len(self.kernel.mixing) // 3)
        for name, draws in ("loadings", self._summed.records), ("mixing", terms):
            if name in evidence:
                factors = self.parameters[name].flatten(1)
                stiff = information.against_pruning(factors, curvature[name], draws)
                evidence[name] = scores[name], stiff
        if "shape" not in evidence:
            return evidence
        warps = self._nudged(["shape"])
        score, squares = self._totals(lambda batch: batch.evidence_alone(warps))
        # A subject's visits are worth more than one independent visit, and fewer than all.
        worth = (self._summed.records / self._summed.visits).sqrt()
        return evidence | {"shape": (worth * score[..., None], worth * squares)}

    def adapted_variances(self, name: str, score: Tensor, information: Tensor) -> Tensor:
        if name != "shape":
            found = super().adapted_variances(name, score, information)
            if name == "trend":
                # Zero is the mean of the cells that were seen, so shrinking the level or the slope
                # would lean towards the subjects who stayed.
                found[:, :2] = found[:, :2].clamp(min=1)
            return found
        # Once let go, a shape follows the records, and the rest of the fit comes to lean on it.
        before = self.variances[name]
        caution = torch.full_like(self.variances[name], WIGGLE_CAUTION)
        found = shrinkage.update_variances(self.warp.shape, score, information, before, caution)
        return torch.maximum(before, found)

    @torch.no_grad()
    def curvature(self) -> dict[str, Tensor]:
        warps = self._nudged(self.warp_parameters)
        summed = self._summed = information.Moments(
            *self._totals(lambda batch: batch.moments(warps))
        )
        # The mean follows a change of the warp, so only what it cannot follow is information.
        followed = (summed.coupling.T @ self._following()).view(summed.warp.shape[:2] * 2)
        warp = summed.warp - followed.diagonal(dim1=0, dim2=2).permute(2, 0, 1)
        rows = enumerate(zip(self.warp_parameters, warp.split(self.warp_sizes, 1), strict=True))
        return (
            information.mean_information(summed, len(self.process.shifts) + 1)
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
        warp, total, basis = self.warp.fixed(), self.extent.total, self.kernel.basis
        if self.has_intervals:
            mend_persistence(self.batches[0], warp, total)
        super().finish()
        # The factors are estimated from one score a record, and so is the mean along them.
        self.kernel.loadings.mul_((1 + 2 / self.extent.records) ** 0.5)
        if self.error is not None and isinstance(basis, NaturalBasis):
            (precision,) = self._sums(lambda batch: [batch.precision_of_the_mean(warp)], "Error")
            times = torch.cat([batch.context.times for batch in self.batches])
            self.error.estimate(
                self.process, basis, times, 1 / total(precision).clamp(min=1e-3), total
            )
