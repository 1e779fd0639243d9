"""The likeliest mixture of a few Gaussians over the subjects' scores."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pfm_lightning.data.panel import Panel
from pfm_lightning.fit.samplers import seeded
from pfm_lightning.fit.shape import mixtures
from pfm_lightning.fit.shape.mixtures import Pooling
from pfm_lightning.model.observation.thresholded import Thresholded
from pfm_lightning.model.shape.mixture import Evidence, Mixture
from pfm_lightning.model.shape.score_mixture import SCORES
from pfm_lightning.model.shape.tabulated import Posterior
from pfm_lightning.tasks.components import score_posteriors, static_inputs
from pfm_lightning.tasks.fitted import Fitted

_STARTS, _FIRST_STEPS, _FINALISTS, _LAST_STEPS = 16, 15, 3, 100
_FIRST_IMPUTATIONS = 4
_FEWEST_IMPUTATIONS, _MOST_IMPUTATIONS, _IMPUTED_RECORDS = 8, 32, 16_000
# Values are imputed if they would tell a score by this share of its variance more.
_COARSE = 0.1
# A covariate moves all classes alike, or they could swap their meaning between its levels.
_ALIKE = 1e9
_SPREADS = {"common": Pooling(_ALIKE, _ALIKE), "own": Pooling(2.0, _ALIKE)}


class Solution(NamedTuple):
    """`gain` is the log-likelihood over that of the Gaussian process."""

    mixture: Mixture
    spread: str
    gain: float
    parameters: int
    uncertainty: float
    subjects: int

    @property
    def classes(self) -> int:
        return self.mixture.gates.shape[1]

    @property
    def bic(self) -> float:
        return self.parameters * math.log(self.subjects) - 2 * self.gain

    @property
    def icl(self) -> float:
        """The integrated completed likelihood: BIC, with a charge for classes that overlap."""
        return self.bic + 2 * self.uncertainty

    @property
    def entropy(self) -> float:
        """From 0 if no subject's class can be told, to 1 if all can."""
        return 1 - self.uncertainty / (self.subjects * math.log(max(self.classes, 2)))


def evidence_of(fitted: Fitted, panel: Panel) -> tuple[list[Evidence], Tensor]:
    """Set up the model's mixture for these subjects; then their evidence and their design.

    A level or a limit stands for an interval. A mixture would take the errors of its normal
    approximation for classes, so then there is one `Evidence` for each imputation of the values.
    """
    flow, inputs = fitted.subject_model.mixture, static_inputs(fitted, panel)

    def posterior(drawn: bool, seed: int = 0) -> Posterior:
        rows = score_posteriors(fitted, panel, flow, drawn, seed)
        return Posterior(*rows.tensor_split([1], dim=1))

    flow.weights = fitted.subject_model.functionals(SCORES)
    flow.rotation = torch.eye(SCORES).to(flow.weights)
    every = posterior(False)
    flow.rotation = mixtures.informed(every)
    found = [approximate := every.turned(flow.rotation)]
    if isinstance(fitted.observation, Thresholded):
        first = posterior(True)
        left, usual = (each.covariance.diagonal(dim1=1, dim2=2) for each in (first, approximate))
        if (1 - left / usual).mean(0).max() > _COARSE:
            count = min(max(_IMPUTED_RECORDS // len(panel), _FEWEST_IMPUTATIONS), _MOST_IMPUTATIONS)
            found = [first, *(posterior(True, seed) for seed in range(1, count))]
    evidence = [Evidence.of(each) for each in found]
    flow.columns = mixtures.telling_columns(evidence[0], inputs)
    return evidence, flow.design(inputs)


def solutions(evidence: list[Evidence], design: Tensor, classes: int) -> list[Solution]:
    """With one covariance for all classes, and with one for each."""
    spreads = list(_SPREADS)[: 1 if classes == 1 else None]
    return [_likeliest(evidence, design, classes, spread) for spread in spreads]


def _likeliest(evidence: list[Evidence], design: Tensor, classes: int, spread: str) -> Solution:
    (scores, subjects), columns = evidence[0].mean.shape, len(design)
    mixture = mixtures.seeded_mixture(evidence[0], design, _STARTS, classes, seeded(classes))
    for steps, kept in ((_FIRST_STEPS, _FINALISTS), (_LAST_STEPS, 1)):
        used = evidence if kept == 1 else evidence[:_FIRST_IMPUTATIONS]
        mixture = mixtures.climbed(mixture, used, design, steps, _SPREADS[spread])
        blocks = [
            Mixture(*parts) for parts in zip(*(part.split(1) for part in mixture), strict=True)
        ]
        logs = torch.stack([block.at(design).given_any(evidence).logs for block in blocks])
        best = logs.logsumexp(1).sum(1).nan_to_num(-math.inf).topk(kept).indices
        mixture = Mixture(*(part[best] for part in mixture))
    covariances = scores * (scores + 1) // 2 * (classes if spread == "own" else 1)
    parameters = (classes - 1) * columns + (classes + columns - 1) * scores + covariances
    gain, members = float(logs[best[0]].logsumexp(0).sum()), logs[best[0]].softmax(0)
    uncertainty = float(torch.special.entr(members).sum())
    order = members.sum(1).argsort(descending=True)
    by_size = Mixture(*(part[:, order] for part in mixture))
    return Solution(by_size, spread, gain, parameters, uncertainty, subjects)
