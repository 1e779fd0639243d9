"""Which recipe fits which kind of model."""

from dataclasses import replace

from pfm_lightning.config.settings import Settings
from pfm_lightning.data.disclosure import protected
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.fitting.cohort import Cohort
from pfm_lightning.fitting.cohort_fit import CohortFit, Outline, architecture
from pfm_lightning.fitting.recipe import Recipe
from pfm_lightning.fitting.state import State
from pfm_lightning.forecast.fitting.recipe import WideRecipe
from pfm_lightning.forecast.model.wide import WideModel
from pfm_lightning.legacy.format1 import Format1Model
from pfm_lightning.legacy.unfinished import Format1Recipe
from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.model.subject_model import SubjectModel
from pfm_lightning.paper.fitting.recipe import VisitRecipe
from pfm_lightning.paper.model.visit_model import VisitModel
from pfm_lightning.storage import model_class

_RECIPES: dict[type[PanelModel], Recipe] = {
    SubjectModel: Recipe(),
    VisitModel: VisitRecipe(),
    WideModel: WideRecipe(),
    Format1Model: Format1Recipe(),
}


def recipe_for(shape: Architecture) -> Recipe:
    return _RECIPES[model_class(shape)]


def new_fit(source: Cohort | Outline, settings: Settings, begun: State | None = None) -> CohortFit:
    """A cohort's models, unfitted. They have the format and the terms of a fit that was `begun`."""
    shape = architecture(source.schema, settings, begun)
    recipe = recipe_for(shape)
    if isinstance(source, Outline):
        return CohortFit(source, settings, shape, recipe)
    # A fit that an earlier format began goes on with the estimates that it has.
    schema = protected(source.schema, source.panel) if shape.version > 3 else source.schema
    modelled = source if schema == source.schema else replace(source, schema=schema)
    outline = Outline.of(modelled, recipe)
    fit = CohortFit(replace(outline, digest=source.split_fingerprint), settings, shape, recipe)
    fit.attach(source)
    return fit


def check_supported(schema: Schema, panel: Panel, settings: Settings) -> None:
    """Refuse a table that the model of these `settings` cannot describe."""
    recipe_for(architecture(schema, settings)).check(schema, panel)
