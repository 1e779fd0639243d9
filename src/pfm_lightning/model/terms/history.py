"""What a subject's past does: when it entered, and how long ago a covariate changed."""

from collections.abc import Iterator, Sequence
from itertools import product

import torch
from torch import Tensor

from pfm_lightning.model.process.context import Context
from pfm_lightning.model.terms.interface import Candidate, Source, SpareTerm

# As a share of the fitted range of time.
_LEAST_SPREAD = 0.05
_KNOTS, _MOST_COLUMNS = 6, 4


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
    """The part of a covariate's latest step that has yet to take effect. It goes in straight lines
    between knots in the time since the step, and is none from the last knot on.

    A recipe is the place of an input, and a knot between its two neighbours.
    """

    name, target, written = "since", "mean", "since({})"

    @staticmethod
    def read(context: Context) -> Tensor:
        return context.steps

    @staticmethod
    def candidates(sources: Sequence[Source], inputs: Tensor) -> Iterator[Candidate]:
        for source in (source for source in sources if source.varies):
            steps, elapsed = inputs[:, :, source.columns].unbind(1)
            if len(source.columns) <= _MOST_COLUMNS and steps.any():
                ranks = torch.linspace(0, 1, _KNOTS).to(inputs)
                distinct = elapsed[steps != 0].round(decimals=3).unique()
                knots = [-1, *distinct.quantile(ranks, interpolation="lower").unique().tolist()]
                # A covariate that changes at every visit has only its last value to add.
                knots += [_LEAST_SPREAD + knots[-1]] * (len(knots) == 2)
                hats = [knots[k : k + 3] for k in range(len(knots) - 2)]
                recipes = [[place, *hat] for place, hat in product(source.columns, hats)]
                yield Candidate((source,), inputs.new_tensor(recipes))

    @staticmethod
    def columns_of(recipes: Tensor, inputs: Tensor) -> Tensor:
        places, before, knot, after = recipes.T
        steps, elapsed = inputs[:, :, places.long()].unbind(1)
        rising, falling = (elapsed - before) / (knot - before), (after - elapsed) / (after - knot)
        return steps * rising.minimum(falling).clamp(min=0)
