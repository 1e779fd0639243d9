"""Draw a random cohort's design and data from a seed."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import stats

from benchmarks.known_truth.cohort import Cohort
from benchmarks.known_truth.curves import CURVES, WHOLE_STUDY, draw_curve
from benchmarks.known_truth.law import Feature, Law
from benchmarks.known_truth.leaving import PILOT_SUBJECTS, RULES, draw_leaving
from benchmarks.known_truth.scales import SCALES, draw_scale, log_uniform
from benchmarks.known_truth.schedules import SCHEDULES, Schedule, draw_schedule

Option = TypeVar("Option")


class Family(NamedTuple):
    scales: tuple[str, ...]
    troubles: tuple[str, ...]


FAMILIES = {
    "plain": Family(SCALES[:4], ("none", "dropout")),
    "all": Family(SCALES, ("none", "dropout", "typing errors")),
}
# Origin and duration: hours, weeks, months, days, years, two spans of age and calendar years.
CLOCKS = ((0, 24), (-2, 54), (0, 36), (1, 3650), (0, 2), (6, 12), (65, 25), (2005, 15))
MOST_HIDDEN = 1 / 8
LEAST_CHANGE, TRIES_A_CURVE = 0.3, 50


def draw_cohort(seed: int, family: str = "plain") -> Cohort:
    random = np.random.default_rng([seed, 0, list(FAMILIES).index(family)])
    scales, troubles = FAMILIES[family]
    subjects, visits = round(log_uniform(30, 300, random)), int(random.integers(4, 15))
    schedule = draw_schedule(_pick(SCHEDULES, random), subjects, visits, random)
    count = int(random.integers(1, 5))
    features = tuple(_feature(_pick(scales, random), schedule, random) for _ in range(count))
    law = Law(features, _mixing(count, random))

    clean, trouble = law.draw(schedule.phases, random), _pick(troubles, random)
    typed, seen = clean.copy(), np.ones((subjects, visits), bool)
    if trouble == "typing errors":
        typed.flat[random.choice(np.flatnonzero(clean), 2, replace=False)] *= 10
    if trouble == "dropout":
        seen = _seen(law, schedule.phases, clean, random)
    return Cohort(seed, law, schedule, *_pick(CLOCKS, random), trouble, clean, typed, seen)


def is_knowable(feature: Feature, schedule: Schedule) -> bool:
    """Whether the schedule shows the curve, even of a subject with a large amplitude."""
    size = abs(feature.change) + 2 * np.linalg.norm(feature.effects[2])
    hidden = size * feature.curve.hidden_between(schedule.landmarks)
    return hidden <= min(MOST_HIDDEN, feature.noise)


def _feature(scale: str, schedule: Schedule, random: np.random.Generator) -> Feature:
    noise = log_uniform(0.03, 0.5, random)
    wanted = log_uniform(LEAST_CHANGE, 3 if scale == "yes/no" else 30, random)
    # The change gives way by degrees, and the family last. Drawing both afresh would leave little
    # but lines and small changes, which are always knowable.
    candidates = (
        _candidate(str(curve), float(change), noise, random)
        for curve in random.permutation(list(CURVES))
        for change in np.geomspace(wanted, LEAST_CHANGE, TRIES_A_CURVE)
    )
    feature = next(candidate for candidate in candidates if is_knowable(candidate, schedule))
    typical = Law((feature,), np.eye(1)).draw_latent(_pilot(schedule.phases), random)
    return feature._replace(scale=draw_scale(scale, typical, abs(feature.change), random))


def _candidate(curve: str, change: float, noise: float, random: np.random.Generator) -> Feature:
    slope = random.uniform(0.3, 2) * (random.random() < 0.75)
    amplitude = min(random.uniform(0.1, 0.4) * change, 1.5) * (random.random() < 0.5)
    tilt = random.uniform(-0.5, 0.5)
    effects = np.array([[1, 0, 0], [slope * tilt, slope * np.sqrt(1 - tilt**2), 0], [0, 0, 0]])
    effects[2, 2] = amplitude
    feature = Feature(draw_curve(curve, random), _pick((-1, 1), random) * change, effects, noise)
    spread = np.sqrt((feature.loadings(WHOLE_STUDY) ** 2).sum(1).mean())
    return feature._replace(effects=effects / spread)


def _mixing(count: int, random: np.random.Generator) -> np.ndarray:
    strength = random.uniform(0, 0.8)
    root = np.linalg.cholesky(strength + (1 - strength) * np.eye(count))
    return random.choice([-1, 1], (count, 1)) * root


def _seen(
    law: Law, phases: np.ndarray, values: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    # Tied values could put everyone on one side of a threshold.
    tied = law.features[0].scale.name not in ("plain", "log-normal")
    leaving = draw_leaving("logistic" if tied else _pick(RULES, random), random)
    pilot = _pilot(phases)
    pilot_scores = _normal_scores(law, pilot, law.draw(pilot, random))
    return leaving.seen(_normal_scores(law, phases, values), pilot_scores, random)


def _normal_scores(law: Law, phases: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How high the first feature's recorded value is for its time, from its true mid-rank."""
    ranks = stats.norm.cdf(law.interval(values), law.mean(phases), law.sd(phases)).mean(0)
    return stats.norm.ppf(ranks[..., 0])


def _pilot(phases: np.ndarray) -> np.ndarray:
    return np.resize(phases, (PILOT_SUBJECTS, phases.shape[1]))


def _pick(options: Sequence[Option], random: np.random.Generator) -> Option:
    return options[random.integers(len(options))]
