"""One random cohort: its data, its truth and what to call its design."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from benchmarks.known_truth.law import Law
from benchmarks.known_truth.long_form import long_table
from benchmarks.known_truth.schedules import Schedule

JUDGED_TIMES, NEW_SUBJECTS, HIDDEN_VISITS = 20, 100, 2


@dataclass(frozen=True)
class Cohort:
    """`clean` holds every planned visit without error, `typed` the same with any typing errors.

    Both are [subjects, visits, features], and `seen` marks the visits that took place.
    """

    seed: int
    law: Law
    schedule: Schedule
    origin: float
    duration: float
    trouble: str
    clean: np.ndarray
    typed: np.ndarray
    seen: np.ndarray

    @property
    def table(self) -> pd.DataFrame:
        """What a method is fitted to."""
        planned = long_table(self.times(self.schedule.phases), self.typed)
        return planned[self.seen.ravel()].reset_index(drop=True)

    @property
    def judged_times(self) -> np.ndarray:
        """The middles of equal parts of the range of visit times."""
        return self._inside((np.arange(JUDGED_TIMES) + 0.5) / JUDGED_TIMES)

    def times(self, phases: np.ndarray) -> np.ndarray:
        return self.origin + self.duration * phases

    def phases(self, times: ArrayLike) -> np.ndarray:
        return (np.asarray(times, float) - self.origin) / self.duration

    def quantile(self, times: ArrayLike, level: float = 0.5) -> np.ndarray:
        """[times, features]: a true quantile of the measurements, by default their median."""
        phases = self.phases(times)
        return self.law.record(self.law.mean(phases) + stats.norm.ppf(level) * self.law.sd(phases))

    def new_subjects(self, count: int = NEW_SUBJECTS) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Clean subjects off the schedule: the visits that a method is shown, and hidden ones."""
        random = np.random.default_rng([self.seed, 1])
        visits, follow_up = self.seen.shape[1] + HIDDEN_VISITS, self.schedule.follow_up
        entries = random.uniform(0, 1 - follow_up, (count, 1))
        times = self._inside(entries + follow_up * random.random((count, visits)))
        table = long_table(times, self.law.draw(self.phases(times), random))
        table = table.sort_values(["id", "time"])
        hidden = table.index % visits < HIDDEN_VISITS
        return table[~hidden].reset_index(drop=True), table[hidden].reset_index(drop=True)

    def describe(self) -> dict[str, Any]:
        correlations = self.law.mixing @ self.law.mixing[0]
        return {
            "schedule": self.schedule.name,
            "subjects": self.seen.shape[0],
            "visits": self.seen.shape[1],
            "features": len(self.law.features),
            "trouble": self.trouble,
            "gone": round(float(1 - self.seen[:, -1].mean()), 3),
            "origin": self.origin,
            "duration": self.duration,
            "correlation": round(float(np.abs(correlations[1:]).max(initial=0)), 3),
            "by_feature": [
                {
                    "curve": feature.curve.name,
                    "scale": feature.scale.name,
                    "noise": round(feature.noise, 3),
                    "change": round(abs(feature.change), 3),
                    "slope_sd": round(float(np.linalg.norm(feature.effects[1])), 3),
                    "amplitude_sd": round(float(np.linalg.norm(feature.effects[2])), 3),
                }
                for feature in self.law.features
            ],
        }

    def _inside(self, shares: np.ndarray) -> np.ndarray:
        visited = self.schedule.phases[self.seen]
        return self.times(visited.min() + np.ptp(visited) * shares)
