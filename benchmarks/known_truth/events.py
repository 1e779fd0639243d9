"""Studies whose subjects leave at a rate that depends on their unseen current value."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.known_truth.long_form import long_table

END, STEPS = 6.0, 600


class EventStudy(NamedTuple):
    """`mean` and `spread` are of the whole cohort's values at the last visit, before any event."""

    table: pd.DataFrame
    association: float
    mean: float
    spread: float


def draw_event_study(seed: int, subjects: int = 400) -> EventStudy:
    """Lines with noise, seen every second year. About half of the subjects have the event."""
    random = np.random.default_rng([seed, 4])
    association = random.uniform(0.8, 1.3) * random.choice([-1, 1])
    level, slope = random.standard_normal((2, subjects, 1))
    slope = random.uniform(-0.1, 0.1) + random.uniform(0.25, 0.35) * slope
    moments = (np.arange(STEPS) + 0.5) * END / STEPS
    total = (0.09 * np.exp(association * (level + slope * moments))).cumsum(1) * END / STEPS
    steps = (total < random.exponential(size=(subjects, 1))).sum(1)
    ends = np.append(moments, END)[steps]
    times = np.tile(np.linspace(0, END, 4), (subjects, 1))
    values = random.normal(level + slope * times, random.uniform(0.6, 0.9))
    full = long_table(times, values[..., None])
    full = full.assign(end=ends[full["id"]], event=1 * (steps < STEPS)[full["id"]])
    last = values[:, -1]
    return EventStudy(full[full["time"] <= full["end"]], association, last.mean(), last.std())
