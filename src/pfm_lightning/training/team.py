"""The processes that train one model together."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Ints


@dataclass(frozen=True)
class Team:
    """This process's `rank` among `size` processes."""

    rank: int = 0
    size: int = 1

    def share(self, count: int) -> Ints:
        """This process's part of `count` items. Nothing is padded, so nobody counts twice."""
        return np.arange(self.rank, count, self.size)

    def total(self, tensor: Tensor) -> Tensor:
        """The sum of `tensor` over the processes."""
        if self.size == 1:
            return tensor
        summed = tensor.clone(memory_format=torch.contiguous_format)
        torch.distributed.all_reduce(summed)
        return summed


def seeded(*key: int) -> torch.Generator:
    """A generator that depends on `key` alone, so a resumed run draws what an unbroken one does."""
    return torch.Generator().manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
