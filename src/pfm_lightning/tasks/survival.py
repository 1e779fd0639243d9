"""The nodes of the hazards, as further visits of a subject."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.hazard import NODES
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.tasks.batches import Batch, merge
from pfm_lightning.tasks.fitted import Fitted


@functools.cache
def paired_normals(count: int, draws: int) -> Floats:
    """[count, draws] fixed, evenly spread normals, each with its mirror image."""
    sobol = torch.quasirandom.SobolEngine(count, scramble=True, seed=0)
    half = torch.special.ndtri(sobol.draw(draws // 2, dtype=torch.float64)).numpy().T
    return np.hstack([half, -half])


def node_context(fitted: Fitted, panel: Panel, subjects: Ints, labels: Ints | int) -> Context:
    """[n·Q] the hazard's nodes, with each subject's time-varying covariates carried forward.

    Follow-up may last far longer than the visits, so hazards read curves held at their ends.
    """
    nodes, some = fitted.subject_model.hazard.nodes.cpu().numpy(), panel.select(subjects)
    plan, history = None, some.entries.repeat(NODES)[:, None]
    if some.varying is not None:
        passed = np.zeros((len(some), len(nodes)), np.int64)
        np.add.at(passed, some.owners, some.times[:, None] <= nodes)
        filled = pd.DataFrame(some.varying).groupby(some.owners).ffill().to_numpy()
        latest = (some.offsets[:-1, None] + (passed - 1).clip(0)).ravel()
        plan, history = filled[latest], some.history(latest)
    owners, classes = subjects.repeat(NODES), np.broadcast_to(labels, len(subjects)).repeat(NODES)
    clusters = None if panel.clusters is None else panel.clusters[owners]
    times = np.tile(nodes, len(subjects))
    return fitted.context(times, panel.covariates[owners], classes, plan, clusters, history, True)


def with_nodes(fitted: Fitted, panel: Panel) -> tuple[Panel, Ints]:
    """`panel` with further visits at the nodes of the hazards, and their positions."""
    grid = panel.all_at(fitted.subject_model.hazard.nodes.cpu().numpy())
    whole, nodes = merge(panel, grid, reuse_visits=False)
    return replace(whole, held=np.isin(np.arange(len(whole.times)), nodes)), nodes


def node_kernel(fitted: Fitted, batch: Batch, label: int) -> StateSpace:
    """The process at the nodes, as [n, Q], or as [1, Q] if it is the same for all subjects."""
    kernel = fitted.model.process.kernel
    context = node_context(fitted, batch.panel, batch.subjects, label)
    space = kernel(context if kernel.differs_at(context) else context.take(slice(NODES)))
    return StateSpace(*(part.unflatten(0, (-1, NODES)) for part in space))


def expected_channels(fitted: Fitted, batch: Batch, label: int) -> Tensor:
    """[n, 1, Q, ·] the hazards' channels before any visit is known."""
    context = node_context(fitted, batch.panel, batch.subjects, label)
    return fitted.subject_model.hazard.expected(fitted.model.process.mean(context), context)
