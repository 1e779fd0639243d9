"""Products of two covariates, or of a covariate and the class."""

from collections.abc import Iterator, Sequence
from itertools import combinations, product

import torch
from torch import Tensor

from pfm_lightning.model.terms.interface import Candidate, Source, SpareTerm

_MOST_COLUMNS = 16


class Interactions(SpareTerm):
    """A recipe is the places of two inputs, and their product's mean and standard deviation."""

    name, target, orders = "interactions", "mean", slice(3)
    written = "{}:{}"

    @staticmethod
    def candidates(sources: Sequence[Source], inputs: Tensor) -> Iterator[Candidate]:
        for first, second in combinations(sources, 2):
            if len(pairs := list(product(first.columns, second.columns))) <= _MOST_COLUMNS:
                places = torch.tensor(pairs, device=inputs.device)
                spread, mean = torch.std_mean(inputs[:, places].prod(-1), dim=0)
                # A product of rare levels is not blown up, any more than such a level is.
                summary = torch.stack([mean, spread.clamp(min=0.5)], dim=1)
                yield Candidate((first, second), torch.cat([places, summary], dim=1))

    @staticmethod
    def columns_of(recipes: Tensor, inputs: Tensor) -> Tensor:
        return (inputs[:, recipes[:, :2].long()].prod(-1) - recipes[:, 2]) / recipes[:, 3]
