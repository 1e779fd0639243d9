"""The best that can be done: the true law's own answers, and an efficient estimate's error."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from benchmarks.harness.cohorts import feature_names
from benchmarks.known_truth.cohort import Cohort
from benchmarks.known_truth.evidence import weigh

# Keeps a direction that no visit sees from making the information singular.
RIDGE = 1e-6


class Oracle:
    """The true law, answering like a fitted method."""

    def __init__(self, cohort: Cohort) -> None:
        self._law, self._phases = cohort.law, cohort.phases

    def measurements(self, count: int, times: np.ndarray, seed: int) -> np.ndarray:
        return self._law.draw(np.tile(self._phases(times), (count, 1)), np.random.default_rng(seed))

    def complete(self, visits: pd.DataFrame, at: pd.DataFrame, draws: int, seed: int) -> np.ndarray:
        """Draws of each cell by itself. Both tables list subjects in order, equally often."""
        subjects, law = visits["id"].nunique(), self._law
        shown, wanted = (self._phases(x["time"]).reshape(subjects, -1) for x in (visits, at))
        values = visits[feature_names(visits)].to_numpy().reshape(*shown.shape, -1)
        evidence = weigh(law, shown, values, np.ones(shown.shape, bool))
        loadings = law.loadings(wanted).reshape(subjects, -1, evidence.loadings.shape[-1])
        departure, variance = (x.reshape(len(at), 1, -1) for x in evidence.predict(loadings))
        mean = law.mean(wanted.reshape(-1, 1)) + departure
        normal = np.random.default_rng(seed).standard_normal((len(at), draws, len(law.features)))
        return law.record(mean + np.sqrt(variance + law.noise**2) * normal)


def sampling_error(cohort: Cohort, times: np.ndarray) -> np.ndarray:
    """[times, features]: the standard error of the latent mean, by generalised least squares.

    The estimate is told the covariance and each mean's family, and sees the visits that took place.
    """
    law, phases = cohort.law, cohort.schedule.phases
    evidence = weigh(law, phases, cohort.clean, cohort.seen)
    design = _tangents(cohort, phases.ravel()).reshape(*evidence.precisions.shape, -1)
    weighted = evidence.precisions[..., None] * design
    shared = weighted.swapaxes(1, 2) @ evidence.loadings
    _, covariance = evidence.posterior()
    information = design.swapaxes(1, 2) @ weighted - shared @ covariance @ shared.swapaxes(1, 2)
    inverse = np.linalg.inv(information.sum(0) + RIDGE * np.eye(design.shape[-1]))
    wanted = _tangents(cohort, cohort.phases(times))
    return np.sqrt((wanted @ inverse * wanted).sum(-1))


def _tangents(cohort: Cohort, phases: np.ndarray) -> np.ndarray:
    """[phases, features, the parameters of all the means]."""
    blocks = [feature.curve.tangents(phases) for feature in cohort.law.features]
    return block_diag(*blocks).reshape(len(blocks), len(phases), -1).swapaxes(0, 1)
