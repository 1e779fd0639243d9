"""The mean's coefficients without shrinkage, and how far they and the loadings may be off."""

from typing import NamedTuple

import torch
from torch import Tensor

from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.gaussian import GaussianProcess
from pfm_lightning.model.process.onward import going_on
from pfm_lightning.model.resizable import Resizable


class Orders(NamedTuple):
    """How many basis functions of time the trend has, and the mean's other curves."""

    trend: int
    effect: int

    def design(self, process: GaussianProcess, context: Context) -> Tensor:
        """[N, M] the columns that the coefficients multiply."""
        basis = going_on(process.kernel.basis, context)
        effects = (term.expanded(context, basis, slice(self.effect)) for term in process.effects)
        return torch.cat([basis[:, : self.trend], *(part.flatten(1) for part in effects)], dim=1)

    def shapes(self, process: GaussianProcess) -> list[tuple[int, int]]:
        """The curves and orders that each term has in the `design`."""
        return [(1, self.trend)] + [
            (len(term.coefficients), self.effect if term.orders else 1) for term in process.effects
        ]


class ParameterError(Resizable):
    """A normal law of the parameters, by R independent shocks. It is empty until it is estimated.

    Attributes:
        counts: The two `Orders`, and the number of subjects that the estimate rests on.
        shift: [M, p] from the mean's coefficients as fitted for prediction, to unshrunk ones.
        mean_root: [M, p, R] what each shock adds to those.
        loading_root: [orders, p, k, R] what it adds to the loadings on the subject's k scores.
        centre: [c] the training subjects' mean of the encoded static covariates.
    """

    counts: Tensor
    shift: Tensor
    mean_root: Tensor
    loading_root: Tensor
    centre: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.start_empty("counts", "shift", "mean_root", "loading_root", "centre")

    @property
    def known(self) -> bool:
        return bool(self.shift.numel())

    @property
    def orders(self) -> Orders:
        return Orders(*map(int, self.counts[:2].tolist()))

    @property
    def subjects(self) -> int:
        return int(self.counts[2])
