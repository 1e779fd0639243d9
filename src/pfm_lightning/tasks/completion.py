"""A subject's values at other times, and in its empty cells, given what was measured."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.invariants import imposed
from pfm_lightning.data.panel import Panel
from pfm_lightning.forecast.model.network import Forecaster
from pfm_lightning.forecast.model.quantiles import interpolated, quantiles_of, values_at
from pfm_lightning.forecast.model.records import CutRecords, mean_at
from pfm_lightning.forecast.model.series import Cuts
from pfm_lightning.model.laws.interface import Purpose
from pfm_lightning.parallel import each_of
from pfm_lightning.tasks.assumptions import Assumption, Leavers
from pfm_lightning.tasks.batches import merge
from pfm_lightning.tasks.classification import class_probabilities
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.parameters import Changes, parameter_changes
from pfm_lightning.tasks.posterior import Posterior, at_visits
from pfm_lightning.tasks.randomness import SubjectRandomness, subject_generator
from pfm_lightning.tasks.synthesis import draw_classes

LEAST_DRAWS = 256
NOT_FOR_IMPUTATION = (
    "The draws of the forecast preset are predictions, and not for multiple imputation: its flow "
    "has no parameter error, and learns from those who stayed. For Rubin's rules, use the default."
)
_GRID, _REACH, _CELLS_AT_ONCE = 21, 3.0, 400
_DECODED_AT_ONCE = 200_000


@torch.no_grad()
def complete(
    fitted: Fitted,
    visits: Panel,
    targets: Panel,
    draws: int,
    noise: bool,
    seed: int,
    reuse_visits: bool = True,
    assumption: Assumption | None = None,
) -> Floats:
    """[M, draws, p] values at the M visits of `targets`, which has the subjects of `visits`.

    With `reuse_visits` a target at a visit's own time is that visit, and keeps its measured cells.
    Otherwise it is a further measurement at that time.
    """
    merged, positions = merge(visits, targets, reuse_visits)
    reshapes = noise and forecaster_of(fitted) is not None
    count = max(draws, LEAST_DRAWS * reshapes)

    def drawn(panel: Panel) -> Floats:
        found, classes = latent_draws(fitted, panel, positions, count, noise, seed)
        if not reshapes:
            return found
        likeliest = np.array([np.bincount(row).argmax() for row in classes])
        return reshaped(fitted, panel, positions, found, likeliest, seed)

    latent = drawn(merged)
    if assumption is not None:
        leavers = Leavers(fitted, merged, positions, assumption.reference)
        changes = cast(Changes, parameter_changes(fitted, count, seed))
        latent = leavers.assuming(assumption.kind, latent, drawn, changes)
    result = np.empty((len(latent), draws, latent.shape[2]))
    for rows in np.array_split(np.arange(len(result)), result.size // _DECODED_AT_ONCE + 1):
        result[rows] = fitted.observation.decode(fitted.tensor(latent[rows, :draws]), noise)
    result = imposed(fitted.schema.domains, merged, positions, result)
    known = merged.exact[positions, None]
    return np.where(np.isnan(known), result, known) if noise else result


@torch.no_grad()
def latent_draws(
    fitted: Fitted, panel: Panel, positions: Ints, draws: int, noise: bool, seed: int
) -> tuple[Floats, Ints]:
    """[M, draws, p] on the law's scale at the `positions` of `panel`, and the classes [n, draws].

    Each draw has a class and parameters of its own.
    """
    owners, probabilities = panel.owners[positions], np.zeros((len(panel), fitted.classes))
    asked, measured = np.unique(owners), panel.keep_visits(panel.measured)
    probabilities[asked] = class_probabilities(fitted, measured.select(asked))
    classes = draw_classes(panel, probabilities, draws, seed)
    parameters = parameter_changes(fitted, draws, seed)

    def draw(posterior: Posterior, wanted: Mask) -> Tensor:
        random = SubjectRandomness(fitted, posterior.batch, (seed, posterior.label))
        return posterior.draw(wanted, draws, noise, random, parameters)

    result = np.empty((len(positions), draws, panel.values.shape[1]))
    among = np.column_stack([(classes == label).any(1) for label in range(fitted.classes)])
    for label, rows, cells in at_visits(
        fitted, panel, positions, draw, "Predictions", draws, among
    ):
        result[rows] = np.where((classes[owners[rows]] == label)[..., None], cells, result[rows])
    return result, classes


def forecaster_of(fitted: Fitted) -> Forecaster | None:
    """The model's flow of forecasts, if it has one that was kept."""
    return cast(Forecaster | None, fitted.model.forecast)


@torch.no_grad()
def reshaped(
    fitted: Fitted, merged: Panel, positions: Ints, drawn: Floats, labels: Ints, seed: int
) -> Floats:
    """The law's `drawn` [M, S, p] at the `positions` of `merged`, through the flow of forecasts.

    They keep their ranks. `labels` are the likeliest. A target at the time of a measured visit
    stays as it is, and so does one outside the times that the flow has seen.
    """
    forecaster = cast(Forecaster, forecaster_of(fitted))
    owners, tensor = merged.owners, fitted.tensor
    moments = np.cumsum(
        (np.diff(owners, prepend=-1) != 0) | (np.diff(merged.times, prepend=0) != 0)
    )
    unmeasured = np.bincount(moments, merged.measured)[moments[positions]] == 0
    free = np.flatnonzero(unmeasured & (np.abs(merged.times[positions] - 0.5) <= 0.5))
    if not len(free) or not merged.measured.any():
        return drawn
    context = fitted.context_of(replace(merged, labels=labels))
    records = CutRecords(fitted.model, fitted.schema.domains, merged, context)
    kept, size = forecaster.kept.cpu().numpy() > 0, max(_CELLS_AT_ONCE // drawn.shape[2], 1)

    def reshape(rows: Ints) -> None:
        at, values = positions[rows], tensor(drawn[rows]).mT
        ends = merged.offsets[owners[at]], at, at, merged.offsets[owners[at] + 1], merged.times[at]
        cuts, there = Cuts(*map(tensor, ends)), context.take(tensor(at))
        if records.filters is None:
            quantiles = quantiles_of(values)
        else:
            quantiles = records.filters.quantiles(cuts) + mean_at(fitted.model, there)[..., None]
        maps = _maps(forecaster, *records.inputs(cuts, quantiles, there))
        # Fresh scores in the draws' order, since evenly spaced ones would not be independent draws.
        keys = zip(merged.ids[owners[at]], at - merged.offsets[owners[at]], strict=True)
        streams = (subject_generator(name, (seed, Purpose.FORECAST, place)) for name, place in keys)
        normals = tensor(
            np.stack([each.standard_normal(values.shape[1:], np.float32) for each in streams])
        )
        scores = torch.empty_like(normals).scatter_(2, values.argsort(), normals.sort().values)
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


def band_edges(draws: Floats, level: float) -> Floats:
    """[3, M, p] lower edge, median and upper edge of `draws` [M, S, p].

    Weibull's plotting positions make the band cover a further draw with probability `level`.
    NumPy's default would give 89% for a 90% band from 200 draws.
    """
    return np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1, method="weibull")
