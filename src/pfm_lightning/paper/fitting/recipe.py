"""What a flow of single visits does differently. It takes every cell as exact."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.checks.subsets import subsample
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.cohort_fit import CohortFit, FoldModel
from pfm_lightning.fit.curves import maximum
from pfm_lightning.fit.curves.pieces import MOST_PIECES
from pfm_lightning.fit.curves.start import from_final, lay_out_curves, start, thin, thin_columns
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.fit.recipe import Recipe
from pfm_lightning.fit.work import Step, Work
from pfm_lightning.model.observation.dequantised import Dequantised, refuse_limits
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.model.process.kalman import standard_log_density
from pfm_lightning.paper.fitting.mapped_visits import map_visits
from pfm_lightning.paper.fitting.visit_training import VisitTraining
from pfm_lightning.paper.model.basis import TimeBasis
from pfm_lightning.paper.model.visit_map import VisitMap
from pfm_lightning.paper.model.warp import QuadraticWarp

_FIRST_ORDERS, _CHECKED_VISITS = 5, 1000


class VisitRecipe(Recipe):
    flow_training = VisitTraining

    def steps(self, fit: CohortFit, member: FoldModel) -> dict[str, Step]:
        is_final, begins_flow = member is fit.final, fit.settings.gaussian.start
        if not is_final and not begins_flow:
            return {"start": from_final}
        if member not in (fit.final, fit.validation):
            return super().steps(fit, member)
        # A process that only proposes fillings of empty cells need not converge.
        effort = maximum.FULL if is_final and begins_flow else maximum.ROUGH
        return {
            "start": partial(start, screens=effort is maximum.FULL),
            "maximum": partial(maximum.maximum, effort=effort, searches=0),
        }

    def check(self, schema: Schema, panel: Panel) -> None:
        refuse_limits(panel.sides)
        for what, asked in ("Events", schema.kinds), ("Clusters", schema.clustering):
            if asked:
                raise InputError(
                    f"{what} need the default preset, with its own kernel.loss and gaussian.start."
                )

    def schema(self, cohort: Cohort) -> Schema:
        return cohort.modelled_schema(thresholds=False)

    def cohort(self, fit: CohortFit) -> Cohort:
        panel = fit.source.without_isolated.blanked(fit.error_cells)
        return replace(fit.source, panel=panel.keep_visits(panel.measured))

    def most_records(self, fit: CohortFit) -> int | None:
        return None if fit.settings.gaussian.start else MOST_PIECES

    def points(self, fit: CohortFit, cells: Floats) -> Floats:
        uniform = np.random.default_rng(fit.settings.seed).random(cells.shape)
        return Dequantised(fit.outline.schema.domains, fit.final.model.warp).unbound(
            cells, uniform
        )[0]

    def ends(self, fit: CohortFit, panel: Panel) -> Floats:
        return np.stack([self.points(fit, panel.values)] * 2)

    def lay_out(self, work: Work, pieces: Panel) -> int:
        fitted, panel = work.fitted, work.fit.cohort.panel
        warp, basis = fitted.model.warp, fitted.model.process.kernel.basis
        points = thin_columns(self.points(work.fit, panel.values))
        if not (isinstance(warp, QuadraticWarp) and isinstance(basis, TimeBasis)):
            return lay_out_curves(work, pieces, points)
        warp.adapt(fitted.tensor(points))
        basis.adapt(fitted.tensor(thin(panel.times)))
        return _FIRST_ORDERS

    def needs_flow(self, fit: CohortFit, group: ProcessGroup) -> bool:
        return True

    def find_shape(self, fit: CohortFit, group: ProcessGroup) -> None:
        """All of it is the network's."""

    def needs_kernel(self, model: PanelModel) -> bool:
        return True

    def decide(self, fit: CohortFit, group: ProcessGroup) -> dict[str, Any]:
        return super().decide(fit, group) | {"solver_steps": _solver_steps(fit)}

    def describe(self, fit: CohortFit, member: FoldModel) -> dict[str, Any]:
        return {}


def _solver_steps(fit: CohortFit) -> int:
    """The fewest solver steps that leave the log-density of training visits as it is."""
    flow, model = fit.settings.flow, fit.final.model
    if not (model.uses_flow and flow.solver_tolerance):
        return flow.solver_steps
    points = subsample(fit.cohort.panel, _CHECKED_VISITS, 0)
    trial = replace(fit.final.fitted, model=copy.deepcopy(model))

    def densities(steps: int) -> Tensor:
        def transform(visit_map: VisitMap, warped: Tensor) -> Tensor:
            latent, log_det = visit_map.pull_back(warped)
            return (standard_log_density(latent) + log_det)[..., None]

        trial.model.architecture = replace(model.architecture, solver_steps=steps)
        return map_visits(trial, points, transform, (1, 1), 0, ProcessGroup())

    reference = densities(flow.solver_steps)
    fewer = (steps for steps in (2, 3, 4, 6, 8, 12, 16, 32) if steps < flow.solver_steps)
    enough = (k for k in fewer if (densities(k) - reference).abs().mean() < flow.solver_tolerance)
    return next(enough, flow.solver_steps)
