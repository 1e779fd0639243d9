"""From a model's name for its law to the law."""

from collections.abc import Callable

from pfm_lightning.model.laws.copula import CopulaLaw
from pfm_lightning.model.laws.format1 import AnchoredClassesLaw, AnchoredLaw
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Law
from pfm_lightning.model.panel_model import LawName, PanelModel

_LAWS: dict[LawName, Callable[[PanelModel], Law]] = {
    "gaussian": lambda model: GaussianLaw(model.process),
    "copula": CopulaLaw,
    "anchored": AnchoredLaw,
    "anchored classes": AnchoredClassesLaw,
}


def law_of(model: PanelModel) -> Law:
    """The law that `model` holds the parameters of."""
    return _LAWS[model.law](model)
