"""How curves go on beyond the fitted times: along their chord, by an uncertain factor.

The tangent at the end of a spline is too unsteady to follow.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from pfm_lightning.model.process.context import Context

# The chord spans this share of the fitted range. The factor on it has this mean and deviation.
_CHORD, _CARRIED, _DOUBT = 0.3, 0.9, 0.3


def going_on(
    curves: Callable[[Tensor], Tensor], context: Context, held: Tensor | None = None
) -> Tensor:
    """[N, M] at N visits, of `curves` that are level outside [0, 1], with the values `held`."""
    held = curves(context.times) if held is None else held
    if (beyond := context.beyond) is None:
        return held
    ends = curves(beyond.new_tensor([0, _CHORD, 1 - _CHORD, 1]))
    slopes = torch.where(beyond[:, None] > 0, ends[3] - ends[2], ends[1] - ends[0]) / _CHORD
    return held + _CARRIED * beyond[:, None] * slopes


def doubt_of(function: Callable[[Context], Tensor], context: Context) -> Tensor:
    """What one standard deviation of the factor adds to a `function` that is linear in curves."""
    return (function(context) - function(context._replace(beyond=None))) * (_DOUBT / _CARRIED)


def turn_of(context: Context) -> Tensor:
    """[N] how far even a level course may stray, in the standard deviations of its values."""
    return context.times * 0 if context.beyond is None else _DOUBT * context.beyond
