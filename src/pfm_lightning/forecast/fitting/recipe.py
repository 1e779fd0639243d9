"""How the cheap model of a wide table is fitted."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.cohort_fit import CohortFit, FoldModel
from pfm_lightning.fit.curves.start import from_final, lay_out_curves, start, thin_columns
from pfm_lightning.fit.lbfgs import minimise
from pfm_lightning.fit.recipe import Recipe
from pfm_lightning.fit.work import Report, Step, Work
from pfm_lightning.forecast.model.filters import filtered, scales_from
from pfm_lightning.forecast.model.records import latent_cells, mean_at, midpoints
from pfm_lightning.forecast.model.series import Series
from pfm_lightning.forecast.model.wide import WideModel
from pfm_lightning.model.observation.dequantised import Dequantised

# Of each feature, for its six parameters; and visits, for the mean.
_ENOUGH_CELLS, _ENOUGH_VISITS = 4000, 60_000
_ORDERS, _RIDGE, _MOST_STEPS, _PRIOR_CELLS = 8, 20.0, 40, 2.0
# The logarithms that `scales_from` takes: about even shares, and a fast and a slow decay.
_TYPICAL = (-0.7, -0.9, -0.7, -1.0, 3.0, 1.0)


class WideRecipe(Recipe):
    flow_training = None

    def steps(self, fit: CohortFit, member: FoldModel) -> dict[str, Step]:
        if member is fit.final:
            return {"start": start, "means": _means, "time scales": _time_scales}
        refitted: dict[str, Step] = {"start": from_final, "means": _means}
        # Six numbers a feature are not overfitted, so other folds only need means of their own.
        return refitted | {"time scales": _time_scales} if member is fit.validation else refitted

    def check(self, schema: Schema, panel: Panel) -> None:
        if panel.sides.any():
            raise InputError(
                "The table has censored values, such as <50, which the forecast preset's process "
                "for wide tables cannot read. Use the default preset with forecast.max_steps 5000."
            )

    def schema(self, cohort: Cohort) -> Schema:
        return cohort.modelled_schema(thresholds=False)

    def cohort(self, fit: CohortFit) -> Cohort:
        return replace(fit.source, panel=fit.source.without_isolated)

    def points(self, fit: CohortFit, cells: Floats) -> Floats:
        observation = Dequantised(fit.outline.schema.domains, fit.final.model.warp)
        return observation.unbound(cells, np.random.default_rng(0).random(cells.shape))[0]

    def lay_out(self, work: Work, pieces: Panel) -> int:
        points = self.points(work.fit, thin_columns(work.fit.cohort.panel.values))
        return min(lay_out_curves(work, pieces, points), _ORDERS)

    def describe(self, fit: CohortFit, member: FoldModel) -> dict[str, Any]:
        return {"independent_features": True}


def _shuffled(work: Work, visits: int) -> Panel:
    """Random subjects with about so many `visits`."""
    subjects = np.random.default_rng(0).permutation(work.subjects)
    enough = np.searchsorted(work.fit.cohort.panel.counts[subjects].cumsum(), visits)
    return work.fit.cohort.panel.select(subjects[: enough + 1])


@torch.no_grad()
def _means(work: Work) -> Report:
    """Ridge regressions on the mean's terms. A subject's cells weigh the less, the more it has."""
    fitted, panel = work.fitted, _shuffled(work, _ENOUGH_VISITS)
    process, context = fitted.model.process, fitted.context_of(panel)
    basis, terms = process.kernel.basis(context.times), process.terms.used
    columns = [term.expanded(context, basis)[..., :_ORDERS] for term in terms]
    design = torch.cat([column.flatten(1) for column in columns], 1)
    cells = latent_cells(fitted.model, fitted.schema.domains, panel, midpoints).double()
    values = cells.split((~np.isnan(panel.values)).sum(0).tolist())
    ridge = _RIDGE * torch.ones_like(design[0])
    ridge[0] = 1e-6
    for feature, seen in enumerate(~np.isnan(panel.values.T)):
        owners, rows = panel.owners[seen], fitted.tensor(np.flatnonzero(seen))
        weighted = design[rows].T * fitted.tensor(
            panel.subject_weights[owners] * np.bincount(owners)[owners] ** -0.5
        )
        found = torch.linalg.solve(
            weighted @ design[rows] + ridge.diag(), weighted @ values[feature]
        )
        parts = found.split([column[0].numel() for column in columns])
        for term, column, part in zip(terms, columns, parts, strict=True):
            term.coefficients[..., feature] = 0
            term.coefficients[:, : column.shape[2], feature] = part.view(column.shape[1:])
    return Report(len(panel))


def _spread_out(domain: Domain, cells: Floats, sides: np.ndarray) -> Floats:
    """Over their intervals, or a run of equal whole numbers would have no noise."""
    return domain.encode(cells, np.random.default_rng(0).random(len(cells)))[0]


def _time_scales(work: Work) -> Report:
    """Maximum likelihood, with every feature counting alike, so that one step size suits all."""
    fitted, panel = work.fitted, _shuffled(work, _ENOUGH_VISITS)
    model, seen = cast(WideModel, fitted.model), ~np.isnan(panel.values)
    before = np.vstack([0 * seen[:1], seen.cumsum(0)])[panel.offsets[panel.owners]]
    panel = panel.blanked(before > _ENOUGH_CELLS)
    with torch.no_grad():
        series = Series(panel, latent_cells(model, fitted.schema.domains, panel, _spread_out))
        means = mean_at(model, fitted.context_of(panel))
    residuals = series.values - means[series.visits, series.features]
    counts = torch.bincount(series.features, minlength=seen.shape[1]) + 20
    typical = model.log_scales.new_tensor(_TYPICAL)[:, None].expand_as(model.log_scales)

    @torch.enable_grad()
    def loss(point: Tensor) -> tuple[Tensor, Tensor]:
        logs = point.detach().view(typical.shape).requires_grad_()
        steps = list(filtered(series, residuals, scales_from(logs)))
        features = series.features[torch.cat([step.cells for step in steps])]
        fit = (torch.cat([step.log_density for step in steps]).double() / counts[features]).sum()
        total = (_PRIOR_CELLS * (logs - typical) ** 2 / counts).sum() / 2 - fit
        return total.detach(), torch.autograd.grad(total, logs)[0].flatten()

    # The validation model starts at the final one's answer, and has little way to go.
    cold = work.member is work.fit.final
    first = typical if cold else model.log_scales
    steps = min(_MOST_STEPS if cold else _MOST_STEPS // 4, work.fit.settings.gaussian.max_steps)
    found = minimise(loss, first.flatten(), lambda gradient: gradient, steps)[0]
    model.log_scales.copy_(found.view(typical.shape))
    return Report(len(panel))
