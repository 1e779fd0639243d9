"""Principal components of the subjects' curves, and each subject's expected scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Visits
from pfm_lightning.model.laws.subject import SubjectLaw
from pfm_lightning.model.process.algebra import signed
from pfm_lightning.model.process.cholesky import covariance
from pfm_lightning.model.shape.interface import FlowOfScores
from pfm_lightning.tasks.batches import merge
from pfm_lightning.tasks.classification import class_probabilities
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.posterior import FEW_CURVES, Posterior, each_posterior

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
        mean, space = GaussianLaw(fitted.model).before_flow(visits)
        curves = covariance(space._replace(noise=0 * space.noise))[0].flatten(2).flatten(0, 1)
        moments.append((share * mean[0, :, 0], share * curves))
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
    shares = class_probabilities(fitted, panel)
    result = np.zeros((*shares.shape, weights.shape[-1]))

    def find(posterior: Posterior) -> None:
        batch, (residuals, _, solver) = posterior.batch, posterior.gaussian
        asked = batch.present & wanted[batch.visits]
        curves = solver.regressed(solver.weights(residuals), asked, False).view(len(asked), -1)
        result[batch.subjects, posterior.label] = (curves @ weights.flatten(0, 1)).cpu().numpy()

    list(each_posterior(fitted, merged, find, "Scores", 1, shares > 0))
    return np.asarray((shares[..., None] * result).sum(1))


@torch.no_grad()
def score_posteriors(
    fitted: Fitted, panel: Panel, flow: FlowOfScores, drawn: bool, seed: int = 0
) -> Tensor:
    """[n, 1 + k, k] `Posterior.scores` for those of `flow`, with the `seed` if they are `drawn`."""
    law = SubjectLaw(fitted.subject_model, flow)
    rows = flow.rotation.new_zeros(len(panel), 1 + law.count, law.count)
    rows[:, 1:].diagonal(dim1=1, dim2=2).fill_(1)

    def find(posterior: Posterior) -> None:
        rows[fitted.tensor(posterior.batch.subjects)] = posterior.scores(seed if drawn else None)

    draws = law.count if panel.outcomes is None else FEW_CURVES
    list(each_posterior(fitted, panel, find, "Scores", draws, law=law))
    return rows


def static_inputs(fitted: Fitted, panel: Panel) -> Tensor:
    """[n, ·] the subjects' `Context.inputs`, with zero for the time-varying covariates."""
    inputs = panel.covariates @ fitted.schema.pooling[: fitted.schema.static_width]
    contrasts = fitted.model.contrasts[fitted.tensor(panel.labels.clip(0))]
    return torch.cat([fitted.tensor(inputs), contrasts], dim=1)


def scores(fitted: Fitted, table: Any) -> pd.DataFrame:
    """Subjects by components. `attrs["shares"]` has the components' shares of the variance."""
    panel, found = read_visits(table, fitted.schema), components(fitted)
    names = [f"score_{number}" for number in range(1, len(found.shares) + 1)]
    subjects = pd.Index(panel.ids, name=fitted.schema.subject)
    frame = pd.DataFrame(expected_scores(fitted, panel, found.weights), subjects, names)
    frame.attrs["shares"] = dict(zip(names, found.shares.tolist(), strict=True))
    return frame
