"""How well a model does on subjects that it has not seen."""

from typing import Any

import numpy as np

from pfm_lightning.data.panel import Panel
from pfm_lightning.evaluation.risk import evaluate_risks
from pfm_lightning.evaluation.subsets import some_visits
from pfm_lightning.evaluation.verdict import THOROUGH, Checked, Effort, check_bands
from pfm_lightning.tasks import density
from pfm_lightning.tasks.classification import bayes_probabilities
from pfm_lightning.tasks.fitted import Fitted


def evaluate(
    fitted: Fitted,
    panel: Panel,
    final: Fitted,
    cohort: Panel,
    seed: int,
    effort: Effort = THOROUGH,
    window: tuple[Any, Any] = (None, None),
    checked: Checked | None = None,
) -> dict[str, Any]:
    """Log-likelihood, `check_bands` unless `checked`, and any classes and risks that are known.

    `window` is the user's landmark and horizons.
    """
    result: dict[str, Any] = {
        "subjects": len(panel),
        "visits": len(panel.times),
        "log_likelihood": float(density.log_likelihood(fitted, panel).mean()),
        "log_density": float(
            density.log_density(fitted, some_visits(panel, effort.densities, seed)).mean()
        ),
    }
    result |= (checked or check_bands(fitted, panel, final, cohort, effort, seed))[1]
    if fitted.schema.classes and (panel.labels >= 0).any():
        labelled = panel.select(np.flatnonzero(panel.labels >= 0))
        probabilities = bayes_probabilities(fitted, labelled, None)
        result["accuracy"] = float((probabilities.argmax(1) == labelled.labels).mean())
    if panel.outcomes is not None:
        result["risk"] = evaluate_risks(fitted, panel, *window)
    return result
