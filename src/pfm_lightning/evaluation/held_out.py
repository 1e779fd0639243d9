"""How well a model does on subjects that it has not seen."""

from typing import Any

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.evaluation.calibration import LEVELS, Scores, hide_and_predict, verdict
from pfm_lightning.tasks import density
from pfm_lightning.tasks.classification import bayes_probabilities
from pfm_lightning.tasks.fitted import Fitted

_VISIT_BUDGET = 8000


def _coverage(covered: Floats) -> dict[str, float]:
    pairs = zip(LEVELS, covered, strict=True)
    return {f"{100 * level:.0f}": float(np.nanmean(hits)) for level, hits in pairs}


def completion_summary(scores: Scores, features: tuple[str, ...], spread: Floats) -> dict[str, Any]:
    """CRPS and coverage, by feature and overall. The overall CRPS is in units of `spread` [p]."""
    by_feature = {
        name: {
            "cells": int(cells),
            "crps": float(np.nanmean(scores.crps[:, a])),
            "coverage": _coverage(scores.covered[..., a]),
            "bands": verdict(scores.ranks[:, [a]], scores.subjects),
        }
        for a, name in enumerate(features)
        if (cells := np.isfinite(scores.truth[:, a]).sum())
    }
    return {
        "hidden_visits": len(scores.subjects),
        "scaled_crps": float(np.nanmean(scores.crps / spread)),
        "coverage": _coverage(scores.covered),
        "bands": verdict(scores.ranks, scores.subjects),
        "features": by_feature,
    }


def feature_spread(values: Floats) -> Floats:
    """[p] standard deviations of `values` [N, p], with 1 where there is none."""
    spread = np.ma.masked_invalid(values).std(0).filled(0)
    return np.where(spread > 0, spread, 1.0)


def evaluate(
    fitted: Fitted, panel: Panel, seed: int, budget: int = _VISIT_BUDGET
) -> dict[str, Any]:
    """Log-likelihood, completion and, where labels are known, classification."""
    result: dict[str, Any] = {
        "subjects": len(panel),
        "visits": len(panel.times),
        "log_likelihood": float(density.log_likelihood(fitted, panel).mean()),
        "log_density": float(density.log_density(fitted, panel.single_visits()).mean()),
    }
    if scores := hide_and_predict(fitted, panel, budget, seed):
        result |= completion_summary(scores, fitted.schema.features, feature_spread(panel.values))
    if fitted.schema.classes and (panel.labels >= 0).any():
        labelled = panel.select(np.flatnonzero(panel.labels >= 0))
        probabilities = bayes_probabilities(fitted, labelled, None)
        result["accuracy"] = float((probabilities.argmax(1) == labelled.labels).mean())
    return result
