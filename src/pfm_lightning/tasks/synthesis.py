"""Synthetic subjects at any times."""

import copy
from dataclasses import replace

import numpy as np
import torch

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.detection import imposed_on_new
from pfm_lightning.data.panel import Panel
from pfm_lightning.model.laws.interface import Purpose
from pfm_lightning.parallel import each_of
from pfm_lightning.tasks.batches import Batch, class_batches
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.randomness import SubjectRandomness, subject_generator


def draw_classes(panel: Panel, probabilities: Floats, draws: int, seed: int) -> Ints:
    """[n, draws] classes by `probabilities` [n, K], or the subject's own class where known."""
    classes = np.repeat(np.maximum(panel.labels, 0)[:, None], draws, axis=1)
    if probabilities.shape[1] > 1:
        edges = probabilities.cumsum(1)[:, :-1]
        for subject in np.flatnonzero(panel.labels < 0):
            uniform = subject_generator(panel.ids[subject], (seed, Purpose.CLASS)).random(draws)
            classes[subject] = np.searchsorted(edges[subject], uniform)
    return classes


def drawn_classes(fitted: Fitted, schedule: Panel, seed: int) -> Ints:
    """[n] the classes of synthetic subjects: as given, or else by their covariates."""
    priors = np.tile(fitted.frequencies, (len(schedule), 1))
    unknown = np.flatnonzero(schedule.labels < 0)
    if fitted.covariate_model is not None:
        priors[unknown] = np.exp(fitted.log_priors(schedule.select(unknown)))
    return draw_classes(schedule, priors, 1, seed)[:, 0]


def with_drawn_clusters(
    fitted: Fitted, schedule: Panel, rng: np.random.Generator
) -> tuple[Fitted, Panel]:
    """A model that knows the clusters of `schedule` exactly, by one draw of each one's effects."""
    effects = fitted.model.process.kernel.clusters
    if schedule.clusters is None or not len(effects.covariance):
        return fitted, schedule
    present, clusters = np.unique(schedule.clusters, return_inverse=True)
    normals = fitted.tensor(rng.standard_normal((len(present), len(effects.covariance), 1)))
    model = copy.deepcopy(fitted.model)
    model.process.kernel.clusters.settle(fitted.tensor(present), normals)
    return replace(fitted, model=model), replace(schedule, clusters=clusters)


@torch.no_grad()
def latent_values(fitted: Fitted, schedule: Panel, noise: bool, seed: int) -> Floats:
    """[N, p] draws on the law's scale, for subjects whose classes are known."""
    values = np.empty(schedule.values.shape)

    def draw(labelled: tuple[int, Batch]) -> None:
        label, batch = labelled
        # Arms that are drawn with one seed must not be copies of each other.
        apart = fitted.model.separates_arms
        random = SubjectRandomness(fitted, batch, (seed, label)[: 1 + apart], by_covariates=apart)
        drawn = fitted.law.draw(
            replace(batch, settled=True).schedule(fitted, label), 1, noise, random
        )
        values[batch.visits[batch.present]] = drawn[:, :, 0].cpu().numpy()[batch.present]

    list(each_of(class_batches(schedule, fitted.classes, 1), draw, "Draws", fitted.model.device))
    return values


@torch.no_grad()
def synthesise(fitted: Fitted, schedule: Panel, noise: bool, seed: int) -> tuple[Floats, Ints]:
    """Values [N, p] for the visits of `schedule`, and each subject's class."""
    labels = drawn_classes(fitted, schedule, seed)
    latent = latent_values(fitted, replace(schedule, labels=labels), noise, seed)
    values = fitted.observation.decode(fitted.tensor(latent), noise)
    return imposed_on_new(fitted.schema.domains, schedule, values), labels
