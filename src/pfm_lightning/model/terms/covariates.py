"""What covariates do."""

from torch import Tensor

from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.terms.interface import Term


class Effects(Term):
    """A smooth curve for each encoded covariate."""

    name, target, orders = "effects", "mean", slice(4)

    def columns(self, shape: Architecture) -> int:
        return shape.covariates

    def design(self, context: Context) -> Tensor:
        return context.covariates
