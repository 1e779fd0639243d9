"""What the subjects' records say of the scores that their classes are sought among."""

import torch
from torch import Tensor

from pfm_lightning.data.panel import Panel
from pfm_lightning.fitting import mixtures
from pfm_lightning.model.flow.mixture import Evidence
from pfm_lightning.model.flow.score_mixture import SCORES
from pfm_lightning.model.flow.tabulated import Posterior
from pfm_lightning.model.observation.thresholded import Thresholded
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.score_posteriors import score_posteriors, static_inputs

_FEWEST_IMPUTATIONS, _MOST_IMPUTATIONS, _IMPUTED_RECORDS = 8, 32, 16_000
# Values are imputed if they would tell a score by this share of its variance more.
_COARSE = 0.1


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
        left, usual = (own.covariance.diagonal(dim1=1, dim2=2) for own in (first, approximate))
        if (1 - left / usual).mean(0).max() > _COARSE:
            count = min(max(_IMPUTED_RECORDS // len(panel), _FEWEST_IMPUTATIONS), _MOST_IMPUTATIONS)
            found = [first, *(posterior(True, seed) for seed in range(1, count))]
    evidence = [Evidence.of(own) for own in found]
    flow.columns = mixtures.telling_columns(evidence[0], inputs)
    return evidence, flow.design(inputs)
