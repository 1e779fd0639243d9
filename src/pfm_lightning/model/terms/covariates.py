"""What covariates do."""

from torch import Tensor

from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.priors import Prior
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.terms.interface import Term

_MOST_COEFFICIENTS, _FEWEST_ORDERS = 480, 4


class Effects(Term):
    """A curve for each encoded covariate: as free as a class's, unless there are very many."""

    name, target, orders = "effects", "mean", slice(None)
    # Among many covariates one would wiggle by chance, and no interval allows for that.
    prior = Prior(caution=(1.5, 1.5, 1.5, 1.5, 3.0))

    def __init__(self, shape: Architecture, basis_orders: int) -> None:
        affordable = _MOST_COEFFICIENTS // max(shape.covariates * shape.features, 1)
        super().__init__(shape, min(basis_orders, max(affordable, _FEWEST_ORDERS)))

    def columns(self, shape: Architecture) -> int:
        return shape.covariates

    def design(self, context: Context) -> Tensor:
        return context.covariates
