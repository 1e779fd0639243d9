"""How the classes differ."""

from torch import Tensor

from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.priors import LOG_SPREAD
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.terms.interface import Term


class _ByClass(Term):
    def columns(self, shape: Architecture) -> int:
        return shape.classes - 1

    def design(self, context: Context) -> Tensor:
        return context.contrasts


class Shifts(_ByClass):
    name, target, orders = "shifts", "mean", slice(None)


class ClassScale(_ByClass):
    name, target, prior = "class_scale", "log_scale", LOG_SPREAD


class ClassNoise(_ByClass):
    name, target, prior = "class_gain", "log_noise", LOG_SPREAD
