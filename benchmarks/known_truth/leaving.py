"""Dropout that depends only on values already seen."""

from typing import NamedTuple

import numpy as np

RULES = ("threshold", "logistic")
PILOT_SUBJECTS = 2000


class Leaving(NamedTuple):
    """Subjects leave for good after a high score (`direction` 1) or a low one (−1).

    The log odds of leaving rise by `steepness` for a unit of score; infinity makes a threshold.
    """

    direction: int
    steepness: float
    share: float

    def seen(
        self, scores: np.ndarray, pilot: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Which of the visits [subjects, visits] take place.

        The cut is set on the scores of other subjects, the `pilot`, so that it cannot depend on
        this cohort's unseen values.
        """
        cut = np.quantile(self._urges(pilot, random).max(1), 1 - self.share)
        gone = np.logical_or.accumulate(self._urges(scores, random) > cut, axis=1)
        return np.insert(~gone, 0, True, axis=1)

    def _urges(self, scores: np.ndarray, random: np.random.Generator) -> np.ndarray:
        before_last = scores[:, :-1]
        chance = random.logistic(size=before_last.shape) / self.steepness
        return self.direction * before_last + chance


def draw_leaving(rule: str, random: np.random.Generator) -> Leaving:
    steepness = np.inf if rule == "threshold" else random.uniform(1.5, 4)
    return Leaving(int(random.choice([-1, 1])), steepness, random.uniform(0.3, 0.6))
