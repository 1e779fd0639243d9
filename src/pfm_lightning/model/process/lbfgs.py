"""L-BFGS with a preconditioner, which neither torch's nor SciPy's accepts."""

from collections.abc import Callable

import torch
from torch import Tensor

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]


def minimise(
    objective: Objective,
    point: Tensor,
    start: tuple[Tensor, Tensor],
    precondition: Callable[[Tensor], Tensor],
    steps: int,
    enough: float = 0.0,
    each_alone: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    """Take up to `steps` steps from `point`; return the point, its value and its gradient.

    `objective` gives value and gradient, and `start` is its result at `point`. A trial whose
    value is not finite is simply shortened. Two steps in a row that gain less than `enough` end it.
    With `each_alone`, a few parameters that have far to go do not hold back the others.
    """
    value, gradient = start
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    size, gains = 0.5, []
    for _ in range(steps):
        direction, weights = -gradient, []
        for moved, change, curvature in reversed(history):
            weights.append(moved @ direction / curvature)
            direction = direction - weights[-1] * change
        direction = size * precondition(direction)
        for (moved, change, curvature), weight in zip(history, reversed(weights), strict=True):
            direction = direction + (weight - change @ direction / curvature) * moved
        # Parameters are standardised or logarithms, so a longer move is never wanted.
        cut = direction.clamp(-1, 1)
        shortened = direction / direction.abs().max().clamp(min=1)
        direction = cut if each_alone and gradient @ cut < gradient @ shortened else shortened
        for _ in range(12):
            trial, slope = objective(point + direction)
            if trial <= value + 1e-4 * (gradient @ direction) and torch.isfinite(slope).all():
                break
            direction = 0.3 * direction
        else:
            break
        change = slope - gradient
        curvature = direction @ change
        if curvature > 1e-10:
            history.append((direction, change, curvature))
            size = float(curvature / (change @ precondition(change)))
        gains.append(float(value - trial))
        point, value, gradient = point + direction, trial, slope
        if len(gains) > 1 and max(gains[-2:]) < enough:
            break
    return point, value, gradient
