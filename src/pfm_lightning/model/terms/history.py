"""What a subject's past does: when it entered, and how long ago a covariate changed."""

from collections.abc import Iterator, Sequence
from itertools import product

import torch
from torch import Tensor

from pfm_lightning.model.process.context import Context
from pfm_lightning.model.terms.interface import Candidate, Source, SpareTerm

# As shares of the fitted range of time.
_LEAST_SPREAD, _DELAYS = 0.05, (0.1, 0.3, 1.0)
_MOST_COLUMNS = 4


class Entry(SpareTerm):
    """A line in the time of the first visit. Where age is the time, that is the birth cohort.

    A recipe is the earliest and the latest entry that count, their mean and standard deviation.
    """

    name, target, orders, written = "entry", "mean", slice(2), "entry"

    @staticmethod
    def read(context: Context) -> Tensor:
        return context.entries

    @staticmethod
    def candidates(sources: Sequence[Source], inputs: Tensor) -> Iterator[Candidate]:
        if (spread := inputs.std()) > _LEAST_SPREAD:
            ends = inputs.quantile(inputs.new_tensor([0.01, 0.99]))
            yield Candidate((), torch.stack([*ends, inputs.mean(), spread])[None])

    @staticmethod
    def columns_of(recipes: Tensor, inputs: Tensor) -> Tensor:
        first, last, mean, spread = recipes.T
        return ((inputs[:, None].clamp(first, last) - mean) / spread).nan_to_num()


class Since(SpareTerm):
    """The part of a covariate's latest step that has yet to take effect, which fades with time.

    A recipe is the place of an input, and the time in which that part falls by a factor of e.
    """

    name, target, written = "since", "mean", "since({})"

    @staticmethod
    def read(context: Context) -> Tensor:
        return context.steps

    @staticmethod
    def candidates(sources: Sequence[Source], inputs: Tensor) -> Iterator[Candidate]:
        for source in sources:
            if source.varies and len(source.columns) <= _MOST_COLUMNS:
                yield Candidate((source,), inputs.new_tensor([*product(source.columns, _DELAYS)]))

    @staticmethod
    def columns_of(recipes: Tensor, inputs: Tensor) -> Tensor:
        steps, elapsed = inputs[:, :, recipes[:, 0].long()].unbind(1)
        return steps * (-elapsed / recipes[:, 1]).exp()
