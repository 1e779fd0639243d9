"""The check of the hazards: martingale residuals by covariate, over time and along a curve."""

from typing import cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.model.process.hazard import NODES
from pfm_lightning.model.terms.splines import Splines
from pfm_lightning.tasks.batches import class_batches
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.residuals import beyond, score_tests
from pfm_lightning.tasks.survival import expected_channels, mixed_draws, node_context

_FALSE_ALARMS, _DRAWS = 0.005, 32
# In the log-hazard.
_LEAST_SIZE = 0.2


def _residuals(fitted: Fitted, panel: Panel) -> Tensor:
    """[2, n·Q, K] events less expected events at each node, and the expected ones."""
    hazard = fitted.subject_model.hazard
    found = fitted.tensor(np.zeros((2, len(panel), *hazard.baseline.shape)))
    for label, batch in class_batches(panel, fitted.classes, _DRAWS + hazard.baseline.numel()):
        drawn = mixed_draws(fitted, batch, label, hazard.weights(), _DRAWS)
        logs = hazard.logs(expected_channels(fitted, batch, label) + drawn)
        outcomes = hazard.outcomes(fitted.tensor(cast(Floats, panel.outcomes)[batch.subjects]))
        both = torch.stack([outcomes.gradients(logs), outcomes.expected(logs)])
        chances = outcomes.log_likelihood(logs).softmax(1)[..., None, None]
        found[:, fitted.tensor(batch.subjects)] = (chances * both).sum(2)
    return found.flatten(1, 2)


def hazard_misfits(fitted: Fitted, panel: Panel) -> list[str]:
    """One message for each covariate whose effect on the hazards the model misses."""
    from scipy.special import ndtri

    if not (len(fitted.subject_model.hazard.courses) and fitted.sources):
        return []
    (residuals, expected), hazard = _residuals(fitted, panel), fitted.subject_model.hazard
    inputs = node_context(fitted, panel, np.arange(len(panel)), panel.labels).inputs
    owners, units = fitted.tensor(np.arange(len(panel)).repeat(NODES)), fitted.tensor(panel.units)
    courses = hazard.courses[:, :2].repeat(len(panel), 1)
    known, weights = (
        torch.cat([torch.ones_like(inputs[:, :1]), courses, inputs], 1),
        expected.sum(1),
    )
    designs = {
        (source.name, "changes over time"): (
            inputs[:, source.columns, None] * courses[:, None]
        ).flatten(1)
        for source in fitted.sources
    }
    for (source,), recipes in Splines.candidates(fitted.sources, inputs):
        designs[source.name, "follows a curve"] = Splines.columns_of(recipes, inputs)
    count = sum(own.shape[1] for own in designs.values()) * residuals.shape[1]
    limit, messages = -ndtri(_FALSE_ALARMS / 2 / max(count, 1)), []
    for (name, how), columns in designs.items():
        design = beyond(columns, known, weights)
        sizes = (design.T @ residuals).abs() / (
            design.square().T @ expected * expected.sum(0)
        ).sqrt()
        if (
            (score_tests(design, residuals, owners, units).abs() > limit) & (sizes > _LEAST_SIZE)
        ).any():
            messages.append(
                f"The hazard ratio of '{name}' {how} in a way that the model misses. Its risks "
                "and synthetic events are off for some values of it."
            )
    return messages
