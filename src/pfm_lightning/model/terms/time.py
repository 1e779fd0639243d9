"""The curves over time that all subjects share."""

from torch import Tensor

from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.priors import LOG_SPREAD, Prior
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.terms.interface import Term, ones


class _Shared(Term):
    def columns(self, shape: Architecture) -> int:
        return 1

    def design(self, context: Context) -> Tensor:
        return ones(context)


class Trend(_Shared):
    name, target, orders = "trend", "mean", slice(None)
    # Zero is the mean of the cells that were seen, so shrinking the level or the slope would lean
    # towards the subjects who stayed.
    prior = Prior(1.0, wide=2)


class ScaleOverTime(_Shared):
    """The kernel's own variances set its level."""

    name, target, orders = "log_scale", "log_scale", slice(1, 5)
    prior = LOG_SPREAD


class NoiseOverTime(_Shared):
    name, target, orders = "log_gain", "log_noise", slice(1, 5)
    prior = LOG_SPREAD
