"""When a fit to a random cohort fails."""

from typing import Protocol

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.harness.cohorts import feature_names
from benchmarks.harness.store import Measures
from benchmarks.known_truth.cohort import Cohort
from benchmarks.known_truth.oracle import Oracle, sampling_error

# With 99 draws, the 5th and the 95th in order enclose exactly 90% of their law.
SYNTHETIC_SUBJECTS, BAND_DRAWS = 1001, 99
FALSE_ALARMS, SLACK_IN_SD, WILD_RANGES = 0.05, 0.25, 3
LEAST_COVERAGE, MOST_WIDTH, MOST_WILD = 0.75, 3, 0.002
CRITERIA = ("median", "narrow bands", "wide bands", "wild draws")


class Model(Protocol):
    def measurements(self, count: int, times: np.ndarray, seed: int) -> np.ndarray:
        """Synthetic subjects, as [count, times, features]."""

    def complete(self, visits: pd.DataFrame, at: pd.DataFrame, draws: int, seed: int) -> np.ndarray:
        """[rows of `at`, draws, features]."""


def assess(cohort: Cohort, model: Model) -> Measures:
    """The design, each feature's measures, the worst of each, and the criteria that fail."""
    synthetic = model.measurements(SYNTHETIC_SUBJECTS, cohort.judged_times, cohort.seed)
    shown, hidden = cohort.new_subjects()
    predicted, ideal = (
        source.complete(shown, hidden[["id", "time"]], BAND_DRAWS, cohort.seed)
        for source in (model, Oracle(cohort))
    )
    measures = {
        "median_error": median_errors(cohort, synthetic).max(0),
        "coverage": inside_band(predicted, hidden[feature_names(hidden)].to_numpy()).mean(0),
        "width": _mean_width(cohort, predicted) / _mean_width(cohort, ideal),
        "wild": np.maximum(_wild_share(cohort, synthetic), _wild_share(cohort, predicted)),
    }
    design = cohort.describe()
    for f, feature in enumerate(design["by_feature"]):
        own = {name: float(f"{values[f]:.4g}") for name, values in measures.items()}
        feature |= own | {"failures": failures(**own)}
    worst = {
        name: float(
            (np.min if name == "coverage" else np.max)([f[name] for f in design["by_feature"]])
        )
        for name in measures
    }
    return design | worst | {"failures": failures(**worst)}


def failures(median_error: float, coverage: float, width: float, wild: float) -> list[str]:
    """A measure that is NaN fails."""
    met = median_error <= 1, coverage >= LEAST_COVERAGE, width <= MOST_WIDTH, wild <= MOST_WILD
    return [name for name, passed in zip(CRITERIA, met, strict=True) if not passed]


def median_errors(cohort: Cohort, synthetic: np.ndarray) -> np.ndarray:
    """[judged times, features]: the latent error of the draws' median, over its allowance."""
    law = cohort.law
    lower, upper = law.interval(np.median(synthetic, axis=0))
    # However deep the latent mean lies under a floor, the true median is the floor.
    floors = [feature.scale.latent_floor for feature in law.features]
    truth = np.maximum(law.mean(cohort.phases(cohort.judged_times)), floors)
    return np.maximum(lower - truth, truth - upper).clip(0) / median_allowance(cohort)


def median_allowance(cohort: Cohort) -> np.ndarray:
    """[judged times, features], on the latent scale."""
    times = cohort.judged_times
    sd = cohort.law.sd(cohort.phases(times))
    error = np.hypot(sampling_error(cohort, times), sd * np.sqrt(np.pi / 2 / SYNTHETIC_SUBJECTS))
    return stats.norm.isf(FALSE_ALARMS / 2 / sd.size) * error + SLACK_IN_SD * sd


def inside_band(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    lower, upper = _band(draws)
    return (lower <= observed) & (observed <= upper)


def _band(draws: np.ndarray) -> np.ndarray:
    tail = (draws.shape[1] + 1) // 20
    return np.sort(draws, axis=1)[:, [tail - 1, -tail]].swapaxes(0, 1)


def _mean_width(cohort: Cohort, draws: np.ndarray) -> np.ndarray:
    lower, upper = _band(draws)
    # A band of whole numbers is as wide as the values that it holds, so never of width zero.
    return (upper - lower).mean(0) + [feature.scale.step for feature in cohort.law.features]


def _wild_share(cohort: Cohort, draws: np.ndarray) -> np.ndarray:
    least, most = cohort.clean.min((0, 1)), cohort.clean.max((0, 1))
    margin = WILD_RANGES * (most - least)
    return 1 - ((least - margin <= draws) & (draws <= most + margin)).mean((0, 1))
