"""L-BFGS with a preconditioner and a memory that outlasts a call, as no library's has."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_MEMORY, _CUTS = 48, 12
# The first steps teach the curvature, without which a promise can be far too low. So they are
# taken unless they promise next to nothing.
_FIRST_STEPS, _NOTHING = 2, 1e-4

Function = Callable[[Tensor], tuple[Tensor, Tensor]]


class Memory(NamedTuple):
    """[k, D] the latest moves, and the changes of the gradient that they brought."""

    moves: Tensor
    changes: Tensor

    def direction(self, gradient: Tensor, precondition: Callable[[Tensor], Tensor]) -> Tensor:
        """Minus the inverse curvature times `gradient`: the two loops, as triangular solves."""
        if not len(self.moves):
            return -precondition(gradient) / 2
        moves, changes = self
        products = (moves @ changes.T).triu()
        weights = torch.linalg.solve_triangular(products, moves @ gradient[:, None], upper=True)
        size = products[-1, -1] / (changes[-1] @ precondition(changes[-1]))
        inner = size * precondition(gradient - weights[:, 0] @ changes)
        left = products.diagonal()[:, None] * weights - changes @ inner[:, None]
        return -inner - torch.linalg.solve_triangular(products.T, left, upper=False)[:, 0] @ moves

    def with_pair(self, move: Tensor, change: Tensor) -> "Memory":
        return Memory(
            *(torch.cat([a, b[None]])[-_MEMORY:] for a, b in zip(self, (move, change), strict=True))
        )

    def convex(self) -> "Memory":
        """The pairs along which the function curves upwards."""
        kept = (self.moves * self.changes).sum(1) > 1e-10
        return Memory(self.moves[kept], self.changes[kept])


def minimise(
    function: Function,
    point: Tensor,
    precondition: Callable[[Tensor], Tensor],
    steps: int,
    memory: Memory | None = None,
    enough: float = 0.0,
) -> tuple[Tensor, Memory, int]:
    """Take up to `steps` steps from `point`. `function` gives value and gradient.

    A trial whose value is not finite is simply shortened. It ends early when no trial gains, or
    none promises `enough`.
    """
    value, gradient = function(point)
    memory = (memory or Memory(*point.new_zeros(2, 0, len(point)))).convex()
    for taken in range(steps):
        direction = memory.direction(gradient, precondition)
        # Parameters are standardised or logarithms, so a longer move is never wanted. Cutting each
        # alone keeps a few that have far to go from holding back the others.
        cut, shortened = direction.clamp(-1, 1), direction / direction.abs().max().clamp(min=1)
        direction = cut if gradient @ cut < gradient @ shortened else shortened
        least = min(enough, _NOTHING) if taken < _FIRST_STEPS else enough
        for _ in range(_CUTS):
            if not -(gradient @ direction) > least:
                return point, memory, taken
            trial, slope = function(point + direction)
            if trial <= value + 1e-4 * (gradient @ direction) and torch.isfinite(slope).all():
                break
            direction = 0.3 * direction
        else:
            return point, memory, taken
        memory = memory.with_pair(direction, slope - gradient).convex()
        point, value, gradient = point + direction, trial, slope
    return point, memory, steps
