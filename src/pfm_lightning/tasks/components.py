"""Principal components of the subjects' curves, and each subject's expected scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.console import tracked
from pfm_lightning.data.panel import Panel
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.model.laws.interface import Visits
from pfm_lightning.model.process.algebra import signed
from pfm_lightning.model.process.cholesky import covariance
from pfm_lightning.tasks.batches import batches
from pfm_lightning.tasks.classification import class_probabilities
from pfm_lightning.tasks.completion import merge
from pfm_lightning.tasks.fitted import Fitted

TIMES = (np.arange(25) + 0.5) / 25
_EXPLAINED, _LEAST_SHARE, _MOST = 0.99, 0.005, 10


@dataclass(frozen=True)
class Components:
    """Of the curves at `TIMES` on the model's scale, with every feature counting alike."""

    mean: Tensor  # [T, p]
    loadings: Tensor  # [T, p, k] what one standard deviation of a score adds
    weights: Tensor  # [T, p, k] from a centred curve to its scores
    shares: Floats  # [k] of the variance


@torch.no_grad()
def components(fitted: Fitted) -> Components:
    """The leading ones, within classes and given the covariates."""
    nothing, moments = np.zeros((len(TIMES), fitted.schema.static_width)), []
    for label, share in enumerate(fitted.frequencies.tolist()):
        visits = Visits(fitted.context(TIMES, nothing, label), label, (1, len(TIMES)))
        mean, space = fitted.law.gaussian.before_flow(visits)
        own = covariance(space._replace(noise=0 * space.noise))[0].flatten(2).flatten(0, 1)
        moments.append((share * mean[0, :, 0], share * own))
    mean, joint = (torch.stack(part).sum(0) for part in zip(*moments, strict=True))
    spread = joint.diagonal().view_as(mean).mean(0).sqrt().repeat(len(TIMES))[:, None]
    variances, axes = (part.flip(-1) for part in torch.linalg.eigh(joint / spread / spread.T))
    shares = (variances / variances.sum()).cpu().numpy()
    count = int(
        np.clip(((shares.cumsum() - shares < _EXPLAINED) & (shares > _LEAST_SHARE)).sum(), 1, _MOST)
    )
    axes, sizes = axes[:, :count], variances[:count].sqrt()
    axes = signed(axes)
    loadings, weights = (
        part.view(*mean.shape, -1) for part in (axes * sizes * spread, axes / sizes / spread)
    )
    return Components(mean, loadings, weights, shares[:count])


@torch.no_grad()
def expected_scores(fitted: Fitted, panel: Panel, weights: Tensor) -> Floats:
    """[n, k] the best linear predictions, mixed over the classes where those are not known."""
    merged, positions = merge(panel, panel.all_at(TIMES), reuse_visits=False)
    wanted = np.isin(np.arange(len(merged.times)), positions)
    shares, result = class_probabilities(fitted, panel), np.zeros((len(panel), weights.shape[-1]))
    for label, own in enumerate(shares.T):
        for batch in tracked(batches(merged, np.flatnonzero(own), 1), "Scores"):
            records = batch.records(fitted, label)[0]
            mean, space = fitted.law.gaussian.before_flow(records.visits)
            solver, asked = records.solver(space), batch.present & wanted[batch.visits]
            curves = solver.regressed(solver.weights((records.values - mean).mT), asked, False)
            scores = curves.view(len(asked), -1) @ weights.flatten(0, 1)
            result[batch.subjects] += own[batch.subjects, None] * scores.cpu().numpy()
    return result


def scores(fitted: Fitted, table: Any) -> pd.DataFrame:
    """Subjects by components. `attrs["shares"]` has the components' shares of the variance."""
    panel, found = read_visits(table, fitted.schema), components(fitted)
    names = [f"score_{number}" for number in range(1, len(found.shares) + 1)]
    subjects = pd.Index(panel.ids, name=fitted.schema.subject)
    frame = pd.DataFrame(expected_scores(fitted, panel, found.weights), subjects, names)
    frame.attrs["shares"] = dict(zip(names, found.shares.tolist(), strict=True))
    return frame
