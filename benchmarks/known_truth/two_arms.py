"""Randomised trials of two arms, with heavy dropout on seen values and a known contrast."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.known_truth.leaving import PILOT_SUBJECTS, RULES, draw_leaving
from benchmarks.known_truth.long_form import long_table

OUTCOMES, EFFECTS = ("Gaussian", "log-normal", "yes/no"), ("none", "effect")


class TwoArms(NamedTuple):
    """`table` has the visits that took place, and `means` each arm's true mean at the last one."""

    table: pd.DataFrame
    last_time: float
    means: np.ndarray

    @property
    def contrast(self) -> float:
        return float(self.means[1] - self.means[0])


def draw_two_arms(seed: int, outcome: str, effect: str, bend: float = 1.0) -> TwoArms:
    """The latent effect grows as time to the power `bend`, so that 1 suits a linear mixed model."""
    random = np.random.default_rng([seed, 3, OUTCOMES.index(outcome), EFFECTS.index(effect)])
    subjects, visits = 2 * int(random.integers(50, 101)), int(random.integers(4, 8))
    phases, everyone = np.linspace(0, 1, visits), subjects + PILOT_SUBJECTS
    arms = np.arange(everyone)[:, None] % 2
    slope_sd, tilt = random.uniform(0.4, 1.4), random.uniform(-0.3, 0.5)
    noise, trend = random.uniform(0.3, 0.8), random.uniform(-1, 1)
    end_sd = np.sqrt(1 + 2 * tilt * slope_sd + slope_sd**2 + noise**2)
    size = (effect == "effect") * end_sd * random.uniform(0.3, 0.8) * random.choice([-1, 1])
    level, own = random.standard_normal((2, everyone, 1))
    slope = slope_sd * (tilt * level + np.sqrt(1 - tilt**2) * own)
    latent = random.normal(level + (trend + slope) * phases + size * arms * phases**bend, noise)

    ends, unit = trend + size * np.arange(2), random.uniform(0.4, 0.7) / end_sd
    if outcome == "Gaussian":
        values, means = 50 + 8 * latent, 50 + 8 * ends
    elif outcome == "log-normal":
        values = 20 * np.exp(unit * latent)
        means = 20 * np.exp(unit * ends + (unit * end_sd) ** 2 / 2)
    else:
        values, means = 1.0 * (latent > 0), stats.norm.cdf(ends / end_sd)
    # Leaving must depend on the recorded value, not on the latent one beneath a yes or a no.
    shown = values if outcome == "yes/no" else latent
    scores = (shown - shown[subjects:].mean()) / shown[subjects:].std()
    leaving = draw_leaving("logistic" if outcome == "yes/no" else RULES[seed % 2], random)
    seen = leaving.seen(scores[:subjects], scores[subjects:], random)
    full = long_table(np.tile(np.arange(float(visits)), (subjects, 1)), values[:subjects, :, None])
    return TwoArms(full.assign(arm=full["id"] % 2)[seen.ravel()], visits - 1.0, means)
