"""The objective of the warps and the Gaussian process: the likelihood of whole records alone.

Nothing is added to it, so the fit stays valid when subjects leave because of values already seen.
"""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from pfm_lightning.fit.curves import information
from pfm_lightning.fit.curves.minibatch import NUDGE, Minibatch
from pfm_lightning.fit.curves.objective import Extent, Objective, Pieces
from pfm_lightning.model.observation.warp import CellWarp
from pfm_lightning.model.priors import Block
from pfm_lightning.parallel import added_up, each_of
from pfm_lightning.tasks.fitted import Fitted

_HOLD, _SITES = 8.0, 0.03


class ProcessObjective(Objective):
    """Gradients are added over `batches`, this process's share, so that memory stays bounded.

    Each is a random set of records. The curvature is that at the latest evaluation.
    """

    def __init__(
        self,
        fitted: Fitted,
        batches: Sequence[Minibatch],
        extent: Extent,
        variances: Pieces,
        fit_warp: bool,
        stride: int,
    ) -> None:
        self.warp, self.process = fitted.model.warp, fitted.model.process
        self._yes_no = [a for a, domain in enumerate(fitted.schema.domains) if domain.binary]
        self.warp_blocks = self.warp.blocks() if fit_warp else []
        super().__init__(self.process.blocks() + self.warp_blocks, extent, variances)
        self.batches = batches
        self.stride, self.is_costly = stride, stride > 1 or batches[0].has_events

    def refine_sites(self) -> None:
        """Find them so nearly that their errors do not add up in the gradient."""
        for batch in self.batches:
            batch.tolerance = _SITES / self.extent.records**0.5

    def _sums(
        self, compute: Callable[[Minibatch], Sequence[Tensor]], title: str, stride: int
    ) -> list[Tensor]:
        """Over this process's batches, estimated from one in `stride`."""
        chosen = self.batches[::stride]
        sums = added_up(each_of(chosen, compute, title, self.warp.knots.device))
        cells = [sum(b.records.host_used.sum() for b in some) for some in (self.batches, chosen)]
        return [part * float(cells[0] / max(cells[1], 1)) for part in sums]

    def totals(self, compute: Callable[[Minibatch], Sequence[Tensor]]) -> list[Tensor]:
        """Over all processes, of what needs only be approximate."""
        return [self.extent.total(part) for part in self._sums(compute, "Curvature", self.stride)]

    def own_share(self, roughly: bool) -> Tensor:
        """The rough version has one batch in `stride`, and leaves out the events."""

        def gradient(batch: Minibatch) -> list[Tensor]:
            likelihood = batch.of_visits if roughly else batch.log_likelihood
            return [self.with_gradient(lambda: batch.weights * likelihood(self.warp.fixed()))]

        return self._sums(gradient, "Likelihood, by minibatches", self.stride if roughly else 1)[0]

    def constraint(self) -> Tensor | None:
        """Hold the latent variance of a yes/no feature near 1, as a probit model does.

        No likelihood tells it. Left free it would shrink, until no prior held the mean any more.
        """
        if not self._yes_no:
            return None
        kernel = self.process.kernel
        return self.with_gradient(
            lambda: -_HOLD * kernel.typical_variances()[self._yes_no].log() ** 2
        )

    def _nudged(self, blocks: Iterable[Block]) -> list[CellWarp]:
        """The warp, and then the same with each of these parameters nudged for every feature."""
        warps = [self.warp.fixed()]
        for block in blocks:
            for entry in block.parameter.detach().unbind(1):
                before = entry.clone()
                entry.add_(NUDGE)
                warps.append(self.warp.fixed())
                entry.copy_(before)
        return warps

    @torch.no_grad()
    def information(self) -> Pieces:
        warps, effects = self._nudged(self.warp_blocks), self.process.effects
        totals = self.totals(lambda batch: batch.moments(warps))
        summed = self._summed = information.Moments(*totals[len(effects) :])
        # The mean follows a change of the warp, so only what it cannot follow is information.
        prior = 1 / self.variances["trend"][0].repeat_interleave(len(summed.cells))
        self._following = torch.linalg.solve_ex(summed.curve + prior.diag(), summed.coupling).result
        followed = (summed.coupling.T @ self._following).view(summed.warp.shape[:2] * 2)
        warp = summed.warp - followed.diagonal(dim1=0, dim2=2).permute(2, 0, 1)
        found = {term.name: total for term, total in zip(effects, totals, strict=False)}
        for name, parameter, _ in self.warp_blocks:
            size = parameter.shape[1]
            found[name], warp = warp[:, :size, :size], warp[:, size:, size:]
        return (
            found
            | {"trend": summed.curve[None]}
            | information.of_kernel(self.process.kernel, summed)
        )

    @torch.no_grad()
    def evidence(self, scores: Pieces, information: Pieces) -> tuple[Pieces, Pieces]:
        """A warp's shape is let go only if the density at each time calls for one.

        The records would also bend Gaussian features, merely to even out their measurement noise.
        """
        if "shape" not in self.blocks:
            return scores, information
        warps = self._nudged([self.blocks["shape"]])
        score, squares = self.totals(lambda batch: batch.evidence_alone(warps))
        # A subject's visits are worth more than one independent visit, and fewer than all.
        worth = (self._summed.records / self._summed.visits).sqrt()
        return scores | {"shape": worth * score}, information | {"shape": worth * squares}

    def solve(self, inverses: Pieces, gradient: Pieces) -> Pieces:
        """Let the mean follow the warp. With little noise, neither could move far alone."""
        if not self.warp_blocks:
            return super().solve(inverses, gradient)
        sizes = {block.name: block.parameter.shape[1] for block in self.warp_blocks}
        shared = (gradient["trend"].flatten() @ self._following).view(len(self.warp.knots), -1, 1)
        parts = zip(sizes, shared.split([*sizes.values()], 1), strict=True)
        moves = super().solve(inverses, gradient | {n: gradient[n] + part for n, part in parts})
        followed = self._following @ torch.cat([moves[name] for name in sizes], 1).flatten()
        return moves | {"trend": moves["trend"] + followed.view_as(moves["trend"])}
