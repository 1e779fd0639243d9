"""A subject's values at other times, and in its empty cells, given what was measured."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.model.process import kalman
from pfm_lightning.tasks.batches import Purpose, batches
from pfm_lightning.tasks.classification import bayes_probabilities
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.records import ClassRecords
from pfm_lightning.tasks.synthesis import draw_classes


def merge(visits: Panel, targets: Panel, reuse_visits: bool) -> tuple[Panel, Ints]:
    """One record a subject with both visits and targets, and each target's position in it.

    With `reuse_visits`, the k-th target at a time is the k-th visit at that time, if there is one.
    """

    def repeat_number(panel: Panel) -> Ints:
        first = (np.diff(panel.owners, prepend=-1) != 0) | (np.diff(panel.times, prepend=0) != 0)
        steps = np.arange(len(first))
        return steps - np.maximum.accumulate(np.where(first, steps, 0))

    owners = np.concatenate([visits.owners, targets.owners])
    times = np.concatenate([visits.times, targets.times])
    apart = 0 if reuse_visits else len(owners)
    repeats = np.concatenate([repeat_number(visits), repeat_number(targets) + apart])
    order = np.lexsort((repeats, times, owners))
    new = np.ones(len(order), dtype=bool)
    new[1:] = np.any([np.diff(key[order]) != 0 for key in (owners, times, repeats)], axis=0)
    positions = np.empty_like(order)
    positions[order] = np.cumsum(new) - 1
    kept = order[new]
    values = np.concatenate([visits.values, np.full(targets.values.shape, np.nan)])[kept]
    offsets = offsets_from(np.bincount(owners[kept], minlength=len(visits)))
    merged = replace(visits, offsets=offsets, times=times[kept], stamps=times[kept], values=values)
    return merged, positions[len(visits.times) :]


def versions(records: ClassRecords, draws: int, seed: int, fill: bool) -> Tensor:
    """[n, J, S, p] warped records, with intervals and, if `fill`, empty cells drawn at random.

    S is 1 where there is nothing to draw.
    """
    batch, key = records.batch, (seed, records.label)
    uniform: Floats | float = 0.5
    if records.fitted.intervals(batch.values).any():
        uniform = batch.random((*key, Purpose.CELL), (draws, batch.values.shape[2]), normal=False)
    warped = records.encode(uniform)[0]
    if fill and batch.gaps.any():
        normals = batch.random((*key, Purpose.FILL), (records.process.shocks, draws))
        warped = records.gaussian_draws(warped, normals)
    return warped


def _resample(log_weights: Tensor) -> Tensor:
    """[n, S] which versions to keep; equal weights keep each one once."""
    draws = log_weights.shape[1]
    # Weights too uneven to leave enough distinct versions are flattened, towards the Gaussian.
    spread = log_weights.std(1, correction=0, keepdim=True).clamp(min=1)
    edges = (log_weights / spread).softmax(1).cumsum(1)
    marks = (torch.arange(draws, dtype=edges.dtype, device=edges.device) + 0.5) / draws
    return torch.searchsorted(edges, marks.repeat(len(edges), 1)).clamp(max=draws - 1)


def complete_records(
    records: ClassRecords, wanted: np.ndarray, draws: int, noise: bool, seed: int, copula: bool
) -> Tensor:
    """[M, S, p] warped draws at the M visits where `wanted` [n, J] holds."""
    batch, key = records.batch, (seed, records.label, Purpose.PATH)
    warped = versions(records, draws, seed, fill=copula)
    frame, positions = records.frame(wanted)
    if not copula:
        normals = batch.random(key, (records.process.shocks, draws))
        return records.gaussian_draws(warped, normals, noise).flatten(0, 1)[positions]
    latent, log_det = records.pull_back(warped)
    if batch.gaps.any():
        log_weights = records.copula_log_likelihood(latent, log_det)
        log_weights -= records.gaussian_log_likelihood(warped, records.whole_visits)
        kept = _resample(log_weights * records.fitted.tensor(batch.gaps)[:, None])
        latent = latent.take_along_dim(kept[:, None, :, None], dim=2)
    shocks = records.fitted.tensor(batch.random(key, (records.latent.shocks, draws)))
    curve, error = kalman.condition(records.latent, latent.mT, records.whole_visits, shocks)
    return frame.push((curve + error if noise else curve).mT.flatten(0, 1)[positions])


@torch.no_grad()
def complete(
    fitted: Fitted,
    visits: Panel,
    targets: Panel,
    draws: int,
    noise: bool,
    seed: int,
    reuse_visits: bool = True,
) -> Floats:
    """[M, draws, p] values at the M visits of `targets`, which has the subjects of `visits`.

    With `reuse_visits` a target at a visit's own time is that visit, and keeps its measured cells.
    Otherwise it is a further measurement at that time.
    """
    merged, positions = merge(visits, targets, reuse_visits)
    row_of = np.full(len(merged.times), -1)
    row_of[positions] = np.arange(len(positions))
    probabilities = np.tile(fitted.frequencies, (len(visits), 1))
    unknown = np.flatnonzero((visits.labels < 0) & (targets.counts > 0))
    if probabilities.shape[1] > 1 and len(unknown):
        probabilities[unknown] = bayes_probabilities(fitted, visits.select(unknown), None)
    classes = draw_classes(visits, probabilities, draws, seed)
    # With nothing measured there is no anchor, and the answer is a synthetic subject.
    measured = np.bincount(visits.owners, visits.measured, len(visits)) > 0
    through_flow = fitted.model.copula | ~measured
    result, owners = np.empty((len(positions), draws, visits.values.shape[1])), targets.owners
    for label in range(probabilities.shape[1]):
        needed = (classes == label).any(1) & (targets.counts > 0)
        for copula in (True, False):
            for batch in batches(merged, np.flatnonzero(needed & (through_flow == copula)), draws):
                wanted = batch.present & (row_of[batch.visits] >= 0)
                records = ClassRecords(fitted, batch, label)
                warped = complete_records(records, wanted, draws, noise, seed, copula)
                rows = row_of[batch.visits[wanted]]
                ours = (classes[owners[rows]] == label)[..., None]
                result[rows] = np.where(ours, fitted.decode(warped, whole=noise), result[rows])
    known = merged.values[positions, None]
    return np.where(np.isnan(known), result, known) if noise else result


def band_edges(draws: Floats, level: float) -> Floats:
    """[3, M, p] lower edge, median and upper edge of `draws` [M, S, p].

    Weibull's plotting positions make the band cover a further draw with probability `level`.
    NumPy's default would give 89% for a 90% band from 200 draws.
    """
    return np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1, method="weibull")
