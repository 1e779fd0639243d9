"""From a model's name for its law to the law."""

from collections.abc import Callable, Sequence

from pfm_lightning.data.domains import Domain
from pfm_lightning.model.laws.copula import CopulaLaw
from pfm_lightning.model.laws.format1 import AnchoredClassesLaw, AnchoredLaw
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Law
from pfm_lightning.model.laws.mixture import MixtureLaw
from pfm_lightning.model.laws.subject_flow import SubjectFlowLaw
from pfm_lightning.model.observation.dequantised import Dequantised
from pfm_lightning.model.observation.interface import Observation
from pfm_lightning.model.observation.thresholded import Thresholded
from pfm_lightning.model.panel_model import LawName, PanelModel

_LAWS: dict[LawName, Callable[[PanelModel], Law]] = {
    "gaussian": GaussianLaw,
    "subject flow": SubjectFlowLaw,
    "copula": CopulaLaw,
    "anchored": AnchoredLaw,
    "anchored classes": AnchoredClassesLaw,
}


def law_of(model: PanelModel) -> Law:
    """The law that `model` holds the parameters of."""
    if not model.architecture.moves_subjects or len(model.volatility.groups) == 1:
        return _LAWS[model.law](model)
    kind = SubjectFlowLaw if model.law == "subject flow" else GaussianLaw
    shares, sizes = zip(*model.volatility.groups, strict=True)
    return MixtureLaw(shares, [kind(model, each) for each in sizes], GaussianLaw(model))


def observation_of(model: PanelModel, domains: Sequence[Domain]) -> Observation:
    """How the values of that law become cells. A flow of single visits needs exact values."""
    if model.architecture.moves_subjects:
        return Thresholded(domains, model.warp, GaussianLaw(model))
    return Dequantised(domains, model.warp)
