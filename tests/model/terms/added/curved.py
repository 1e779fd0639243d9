"""Terms that no release has: all that a contributor writes to add one."""

from pfm_lightning.model.priors import LOG_SPREAD
from pfm_lightning.model.terms.interface import Term


class Squares(Term):
    name, target, orders = "squares", "mean", slice(2)

    def columns(self, shape):
        return shape.covariates

    def design(self, context):
        return (context.covariates**2 - 1) / 2**0.5


class NoiseByCovariate(Term):
    name, target, prior = "noise_by_covariate", "log_noise", LOG_SPREAD

    def columns(self, shape):
        return shape.covariates

    def design(self, context):
        return context.covariates
