"""How the default's model is fitted. Other kinds of model override what they do differently."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch

from pfm_lightning.arrays import Floats
from pfm_lightning.data.covariate_model import CovariateModel
from pfm_lightning.data.invariants import repeated_baselines, uninformative
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.data.weights import class_shares, representative
from pfm_lightning.fit.classes import calibrate_classes
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.cohort_fit import CohortFit, FoldModel
from pfm_lightning.fit.curves import maximum
from pfm_lightning.fit.curves.start import from_final, lay_out_curves, start, thin, thin_columns
from pfm_lightning.fit.events.hazards import hazards
from pfm_lightning.fit.networks.flow_training import FlowTraining
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.fit.shape import search
from pfm_lightning.fit.shape.score_training import ScoreTraining
from pfm_lightning.fit.steps.clusters import cluster_effects
from pfm_lightning.fit.steps.correction import correction
from pfm_lightning.fit.steps.curve_error import curve_error
from pfm_lightning.fit.steps.shares import shares
from pfm_lightning.fit.steps.standard_errors import standard_errors
from pfm_lightning.fit.steps.variance_groups import variance_groups
from pfm_lightning.fit.work import Step, Work
from pfm_lightning.model.observation.dequantised import Dequantised
from pfm_lightning.model.observation.power_warp import PowerWarp
from pfm_lightning.model.observation.thresholded import unbounded_ends
from pfm_lightning.model.panel_model import PanelModel


class Recipe:
    """It holds nothing, so one serves every fit."""

    flow_training: type[FlowTraining] | None = ScoreTraining

    def steps(self, fit: CohortFit, member: FoldModel) -> dict[str, Step]:
        """What makes a model, up to its flow, in order and by name.

        The final model starts cold, so that it does not depend on who is held out. So does the
        validation model, so that nothing it starts from has seen its subjects; but it is only a
        check of the bands, and stops early. Those of the other folds go on from the final one.
        """
        schema = fit.outline.schema
        if member not in (fit.final, fit.validation):
            return {"start": from_final, "maximum": maximum.without_fold}
        is_final = member is fit.final
        steps: dict[str, Step] = {
            "start": partial(start, screens=is_final),
            "maximum": partial(maximum.maximum, effort=maximum.FULL if is_final else maximum.ROUGH),
            "curve error": curve_error,
            "variance groups": variance_groups,
        }
        # Where events select who is seen, the shares that were seen are not the cohort's.
        steps |= {"hazards": hazards} if schema.kinds else {"shares of levels": shares}
        steps |= {"standard errors": standard_errors} if is_final else {}
        steps |= {"clusters": cluster_effects} if schema.clustering else {}
        return steps | ({"correction of means": correction} if is_final else {})

    def check(self, schema: Schema, panel: Panel) -> None:
        """Refuse what the model cannot describe."""

    def schema(self, cohort: Cohort) -> Schema:
        """The table's schema, with what is detected for the model."""
        return cohort.modelled_schema(thresholds=True)

    def covariate_model(self, schema: Schema, panel: Panel) -> CovariateModel | None:
        """The distribution of the static covariates, if there are any."""
        if not schema.covariates:
            return None
        classes = max(len(schema.classes), 1)
        some = representative(panel)
        shares = None if panel.weights is None else class_shares(panel)
        known = panel.covariates[some], panel.labels[some]
        return CovariateModel.fit(schema.covariates, *known, classes, shares)

    def cohort(self, fit: CohortFit) -> Cohort:
        """The data as the models see them: without isolated extremes, and values that are given."""
        panel = fit.source.without_isolated.blanked(fit.error_cells)
        domains, owners = fit.outline.schema.domains, panel.owners
        at = panel.times, panel.entries[owners], panel.covariates[owners]
        given = repeated_baselines(domains, panel.values, *at)
        given |= uninformative(domains, panel.times, panel.values)
        return replace(fit.source, panel=panel.blanked(given))

    def most_records(self, fit: CohortFit) -> int | None:
        """How many the likelihood takes; None for all."""
        return None

    def points(self, fit: CohortFit, cells: Floats) -> Floats:
        """The cells on the real line, each at one place in its interval."""
        return Dequantised(fit.outline.schema.domains, fit.final.model.warp).unbound(cells, 0.5)[0]

    def ends(self, fit: CohortFit, panel: Panel) -> Floats:
        """[2, N, p] what the likelihood takes each cell to lie between, on the real line."""
        return np.stack(unbounded_ends(fit.outline.schema.domains, panel.values, panel.sides))

    def lay_out(self, work: Work, pieces: Panel) -> int:
        """Place all knots, and say how many functions of time the first mean has."""
        fitted, panel, model = work.fitted, work.fit.cohort.panel, work.fitted.subject_model
        cells, domains = thin_columns(panel.values), fitted.schema.domains
        # No likelihood sees how far beyond its bound a pile lies. If the warp's scale did, it could
        # shrink all other values until no prior held the curves.
        lower, upper = unbounded_ends(domains, cells, np.zeros(cells.shape))
        piled = np.isinf(upper - lower) & [not domain.integer for domain in domains]
        points = np.where(
            piled, np.where(np.isinf(lower), upper, lower), self.points(work.fit, cells)
        )
        orders = lay_out_curves(work, pieces, points)
        for term in model.process.effects:
            term.keep_orders(int((model.basis.visibility > 0).sum()))
        free = [fitted.tensor(domain.free_cells()) for domain in domains]
        cast(PowerWarp, model.warp).place_cells(free, fitted.tensor(points))
        times, count = torch.tensor(thin(panel.times)), len(model.scores.nodes)
        model.scores.nodes.copy_(times.quantile((torch.arange(count).to(times) + 0.5) / count))
        return orders

    def needs_flow(self, fit: CohortFit, group: ProcessGroup) -> bool:
        """Whether the final model leaves anything for a network."""
        return search.needs_flow(fit, group)

    def find_shape(self, fit: CohortFit, group: ProcessGroup) -> None:
        """Fit what shape needs no network."""
        search.find_shape(fit, group)

    def needs_kernel(self, model: PanelModel) -> bool:
        """Whether stage two has anything to fit. Here the process's own kernel is the answer."""
        return False

    def decide(self, fit: CohortFit, group: ProcessGroup) -> dict[str, Any]:
        """The last choices, from the models as they stand, for `PanelModel.adopt_decisions`."""
        return {"temperature": calibrate_classes(fit, group)}

    def describe(self, fit: CohortFit, member: FoldModel) -> dict[str, Any]:
        """What the record of a fit says of this kind of model."""
        model, sources = member.fitted.subject_model, member.fitted.sources
        record: dict[str, Any] = {
            "flow_moves": "subject",
            "variance_groups": len(model.volatility.groups),
            "terms": [text for term in model.process.spare_terms for text in term.texts(sources)],
            "terms_stated": fit.states_terms,
        }
        if model.uses_flow:
            record["flow"] = "mixture" if model.mixture.known else "separate"
        if model.mixture.known:
            told = set(model.mixture.columns.long().tolist())
            record["flow_covariates"] = [each.name for each in sources if told & {*each.columns}]
        return record | ({"joint": True} if fit.outline.schema.kinds else {})
