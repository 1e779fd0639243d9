"""The likelihood fits that go with a flow of single visits, in which every cell is exact."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.model.observation.warp import Warp
from pfm_lightning.model.process import dense, information
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.gaussian import GaussianProcess, StructuredKernel
from pfm_lightning.model.process.likelihood_fit import Extent, LikelihoodFit
from pfm_lightning.model.process.record_groups import RecordGroup, RecordGroups

PANEL_WEIGHT = 0.25


class Sample(NamedTuple):
    """This process's share of the training visits. `values` [N, p] is NaN where not `seen`."""

    context: Context
    values: Tensor
    seen: np.ndarray
    records: RecordGroups
    extent: Extent

    def moments(
        self, kernel: StructuredKernel, records: RecordGroups, design: Tensor
    ) -> information.Moments:
        """Over all processes; `design` [N, p, K] is the warped values' derivative."""
        basis = kernel.basis(self.context.times)
        terms, slots = kernel.terms(self.context, basis), records.take(design)
        local = information.moments(terms, records, self.context, basis, slots)
        return information.Moments(*map(self.extent.total, local))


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
        super().__init__(process.kernel, named, sample.extent, variances)
        self.warp, self.process, self.sample = warp, process, sample
        self.seen = ~sample.values.isnan()
        self.basis = process.kernel.basis(sample.context.times)
        self.ramps, self.hats = warp.ramps(sample.values.nan_to_num())
        visits = np.arange(len(self.seen))[:, None]
        self.alone = RecordGroups([RecordGroup(visits, sample.seen[:, None], self.seen.device)])

    def _log_likelihood(self, panel_weight: float, joint: bool) -> Tensor:
        warped, log_slope = self.warp.combine(self.ramps, self.hats)
        residuals = warped - self.process.mean(self.sample.context, self.basis)
        terms = self.kernel.terms(self.sample.context, self.basis)
        total = panel_weight * dense.log_likelihood(terms, self.alone, self.alone.take(residuals))
        if joint:
            records = self.sample.records
            total = total + dense.log_likelihood(terms, records, records.take(residuals))
        return total + (joint + panel_weight) * (log_slope * self.seen).sum()

    def own_share(self, stride: int) -> Tensor:
        return self.with_gradient(lambda: self._log_likelihood(PANEL_WEIGHT, joint=True))

    def _moments_with_warp(self, records: RecordGroups) -> information.Moments:
        design, tilt = self.warp.sensitivities(self.ramps, self.hats)
        summed = self.sample.moments(self.kernel, records, design)
        tilt = tilt * self.seen[..., None]
        jacobian = self.extent.total(torch.einsum("nak,nam->akm", tilt, tilt))
        return summed._replace(warp=summed.warp + jacobian)

    def curvature(self) -> dict[str, Tensor]:
        context, summed = self.sample.context, self._moments_with_warp(self.sample.records)
        return (
            information.mean_information(summed, context.contrasts.shape[1] + 1)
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
                (score,) = torch.autograd.grad(
                    self._log_likelihood(1.0, joint=False), self.warp.shape
                )
            summed = self._moments_with_warp(self.alone)
            # A subject's visits are worth more than one independent visit, and fewer than all.
            worth = (self.extent.records / summed.records).sqrt()
            evidence["shape"] = worth * self.extent.total(score), worth * summed.warp
        return evidence


class CorrelationFit(LikelihoodFit):
    """C(s, t) = L(s)⁻¹ K(s, t) L(t)⁻ᵀ with L(t)L(t)ᵀ = K(t, t), on pulled-back values."""

    def __init__(
        self, kernel: StructuredKernel, sample: Sample, variances: dict[str, Tensor]
    ) -> None:
        super().__init__(kernel, dict(kernel.named_parameters()), sample.extent, variances)
        self.sample, self.basis = sample, kernel.basis(sample.context.times)

    def own_share(self, stride: int) -> Tensor:
        return self.with_gradient(self._log_likelihood)

    def _log_likelihood(self) -> Tensor:
        terms = self.kernel.terms(self.sample.context, self.basis)
        root = torch.linalg.cholesky_ex(terms.marginal()).L
        coloured = (root @ self.sample.values[..., None])[..., 0]
        records, volume = self.sample.records, root.diagonal(dim1=1, dim2=2).log().sum()
        return volume + dense.log_likelihood(terms, records, records.take(coloured))

    def curvature(self) -> dict[str, Tensor]:
        no_warp = self.sample.values[..., None][..., :0]
        summed = self.sample.moments(self.kernel, self.sample.records, no_warp)
        return information.kernel_information(self.kernel, summed)
