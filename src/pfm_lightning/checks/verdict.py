"""Whether a fit can be trusted: its bands, its forecasts, its curves and its draws."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.checks.calibration import (
    DRAWS,
    FAULTLESS,
    LEVELS,
    Scores,
    hidden_visits,
    hide_and_predict,
    verdict,
)
from pfm_lightning.checks.curves import curve_faults
from pfm_lightning.checks.summary import describe_fault
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.tasks.fitted import Fitted

_STRETCHES = 8
# Stretches are many and hold few visits, so only a gross fault counts there.
_STRETCH_SLACK = 3

Faults = dict[str, tuple[str, str]]
Checked = tuple[Scores | None, dict[str, Any]]


class Effort(NamedTuple):
    """How much the checks may take.

    Attributes:
        budget: Visits that may be conditioned on, once each subject has had one hidden.
        values: The same in values, which binds where there are several features.
        draws: For each hidden visit.
        densities: Visits whose density is scored, or None for all.
        subjects: Real ones that synthetic ones are compared with; half that with many features.
    """

    budget: int
    values: int
    draws: int
    densities: int | None
    subjects: int


# With 79 draws, the ends of every band are draws themselves.
THOROUGH, QUICK = Effort(8000, 80_000, DRAWS, None, 500), Effort(800, 1200, 79, 120, 400)


def _coverage(covered: Floats) -> dict[str, float]:
    pairs = zip(LEVELS, covered, strict=True)
    return {f"{100 * level:.0f}": float(np.nanmean(hits)) for level, hits in pairs}


def _randomised_coverage(ranks: Floats) -> dict[str, float]:
    """Coverage with ties broken at random, which is exact for whole numbers too."""
    distances = np.abs(ranks[~np.isnan(ranks)] - 0.5)
    return _coverage(np.array([distances < level / 2 for level in LEVELS]))


def completion_summary(scores: Scores, features: tuple[str, ...], spread: Floats) -> dict[str, Any]:
    """CRPS and coverage, by feature and overall. The overall CRPS is in units of `spread` [p]."""
    by_feature = {
        name: {
            "cells": int(cells),
            "crps": float(np.nanmean(scores.crps[:, a])),
            "coverage": _coverage(scores.covered[..., a]),
            "randomised_coverage": _randomised_coverage(scores.ranks[:, a]),
            "bands": verdict(scores.ranks[:, [a]], scores.subjects, len(features)),
        }
        for a, name in enumerate(features)
        if (cells := np.isfinite(scores.truth[:, a]).sum())
    }
    return {
        "hidden_visits": len(scores.subjects),
        "scaled_crps": float(np.nanmean(scores.crps / spread)),
        "coverage": _coverage(scores.covered),
        "randomised_coverage": _randomised_coverage(scores.ranks),
        "bands": verdict(scores.ranks, scores.subjects),
        "features": by_feature,
    }


def feature_spread(values: Floats) -> Floats:
    """[p] standard deviations of `values` [N, p], with 1 where there is none."""
    spread = np.ma.masked_invalid(values).std(0).filled(0)
    return np.where(spread > 0, spread, 1.0)


def check_bands(
    judged: Fitted, held_out: Panel, final: Fitted, cohort: Panel, effort: Effort, seed: int
) -> Checked:
    """Hidden visits of subjects that `judged` has not seen, and the figures with their verdict.

    The verdict also covers forecasts, overall and over time, and the `final` model beside the whole
    `cohort`: its curves between the visits, and the range of its draws. `faults` has a sentence for
    each feature that fails one of those.
    """
    features, spread = judged.schema.features, feature_spread(held_out.values)
    panel = held_out.keep_visits(held_out.measured)
    budget, draws = min(effort.budget, effort.values // len(features)), effort.draws
    scores, figures, found = hide_and_predict(judged, panel, budget, seed, draws=draws), {}, {}
    if scores and (ahead := hide_and_predict(judged, panel, budget, seed, True, draws)):
        figures, forecasts = (completion_summary(s, features, spread) for s in (scores, ahead))
        figures["forecasts"] = {key: forecasts[key] for key in ("scaled_crps", "coverage", "bands")}
        subjects, hidden = hidden_visits(panel, budget, forecast=True)
        times = panel.times[panel.offsets[subjects] + hidden]
        found = _faults_over_time(judged.schema, ahead, times) | _forecast_faults(forecasts)
    entries = figures.get("features", {})
    already = {name for name, entry in entries.items() if entry["bands"] not in FAULTLESS}
    found = {name: fault for name, fault in found.items() if name not in already}
    found |= curve_faults(final, cohort)
    for name in found.keys() & entries.keys():
        entries[name]["bands"] = found[name][0]
    faults = [fault for fault, _ in found.values()] + [entries[n]["bands"] for n in sorted(already)]
    if faults and figures.get("bands", FAULTLESS[0]) in FAULTLESS:
        figures["bands"] = faults[0]
    return scores, figures | {"faults": [sentence for _, sentence in found.values()]}


def _forecast_faults(forecasts: dict[str, Any]) -> Faults:
    return {
        name: (
            f"forecasts {entry['bands']}",
            f"Forecasts of held-out subjects are {describe_fault(repr(name), entry)}.",
        )
        for name, entry in forecasts["features"].items()
        if entry["bands"] not in FAULTLESS
    }


def _faults_over_time(schema: Schema, scores: Scores, times: Floats) -> Faults:
    """Stretches of the hidden visits' `times` where forecasts are far off."""
    stretch = np.searchsorted(np.quantile(times, np.arange(1, _STRETCHES) / _STRETCHES), times)
    spans = [stretch == each for each in np.unique(stretch)]
    faults: Faults = {}
    for inside, (a, name) in product(spans, enumerate(schema.features)):
        start, end = times[inside].min(), times[inside].max()
        comparisons = len(spans) * len(schema.features)
        ranks = scores.ranks[inside][:, [a]]
        fault = verdict(ranks, scores.subjects[inside], comparisons, _STRETCH_SLACK)
        if fault not in FAULTLESS and name not in faults:
            figures = {"bands": fault, "randomised_coverage": _randomised_coverage(ranks)}
            span = f"From {schema.time} {schema.axis.text(start)} to {schema.axis.text(end)}"
            sentence = f"{span} the bands are {describe_fault(repr(name), figures)}."
            faults[name] = f"{fault} at some times", sentence
    return faults
