"""What a fit maximises: the records' log-likelihood, plus the log-density of the priors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from pfm_lightning.model.priors import Block

Pieces = dict[str, Tensor]


class Extent(NamedTuple):
    """What all processes have between them. `total` adds a tensor over those."""

    total: Callable[[Tensor], Tensor]
    records: int
    cells: int


class Objective(ABC):
    """A function of all `blocks`, as one flat point.

    Attributes:
        variances: [curves, orders] of each block's prior, by name.
        is_costly: Steps are sought on a rough version of it, and then checked.
        curvature: The `information`, while the point has not gone far from where it was found.
        damping: How far such steps are held back. It follows how well they have held.
    """

    is_costly, damping = False, 0.1

    def __init__(self, blocks: Iterable[Block], extent: Extent, variances: Pieces) -> None:
        self.blocks, self.extent = {block.name: block for block in blocks}, extent
        self.variances = variances
        for name, parameter, prior in self.blocks.values():
            # A term may have got further columns.
            start = prior.start(parameter)
            known = variances.get(name, start)
            variances[name] = torch.cat([known, start[len(known) :]])
        self.curvature: Pieces | None = None
        self._latest: tuple[Tensor, Tensor] | None = None

    @abstractmethod
    def own_share(self, roughly: bool) -> Tensor:
        """`with_gradient` of this process's records."""

    @abstractmethod
    def information(self) -> Pieces:
        """[curves, size, size] the expected curvature of the log-likelihood in each block."""

    def constraint(self) -> Tensor | None:
        """`with_gradient` of whatever is added once, and not for each record."""
        return None

    def evidence(self, scores: Pieces, information: Pieces) -> tuple[Pieces, Pieces]:
        """The scores and the information by which the priors are judged."""
        return scores, information

    def solve(self, inverses: Pieces, gradient: Pieces) -> Pieces:
        """A Newton step, from the `inverses` of each block's information with its prior."""
        return {n: (inverses[n] @ v.flatten(1)[..., None]).view_as(v) for n, v in gradient.items()}

    def split(self, flat: Tensor) -> Pieces:
        """A point or a gradient, by block."""
        shapes = {name: block.parameter.shape for name, block in self.blocks.items()}
        pieces = zip(shapes.items(), flat.split([s.numel() for s in shapes.values()]), strict=True)
        return {name: piece.view(shape) for (name, shape), piece in pieces}

    def point(self) -> Tensor:
        return joined(block.parameter.detach() for block in self.blocks.values())

    @torch.no_grad()
    def assign(self, point: Tensor) -> None:
        for name, piece in self.split(point).items():
            self.blocks[name].parameter.copy_(piece)

    def precisions(self) -> Tensor:
        """Those of the priors, like a point."""
        blocks = self.blocks.items()
        return 1 / joined(self.variances[n][..., None].expand_as(b.parameter) for n, b in blocks)

    def with_gradient(self, log_likelihoods: Callable[[], Tensor]) -> Tensor:
        """Their sum, followed by its gradient."""
        with torch.enable_grad():
            value = log_likelihoods().sum()
            parameters = [block.parameter for block in self.blocks.values()]
            score = torch.autograd.grad(value, parameters, materialize_grads=True)
        return joined([value, *score]).detach()

    def evaluate(self, point: Tensor, roughly: bool = False) -> tuple[Tensor, Tensor]:
        """Move to `point`, and give the log-likelihood over all processes and its gradient."""
        self.assign(point)
        if self._latest and torch.equal(self._latest[0], point) and not roughly:
            summed = self._latest[1]
        else:
            summed = self.extent.total(self.own_share(roughly))
            summed = summed if (held := self.constraint()) is None else summed + held
            self._latest = None if roughly else (point, summed)
        return summed[0], summed[1:]


def joined(pieces: Iterable[Tensor]) -> Tensor:
    """The inverse of `Objective.split`."""
    return torch.cat([piece.flatten() for piece in pieces])
