"""Which recipe fits which kind of model."""

from dataclasses import replace

from pfm_lightning.config.settings import Settings
from pfm_lightning.data.disclosure import protected
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.cohort_fit import CohortFit
from pfm_lightning.fit.outline import Outline, architecture
from pfm_lightning.fit.recipe import Recipe
from pfm_lightning.fit.state import State
from pfm_lightning.forecast.fitting.recipe import WideRecipe
from pfm_lightning.forecast.model.wide import WideModel
from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.model.subject_model import SubjectModel
from pfm_lightning.paper.fitting.recipe import VisitRecipe
from pfm_lightning.paper.model.visit_model import VisitModel
from pfm_lightning.storage import model_class
from pfm_lightning.storage.checkpoints import as_tensor, from_tensor
from pfm_lightning.storage.format1 import Format1Model


class _Format1Recipe(VisitRecipe):
    """Finishes the networks of such a model, which saw the table as it was read."""

    def schema(self, cohort: Cohort) -> Schema:
        return cohort.schema

    def covariate_model(self, schema: Schema, panel: Panel) -> None:
        return None

    def cohort(self, fit: CohortFit) -> Cohort:
        return fit.source

    def needs_kernel(self, model: PanelModel) -> bool:
        return not isinstance(model.law(), GaussianLaw)


_RECIPES: dict[type[PanelModel], Recipe] = {
    SubjectModel: Recipe(),
    VisitModel: VisitRecipe(),
    WideModel: WideRecipe(),
    Format1Model: _Format1Recipe(),
}


def recipe_for(shape: Architecture) -> Recipe:
    return _RECIPES[model_class(shape)]


def new_fit(cohort: Cohort, settings: Settings) -> CohortFit:
    """A cohort's models, unfitted."""
    shape, schema = architecture(cohort.schema, settings), protected(cohort.schema, cohort.panel)
    recipe = recipe_for(shape)
    outline = Outline.of(
        cohort if schema == cohort.schema else replace(cohort, schema=schema), recipe
    )
    fit = CohortFit(replace(outline, digest=cohort.split_fingerprint), settings, shape, recipe)
    fit.attach(cohort)
    return fit


def state_of(fit: CohortFit) -> State:
    """Its snapshot, with an outline of its table that holds no row."""
    return fit.snapshot() | {"outline": as_tensor(fit.outline.to_json())}


def begun_fit(state: State, settings: Settings, cohort: Cohort | None) -> CohortFit:
    """Models that can `restore` the `state_of` a fit, with the shape and schema that it had."""
    if "outline" in state:
        outline = Outline.from_json(from_tensor(state["outline"]))
    elif cohort is not None:
        outline = Outline.of(cohort, recipe_for(architecture(cohort.schema, settings, state)))
    else:
        raise InputError(
            "This checkpoint does not describe its table, so it cannot be opened alone. Give it "
            "as ckpt_path to trainer.fit, with the module and the data that wrote it."
        )
    shape = architecture(outline.schema, settings, state)
    fit = CohortFit(outline, settings, shape, recipe_for(shape))
    if cohort is not None:
        fit.attach(cohort)
    return fit


def check_supported(schema: Schema, panel: Panel, settings: Settings) -> None:
    """Refuse a table that the model of these `settings` cannot describe."""
    recipe_for(architecture(schema, settings)).check(schema, panel)
