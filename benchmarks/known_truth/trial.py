"""Simulated studies of one feature on a fixed schedule, with heavy dropout on seen values."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.known_truth.leaving import PILOT_SUBJECTS, RULES, Leaving, draw_leaving
from benchmarks.known_truth.long_form import long_table

KINDS = ("Gaussian", "log-normal", "gamma")
GAMMA_SHAPE = 2


class Trial(NamedTuple):
    """`full` has every planned visit, and `seen` marks its rows that took place."""

    seed: int
    kind: str
    rule: str
    leaving: Leaving
    full: pd.DataFrame
    seen: np.ndarray

    @property
    def table(self) -> pd.DataFrame:
        """What a method is fitted to."""
        return self.full[self.seen]

    @property
    def unseen(self) -> pd.DataFrame:
        return self.full[~self.seen]

    @property
    def last_time(self) -> float:
        return float(self.full["time"].max())

    def last_values(self, table: pd.DataFrame) -> pd.Series:
        return table.loc[table["time"] == self.last_time, "x1"]

    def bias(self, mean: float) -> float:
        """Of a mean at the last visit, in standard deviations; positive towards those who stay."""
        everyone = self.last_values(self.full)
        return float(self.leaving.direction * (everyone.mean() - mean) / everyone.std())

    def describe(self) -> dict[str, Any]:
        subjects = self.full["id"].nunique()
        return {
            "kind": self.kind,
            "subjects": subjects,
            "visits": self.full["time"].nunique(),
            "rule": self.rule,
            "leave_when": "high" if self.leaving.direction > 0 else "low",
            "gone": len(self.last_values(self.unseen)) / subjects,
        }


def kind_of(seed: int) -> str:
    return KINDS[seed % len(KINDS)]


def draw_trial(seed: int) -> Trial:
    random = np.random.default_rng([seed, 2])
    kind, rule = kind_of(seed), RULES[seed // len(KINDS) % len(RULES)]
    subjects, visits = int(random.integers(100, 301)), int(random.integers(5, 9))
    latent = _latent(kind, subjects + PILOT_SUBJECTS, visits, random)
    pilot = latent[subjects:]
    scores, pilot_scores = ((x - pilot.mean()) / pilot.std() for x in (latent[:subjects], pilot))
    leaving = draw_leaving(rule, random)
    seen = leaving.seen(scores, pilot_scores, random)

    log_sd = random.uniform(0.3, 0.6)
    values = 20 * np.exp(log_sd * scores) if kind == "log-normal" else 50 + 8 * scores
    full = long_table(np.tile(np.arange(float(visits)), (subjects, 1)), values[..., None])
    return Trial(seed, kind, rule, leaving, full, seen.ravel())


def _latent(kind: str, subjects: int, visits: int, random: np.random.Generator) -> np.ndarray:
    """In standard deviations of the intercept."""
    if kind == "gamma":
        skewed = random.gamma(GAMMA_SHAPE, size=(2, subjects, 1))
        intercept, own_slope = (skewed - GAMMA_SHAPE) / np.sqrt(GAMMA_SHAPE)
    else:
        intercept, own_slope = random.standard_normal((2, subjects, 1))
    tilt, phases = random.uniform(-0.3, 0.5), np.linspace(0, 1, visits)
    slope = random.uniform(0.7, 1.8) * (tilt * intercept + np.sqrt(1 - tilt**2) * own_slope)
    mean = random.uniform(-1.5, 1.5) * phases ** random.uniform(0.6, 1.4)
    return random.normal(mean + intercept + slope * phases, random.uniform(0.2, 0.5))
