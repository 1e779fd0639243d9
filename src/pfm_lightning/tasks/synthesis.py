"""Synthetic subjects at any times."""

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.model.process import kalman
from pfm_lightning.tasks.batches import Purpose, batches, by_class, subject_generator
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.records import ClassRecords


def draw_records(
    records: ClassRecords, normals: Floats, noise: bool, roughly: bool = False
) -> Tensor:
    """[n, J, S, p] warped values of new subjects at the batch's times."""
    curve, error = kalman.draw(records.latent, records.fitted.tensor(normals))
    latent = (curve + error if noise else curve).mT
    frame = records.frame(np.ones_like(records.batch.present))[0]
    return frame.push(latent.flatten(0, 1), roughly).view(latent.shape)


def draw_classes(panel: Panel, probabilities: Floats, draws: int, seed: int) -> Ints:
    """[n, draws] classes by `probabilities` [n, K], or the subject's own class where known."""
    classes = np.repeat(np.maximum(panel.labels, 0)[:, None], draws, axis=1)
    if probabilities.shape[1] > 1:
        edges = probabilities.cumsum(1)[:, :-1]
        for subject in np.flatnonzero(panel.labels < 0):
            uniform = subject_generator(panel.ids[subject], (seed, Purpose.CLASS)).random(draws)
            classes[subject] = np.searchsorted(edges[subject], uniform)
    return classes


@torch.no_grad()
def synthesise(fitted: Fitted, schedule: Panel, noise: bool, seed: int) -> tuple[Floats, Ints]:
    """Values [N, p] for the visits of `schedule`, and each subject's class."""
    priors = np.tile(fitted.frequencies, (len(schedule), 1))
    labels = draw_classes(schedule, priors, 1, seed)[:, 0]
    values = np.empty(schedule.values.shape)
    for label, members in by_class(labels, priors.shape[1]):
        for batch in batches(schedule, members, 1):
            records = ClassRecords(fitted, batch, label)
            normals = batch.random((seed, Purpose.PATH), (records.latent.shocks, 1))
            drawn = fitted.decode(draw_records(records, normals, noise)[:, :, 0], whole=noise)
            values[batch.visits[batch.present]] = drawn[batch.present]
    return values, labels
