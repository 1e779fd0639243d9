"""Some subjects' records, as the default's likelihood takes them. Shapes are `record_groups`'."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.fit.curves import information
from pfm_lightning.model.observation.sites import TOLERANCE, Sites, sites_given, truncated_normal
from pfm_lightning.model.observation.thresholded import finely_rounded
from pfm_lightning.model.observation.warp import CellWarp
from pfm_lightning.model.process import dense
from pfm_lightning.model.process.gaussian import KernelParts
from pfm_lightning.model.process.record_groups import RecordGroups
from pfm_lightning.tasks.fitted import Fitted

# The step of the warp's parameters in its finite differences.
NUDGE = 1e-6


def sites_of(
    parts: KernelParts, records: RecordGroups, ends: Tensor, tolerance: float = TOLERANCE
) -> Sites:
    """[S] each, for centred cells between `ends` [2, S]."""
    found = []
    pairs = zip(dense.covariances(parts, records), records.split(*ends), strict=True)
    for (group, covariance, scale), (_, bounds) in pairs:
        lower, upper = (torch.where(group.mask, end / scale, 0) for end in bounds)
        values, site_var, log_weights = sites_given(covariance, lower, upper, tolerance)
        rescaled = values * scale, site_var * scale**2, log_weights + scale.log() * (lower < upper)
        found.append(torch.stack(rescaled).flatten(1))
    return Sites(*torch.cat(found, dim=1))


class Minibatch:
    """Records whose cells lie between `ends` [2, N, p] before the warp, and the model at them.

    Attributes:
        coarse: [S] the cells that stand for intervals, of which some are `closed` at both ends.
        sites: [S] each. They move and stretch with their intervals, which gives the warp its exact
            gradient.
        has_sites: Some cell is more than finely rounded, so its site has to be found.
        tolerance: How nearly they are found.
    """

    tolerance, has_events = TOLERANCE, False

    def __init__(self, fitted: Fitted, panel: Panel, records: RecordGroups, ends: Floats) -> None:
        self.process, self.records = fitted.model.process, records
        context = self.context = fitted.context_of(panel)
        self.weights = fitted.tensor(panel.subject_weights)
        self._basis = self.process.kernel.basis(context.times)
        tensor, used = records.groups[0].tensor, records.host_used
        lower, upper = np.where(used, ends.reshape(2, -1)[:, records.host_cells], 0)
        coarse, open_ends = lower < upper, np.isinf([lower, upper])
        self.has_intervals, closed = bool(coarse.any()), coarse & ~open_ends.any(0)
        self.coarse, self.closed, self._open = tensor(coarse), tensor(closed), tensor(open_ends)
        first = np.where(open_ends[0], upper, lower)
        anchors = np.stack([first, np.where(closed, upper, first)][: 1 + self.has_intervals])
        # Measurements repeat, so only the distinct values of each feature go through the warp.
        keys = (records.host_cells % ends.shape[2] + 1j * anchors).ravel()
        distinct, places = np.unique(keys, return_inverse=True)
        self._points = tensor(distinct.imag), tensor(distinct.real.astype(np.int64))
        self._places = tensor(places)
        rounded = finely_rounded(fitted.schema.domains, *ends).ravel()[records.host_cells] & used
        self.has_sites, self._propagated = (coarse & ~rounded).any(), tensor(coarse & ~rounded)
        self.sites = Sites(*tensor(np.outer([1 / 2, 1 / 12, 0], rounded)))

    def _anchors(self, warp: CellWarp) -> tuple[Tensor, Tensor]:
        """The warped finite ends [1 or 2, S] of the cells, and the log-slope [S] at the first."""
        warped, log_slope, count = *warp(*self._points), len(self.coarse)
        warped = warped.index_select(0, self._places).view(-1, count)
        return warped, log_slope.index_select(0, self._places[:count])

    def ends(self, warp: CellWarp) -> Tensor:
        """[2, S] the warped ends."""
        infinite = self.context.times.new_tensor([[-torch.inf], [torch.inf]])
        return torch.where(self._open, infinite, self._anchors(warp)[0])

    def cells(self, warp: CellWarp) -> tuple[Tensor, Tensor, Tensor]:
        """[S] the cells as Gaussian measurements: values, variances and log-weights."""
        warped, log_slope = self._anchors(warp)
        if not self.has_intervals:
            return warped[0], self.sites.variances, log_slope
        width = torch.where(self.closed, warped[1] - warped[0], 1)
        log_weights = torch.where(self.coarse, width.log() + self.sites.log_weights, log_slope)
        return warped[0] + self.sites.values * width, self.sites.variances * width**2, log_weights

    def model(self) -> tuple[Tensor, KernelParts]:
        """The mean [S] and the kernel, as the parameters stand."""
        mean = self.records.take(self.process.mean(self.context, self._basis))
        return mean, self.process.kernel.parts(self.context, self._basis)

    @torch.no_grad()
    def _update_sites(self, warp: CellWarp, mean: Tensor, parts: KernelParts) -> None:
        """The likelihood is stationary in the sites, so its gradient can take them as fixed."""
        lower, upper = ends = self.ends(warp) - mean
        values, site_var, log_weights = sites_of(parts, self.records, ends, self.tolerance)
        anchor = torch.where(self._open[0], upper, lower)
        width = torch.where(self.closed, upper - lower, 1)
        relative = (values - anchor) / width, site_var / width**2, log_weights - width.log()
        pairs = zip(relative, self.sites, strict=True)
        self.sites = Sites(*(new.where(self._propagated, old) for new, old in pairs))

    def residuals(self, warp: CellWarp) -> tuple[Tensor, Tensor, Tensor, KernelParts]:
        """`cells` less the mean, with the sites found afresh; and the kernel."""
        mean, parts = self.model()
        if self.has_sites:
            self._update_sites(warp, mean, parts)
        values, site_var, log_weights = self.cells(warp)
        return values - mean, site_var, log_weights, parts

    def log_likelihood(self, warp: CellWarp) -> Tensor:
        """[n] one for each record."""
        return self.of_visits(warp)

    def of_visits(self, warp: CellWarp) -> Tensor:
        """The same without any events."""
        residuals, site_var, log_weights, parts = self.residuals(warp)
        gaussian = dense.log_likelihood(parts, self.records, residuals, site_var)
        return gaussian + self.records.by_record(log_weights)

    def _by_warp(self, measure: Callable[[CellWarp], Tensor], warps: Sequence[CellWarp]) -> Tensor:
        """[..., S, K] the derivatives of `measure` [..., S], from a warp and K nudged ones."""
        here, *moved = map(measure, warps)
        return (
            (torch.stack([here, *moved], -1)[..., 1:] - here[..., None])
            * self.records.used[:, None]
            / NUDGE
        )

    def by_feature(self, values: Tensor) -> Tensor:
        """[p, ...] the sums of `values` [S, ...] over each feature's cells."""
        sums = values.new_zeros(self.process.trend.shape[-1], *values.shape[1:])
        used = self.records.used.view(-1, *[1] * (values.dim() - 1))
        return sums.index_add_(0, self.records.features, values * used)

    def _squares(self, derivatives: Tensor) -> Tensor:
        return self.by_feature(derivatives[:, :, None] * derivatives[:, None])

    def moments(self, warps: Sequence[CellWarp]) -> list[Tensor]:
        """`information.moments`, with what the warp's Jacobian adds."""
        design, tilt = self._by_warp(lambda warp: torch.stack(self.cells(warp)[::2]), warps)
        kernel, effects, site_var = (
            self.process.kernel,
            self.process.effects,
            self.cells(warps[0])[1],
        )
        found = information.moments(kernel, effects, self.records, self.context, design, site_var)
        information.Moments(*found[len(effects) :]).warp.add_(self._squares(tilt))
        return found

    def evidence_alone(self, warps: Sequence[CellWarp]) -> tuple[Tensor, Tensor]:
        """The warp's score [p, K] and information [p, K, K], had each cell been seen alone."""
        mean, parts = self.model()
        spread = self.records.take(parts.variances()).sqrt()

        def alone(warp: CellWarp) -> Tensor:
            warped, log_slope = self._anchors(warp)
            found = log_slope - ((warped[0] - mean) / spread).square() / 2
            if self.has_intervals:
                ends = ((self.ends(warp) - mean) / spread)[:, self.coarse]
                found[self.coarse] = truncated_normal(*ends)[0]
            return found

        each = self._by_warp(alone, warps)
        return self.by_feature(each), self._squares(each)

    def precision_of_the_mean(self, warp: CellWarp) -> Tensor:
        """[p] that of the mean of each feature's cells, from what visits hardly share."""
        parts = self.model()[1]
        rough, _, noise = parts.mixers.diagonal(dim1=1, dim2=2)
        noise = self.records.take((rough + noise * parts.gains[:, 2:] ** 2) * parts.scale**2)
        return self.by_feature(1 / (noise + self.cells(warp)[1]))
