"""A panel as the flow of forecasts reads it, in training and afterwards."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.panel import Panel
from pfm_lightning.forecast.model.filters import Filters
from pfm_lightning.forecast.model.network import described
from pfm_lightning.forecast.model.series import Cuts, Series
from pfm_lightning.forecast.model.wide import WideModel
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.model.process.context import Context

_VISITS_AT_ONCE = 8192
# From a feature's domain, its cells and their sides to points on the real line.
Placing = Callable[[Domain, Floats, np.ndarray], Floats]


@torch.no_grad()
def latent_cells(
    model: PanelModel, domains: Sequence[Domain], panel: Panel, place: Placing
) -> Tensor:
    """[..., C] the measured cells on the law's scale, feature by feature."""
    warp, found = model.warp.fixed(), []
    for feature, (domain, cells, sides) in enumerate(
        zip(domains, panel.values.T, panel.sides.T, strict=True)
    ):
        seen = ~np.isnan(cells)
        points = place(domain, cells[seen], sides[seen])
        # Few values are distinct.
        distinct, copies = (
            torch.tensor(part, device=model.device)
            for part in np.unique(points, return_inverse=True)
        )
        warped = warp(distinct.nan_to_num(0, 0, 0), torch.full_like(distinct, feature).long())[0]
        found.append(
            torch.where(distinct.isfinite(), warped, distinct).float()[copies.view(points.shape)]
        )
    return torch.cat(found, -1)


def midpoints(domain: Domain, cells: Floats, sides: np.ndarray) -> Floats:
    return domain.encode(cells, np.full(len(cells), 0.5))[0]


def mean_at(model: PanelModel, context: Context) -> Tensor:
    """[N, p] the Gaussian process's."""
    starts = range(0, max(len(context.times), 1), _VISITS_AT_ONCE)
    parts = (context.take(slice(start, start + _VISITS_AT_ONCE)) for start in starts)
    return torch.cat([model.process.mean(part).float() for part in parts])


class CutRecords:
    """`context` is that of the panel's visits. A wide model's `filters` predict any cut at once."""

    @torch.no_grad()
    def __init__(
        self, model: PanelModel, domains: Sequence[Domain], panel: Panel, context: Context
    ) -> None:
        self.model, self.filters = model, None
        self.series = series = Series(panel, latent_cells(model, domains, panel, midpoints))
        if isinstance(model, WideModel):
            residuals = series.values - mean_at(model, context)[series.visits, series.features]
            self.filters = Filters(series, residuals, model.scales)

    def inputs(self, cuts: Cuts, quantiles: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        """Descriptors [p, ·, M] of the predictions' `quantiles` [M, p, ·], and all else [·, M]."""
        resolution = torch.as_tensor(self.model.process.kernel.basis.resolution)
        descriptors = described(quantiles.transpose(0, 1), self.series.past(cuts), resolution)
        told = torch.cat(
            [2 * context.times.clamp(0, 1)[:, None] - 1, context.covariates.clamp(-5, 5)], 1
        )
        return descriptors, told.T.float()
