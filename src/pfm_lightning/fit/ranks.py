"""The processes that train one model together."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Ints


@dataclass(frozen=True)
class ProcessGroup:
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

    def gathered(self, rows: Tensor, count: int) -> Tensor:
        """All `count` rows, from each process's `share` of them."""
        whole = rows.new_zeros(count, *rows.shape[1:])
        whole[self.rank :: self.size] = rows
        return self.total(whole)
