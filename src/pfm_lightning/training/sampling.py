"""Random visits and visit pairs: a subject uniformly, then its visits uniformly."""

import torch
from torch import Tensor

from pfm_lightning.arrays import Ints
from pfm_lightning.data.panel import Panel


class VisitSampler:
    """Draws positions of visits of the given `subjects`, shifted by `offset`."""

    def __init__(self, panel: Panel, subjects: Ints, offset: int = 0) -> None:
        self.starts = torch.from_numpy(panel.offsets[subjects] + offset)
        self.counts = torch.from_numpy(panel.counts[subjects])

    def draw(self, shape: tuple[int, ...], visits: int, generator: torch.Generator) -> Tensor:
        """[*shape, visits] positions; the last dimension holds independent visits of a subject."""
        subjects = torch.randint(len(self.counts), (*shape, 1), generator=generator)
        within = torch.rand((*shape, visits), generator=generator) * self.counts[subjects]
        return self.starts[subjects] + within.long()


def gather(pool: Tensor, positions: Tensor) -> Tensor:
    """[..., d, B] the rows of `pool` [N, d] at `positions` [..., B], with the batch last."""
    return pool.index_select(0, positions.flatten()).view(*positions.shape, -1).mT.contiguous()
