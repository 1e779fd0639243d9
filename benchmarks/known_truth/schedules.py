"""When subjects are seen. Times here are phases: 0 opens the study and 1 closes it."""

from typing import NamedTuple

import numpy as np

SCHEDULES = ("irregular", "even", "crowded", "windows", "staggered")
VISITS_A_LANDMARK, MOST_LANDMARKS = 15, 20


class Schedule(NamedTuple):
    """`phases` is [subjects, visits]; `landmarks` are the times at which it shows the mean."""

    name: str
    phases: np.ndarray
    landmarks: np.ndarray
    follow_up: float = 1.0


def draw_schedule(name: str, subjects: int, visits: int, random: np.random.Generator) -> Schedule:
    even = np.linspace(0, 1, visits)
    if name == "irregular":
        return _scattered(name, np.sort(random.random((subjects, visits))), 1.0)
    if name == "staggered":
        follow_up = random.uniform(0.3, 0.6)
        entries = random.uniform(0, 1 - follow_up, (subjects, 1))
        return _scattered(name, entries + follow_up * even, follow_up)

    planned = even ** random.uniform(1.7, 3) if name == "crowded" else even
    phases = np.tile(planned, (subjects, 1))
    if name == "windows":
        reach = random.uniform(0.05, 0.3) * even[1]
        phases[:, 1:] += random.uniform(-reach, reach, (subjects, visits - 1))
    return Schedule(name, phases, planned)


def _scattered(name: str, phases: np.ndarray, follow_up: float) -> Schedule:
    count = min(phases.size // VISITS_A_LANDMARK, MOST_LANDMARKS)
    return Schedule(name, phases, np.quantile(phases, np.linspace(0, 1, count)), follow_up)
