"""Predictions through the flow of forecasts. The law's draws keep their ranks."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.forecast.model.network import Forecaster
from pfm_lightning.forecast.model.quantiles import interpolated, quantiles_of, values_at
from pfm_lightning.forecast.model.records import CutRecords, mean_at
from pfm_lightning.forecast.model.series import Cuts
from pfm_lightning.model.laws.interface import Purpose
from pfm_lightning.parallel import each_of
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.randomness import subject_generator

LEAST_DRAWS = 256
NOT_FOR_IMPUTATION = (
    "The draws of the forecast preset are predictions, and not for multiple imputation: its flow "
    "has no parameter error, and learns from those who stayed. For Rubin's rules, use the default."
)
_GRID, _REACH, _CELLS_AT_ONCE = 21, 3.0, 400


def forecaster_of(fitted: Fitted) -> Forecaster | None:
    """The model's flow of forecasts, if it has one that was kept."""
    return cast(Forecaster | None, fitted.model.forecast)


@torch.no_grad()
def reshaped(
    fitted: Fitted, merged: Panel, positions: Ints, drawn: Floats, labels: Ints, seed: int
) -> Floats:
    """The law's `drawn` [M, S, p] at the `positions` of `merged`; `labels` are the likeliest.

    A target at the time of a measured visit stays as it is.
    """
    forecaster, owners, tensor = (
        cast(Forecaster, forecaster_of(fitted)),
        merged.owners,
        fitted.tensor,
    )
    moments = np.cumsum(
        (np.diff(owners, prepend=-1) != 0) | (np.diff(merged.times, prepend=0) != 0)
    )
    free = np.flatnonzero(np.bincount(moments, merged.measured)[moments[positions]] == 0)
    if not len(free) or not merged.measured.any():
        return drawn
    context = fitted.context_of(replace(merged, labels=labels))
    records = CutRecords(fitted.model, fitted.schema.domains, merged, context)
    kept, size = forecaster.kept.cpu().numpy() > 0, max(_CELLS_AT_ONCE // drawn.shape[2], 1)

    def reshape(rows: Ints) -> None:
        at, own = positions[rows], tensor(drawn[rows]).mT
        ends = merged.offsets[owners[at]], at, at, merged.offsets[owners[at] + 1], merged.times[at]
        cuts, there = Cuts(*map(tensor, ends)), context.take(tensor(at))
        if records.filters is None:
            quantiles = quantiles_of(own)
        else:
            quantiles = records.filters.quantiles(cuts) + mean_at(fitted.model, there)[..., None]
        maps = _maps(forecaster, *records.inputs(cuts, quantiles, there))
        # Fresh scores in the draws' order, since evenly spaced ones would not be independent draws.
        keys = zip(merged.ids[owners[at]], at - merged.offsets[owners[at]], strict=True)
        streams = (subject_generator(name, (seed, Purpose.FORECAST, place)) for name, place in keys)
        normals = tensor(
            np.stack([each.standard_normal(own.shape[1:], np.float32) for each in streams])
        )
        scores = torch.empty_like(normals).scatter_(2, own.argsort(), normals.sort().values)
        moved = values_at(quantiles, interpolated(maps, (scores / _REACH + 1) * (_GRID - 1) / 2))
        drawn[rows] = np.where(kept, moved.mT.cpu().numpy(), drawn[rows])

    chunks = np.split(free, range(size, len(free), size))
    list(each_of(chunks, reshape, "Forecasts", fitted.model.device))
    return drawn


def _maps(forecaster: Forecaster, descriptors: Tensor, told: Tensor) -> Tensor:
    """[M, p, GRID] what becomes of evenly spaced scores, on average over the copies."""
    copies, grid = len(forecaster.field), torch.linspace(-_REACH, _REACH, _GRID, device=told.device)
    cells = forecaster.cells(descriptors.expand(copies, -1, -1, -1), told.expand(copies, -1, -1))
    maps = forecaster.reshaped(cells, grid).mean(0).unflatten(0, (len(descriptors), -1))
    return torch.lerp(grid, maps.transpose(0, 1), forecaster.kept.float()[:, None])
