"""The mean and variance of a cell, in the user's units, where its latent value is normal."""

from typing import NamedTuple

import numpy as np
import torch

from pfm_lightning.arrays import Floats
from pfm_lightning.model.process.context import Context
from pfm_lightning.tasks.fitted import Fitted

# The tables' steps: of the latent mean, and of the log of the standard deviation.
_STEP, _LOG_STEP = 1 / 512, np.log(2) / 10
_REACH, _MOST_POINTS, _LEAST_SPREAD = 6, 2**16, 1e-3
_NUMBERS_AT_ONCE, _PARTS_A_TABLE = 2_000_000, 8


class Expected(NamedTuple):
    """[N, p] each. `slope` is that of the `mean` by the latent mean, and `bend` by its variance."""

    mean: Floats
    slope: Floats
    bend: Floats
    square: Floats


def through_warp(fitted: Fitted, centres: Floats, spreads: Floats) -> Floats:
    """[4, ..., p] the fields of `Expected` for latent `centres` and `spreads` [..., p].

    They are read off tables, in which the cells' values are smoothed by normals of many widths.
    """
    from scipy.signal import fftconvolve

    centres, spreads = np.broadcast_arrays(centres, spreads.clip(min=_LEAST_SPREAD))
    axes, reach = tuple(range(centres.ndim - 1)), (_REACH + 1) * spreads
    low, high = (centres - reach).min(axes), (centres + reach).max(axes)
    step = _STEP * max(np.ceil((high - low).max() / _STEP / _MOST_POINTS), 1)
    low, points = np.floor(low / step) * step, int((high - low).max() / step) + 3
    cells = fitted.observation.decode(fitted.tensor(low + step * np.arange(points)[:, None]))
    found = np.empty((4, *centres.shape))
    for a, column in enumerate(cells.T):
        # Centred, since the transform's rounding error follows the largest value.
        middle, places = column[points // 2], (centres[..., a] - low[a]) / step
        widths = np.log(spreads[..., a]) / _LOG_STEP
        below, sums = np.floor(widths), np.zeros((4, *places.shape))
        for width in np.union1d(below, below + 1):
            weights = (1 - np.abs(widths - width)).clip(0)
            spread, near = np.exp(width * _LOG_STEP) / step, weights > 0
            half = min(int(_REACH * spread) + 1, points)
            normal = np.exp(-((np.arange(-half, half + 1) / spread) ** 2) / 2)
            powers = np.stack([column - middle, (column - middle) ** 2])
            first, second = fftconvolve(powers, normal[None] / normal.sum(), "same", axes=1)
            slope = np.gradient(first, step)
            tables = first, slope, np.gradient(slope, step) / 2, second
            for target, table in zip(sums, tables, strict=True):
                target[near] += weights[near] * np.interp(places[near], np.arange(points), table)
        found[..., a] = (
            sums[0] + middle,
            sums[1],
            sums[2],
            sums[3] + middle * (2 * sums[0] + middle),
        )
    return found


@torch.no_grad()
def expected_cells(fitted: Fitted, context: Context, shift: Floats | None = None) -> Expected:
    """At N visits of subjects of whom nothing else is known, with the unshrunk latent mean and
    any `shift` [N, p] of it."""
    model, error = fitted.subject_model, fitted.subject_model.parameter_error
    shares, sizes = zip(*model.volatility.groups, strict=True)
    size, found = _NUMBERS_AT_ONCE // (len(fitted.schema.features) + 8) ** 2, []
    # The tables are found anew for each stretch, so stretches are long.
    for first in range(0, len(context.times), size * _PARTS_A_TABLE):
        starts = range(first, len(context.times), size)[:_PARTS_A_TABLE]
        parts = [context.take(slice(start, start + size)) for start in starts]
        centres = [
            model.process.mean(part) + error.orders.design(model.process, part) @ error.shift
            for part in parts
        ]
        spreads = torch.cat([model.spreads(part, sizes) for part in parts], 1).cpu().numpy()
        moved = 0 if shift is None else shift[first : first + spreads.shape[1]]
        by_group = through_warp(fitted, torch.cat(centres).cpu().numpy() + moved, spreads)
        found.append(np.tensordot(shares, by_group, (0, 1)))
    return Expected(*np.concatenate(found, axis=1))
