"""Covariates that change how much subjects differ, or how much their visits do."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from pfm_lightning.model.priors import LOG_SPREAD
from pfm_lightning.model.terms.interface import Candidate, Source, SpareTerm

# In standard deviations. An exponential must not follow a covariate's far tail.
_REACH = 3.0
_MOST_COLUMNS = 16


class _ByCovariate(SpareTerm):
    """A recipe is the place of an input."""

    prior = LOG_SPREAD

    @staticmethod
    def candidates(sources: Sequence[Source], inputs: Tensor) -> Iterator[Candidate]:
        for source in sources:
            if len(source.columns) <= _MOST_COLUMNS:
                yield Candidate((source,), inputs.new_tensor(source.columns)[:, None])

    @staticmethod
    def columns_of(recipes: Tensor, inputs: Tensor) -> Tensor:
        return inputs[:, recipes[:, 0].long()].clamp(-_REACH, _REACH)


class Spread(_ByCovariate):
    name, target, orders = "spread", "log_spread", slice(3)
    written = "spread({})"


class SpreadWithin(_ByCovariate):
    name, target, orders = "spread_within", "log_scale", slice(2)
    written = "spread_within({})"
