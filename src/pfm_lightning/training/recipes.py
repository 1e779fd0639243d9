"""Which recipe fits which kind of model."""

from pfm_lightning.config.settings import Settings
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.fitting.cohort_fit import architecture
from pfm_lightning.fitting.recipe import Recipe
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


def check_supported(schema: Schema, panel: Panel, settings: Settings) -> None:
    """Refuse a table that the model of these `settings` cannot describe."""
    recipe_for(architecture(schema, settings)).check(schema, panel)
