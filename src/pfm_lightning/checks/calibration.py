"""Scores of predictive draws against hidden values, and a verdict on their bands."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betainc, ndtri, stdtrit

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.tasks.completion import band_edges, complete
from pfm_lightning.tasks.fitted import Fitted

LEVELS = (0.5, 0.8, 0.9, 0.95)
# That of the bands which users get unless they ask for another.
_USUAL_LEVEL = 0.9
DRAWS = 200
_CASES_AT_ONCE = 2000
# A fault must be both beyond chance and large enough to matter.
_FALSE_ALARMS = 0.004
_TOLERANCES, _SHIFT_TOLERANCE = dict(zip(LEVELS, (0.07, 0.05, 0.04, 0.035), strict=True)), 0.08
FAULTLESS = ("calibrated", "too few subjects")


@dataclass(frozen=True)
class Scores:
    """M hidden visits by p features; NaN where the hidden cell was empty."""

    subjects: Ints  # [M]
    truth: Floats
    crps: Floats
    ranks: Floats  # the truth's place among the draws: uniform on (0, 1) if they are right
    covered: Floats  # [levels, M, p]


def crps(draws: Floats, truth: Floats) -> Floats:
    """The unbiased continuous ranked probability score of `draws` [M, S, p] for `truth` [M, p]."""
    count = draws.shape[1]
    weights = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return (np.abs(draws - truth[:, None]).mean(1) - weights @ np.sort(draws, axis=1)).clip(0)


def score(draws: Floats, truth: Floats, subjects: Ints, rng: np.random.Generator) -> Scores:
    """Compare `draws` [M, S, p] with `truth` [M, p]."""
    empty = np.where(np.isnan(truth), np.nan, 0.0)
    below, tied = (draws < truth[:, None]).sum(1), (draws == truth[:, None]).sum(1)
    # Ties are broken at random, or whole numbers would look miscalibrated.
    ranks = (below + rng.random(truth.shape) * (tied + 1)) / (draws.shape[1] + 1)
    edges = (band_edges(draws, level) for level in LEVELS)
    covered = np.array([(lower <= truth) & (truth <= upper) for lower, _, upper in edges])
    return Scores(subjects, truth, crps(draws, truth), ranks + empty, covered + empty)


def hidden_visits(panel: Panel, budget: int, forecast: bool) -> tuple[Ints, Ints]:
    """Subjects, with repeats, and which of its visits each is to have hidden.

    Every subject with two visits has one hidden. More are, evenly spread, while the visits that
    must be conditioned on stay within `budget`. A `forecast` never hides a first visit.
    """
    eligible = np.flatnonzero(panel.counts > 1)
    counts = panel.counts[eligible] - forecast
    repeats = np.minimum(counts, max(1, budget // max(panel.counts[eligible].sum(), 1)))
    subjects = eligible.repeat(repeats)
    turn = np.arange(len(subjects)) - offsets_from(repeats)[:-1].repeat(repeats)
    length = counts.repeat(repeats)
    return subjects, (subjects + turn * length // repeats.repeat(repeats)) % length + forecast


def hide_and_predict(
    fitted: Fitted, panel: Panel, budget: int, seed: int, forecast: bool = False, draws: int = DRAWS
) -> Scores | None:
    """Predict each of the `hidden_visits` from the subject's other visits, without its label.

    A `forecast` sees only the earlier ones, which keeps its ranks uniform when subjects leave
    because of what was seen.
    """
    panel = panel.keep_visits(panel.measured)
    subjects, hidden = hidden_visits(panel, budget, forecast)
    if not len(subjects):
        return None
    rng, parts = np.random.default_rng(seed), []
    for chosen in np.array_split(np.arange(len(subjects)), len(subjects) // _CASES_AT_ONCE + 1):
        cases = replace(panel.select(subjects[chosen]), ids=chosen, labels=np.full(len(chosen), -1))
        hide = np.zeros(len(cases.times), dtype=bool)
        hide[cases.offsets[:-1] + hidden[chosen]] = True
        later = np.arange(len(hide)) - cases.offsets[cases.owners] >= hidden[chosen][cases.owners]
        known, targets = cases.keep_visits(~(later if forecast else hide)), cases.keep_visits(hide)
        drawn = complete(fitted, known, targets, draws, True, seed, reuse_visits=False)
        # A censored cell is compared with draws that are censored alike.
        sides, limits = targets.sides[:, None], targets.values[:, None]
        drawn = np.where(sides * (drawn - limits) > 0, limits, drawn)
        parts.append(score(drawn, targets.values, subjects[chosen], rng))
    joined = (np.concatenate([getattr(p, k) for p in parts]) for k in ("truth", "crps", "ranks"))
    truth, errors, ranks = joined
    return Scores(
        subjects, truth, errors, ranks, np.concatenate([p.covered for p in parts], axis=1)
    )


def _worth(values: Floats, subjects: Ints, chance: float) -> float:
    """How many independent values these are worth, in a test with this `chance` of a false alarm.

    A subject's values go together, by a design effect that is itself uncertain with few subjects.
    """
    centred, count = values - values.mean(), len(np.unique(subjects))
    clustered, spread = np.square(np.bincount(subjects, centred)).sum(), np.square(centred).sum()
    effect = max(clustered / spread, 1) if spread else len(values) / count
    return len(values) / effect * (ndtri(chance / 2) / stdtrit(count - 1, chance / 2)) ** 2


def _excess(
    hits: np.ndarray, count: float, expected: float, tolerance: float, chance: float
) -> int:
    """+1 or −1 if the share of `hits`, worth `count`, is clearly above or below `expected`."""
    side, share = int(np.sign(hits.mean() - expected)), hits.mean()
    if abs(share - expected) <= tolerance:
        return 0
    share, expected = (share, expected) if side > 0 else (1 - share, 1 - expected)
    # The binomial tail, which is a beta integral.
    return side * bool(betainc(count * share, count * (1 - share) + 1, expected) < chance / 2)


def verdict(ranks: Floats, subjects: Ints, comparisons: int = 1, slack: float = 1) -> str:
    """ "calibrated", "too narrow", "too wide", "shifted", or "too few subjects" to tell.

    The more such `comparisons` are made, the more evidence a fault needs. `slack` multiplies the
    tolerances.
    """
    seen = ~np.isnan(ranks)
    ranks, subjects = ranks[seen], np.broadcast_to(subjects[:, None], seen.shape)[seen]
    if len(np.unique(subjects)) < 5:
        return "too few subjects"
    chance = _FALSE_ALARMS / comparisons
    below, distances = ranks < 0.5, np.abs(ranks - 0.5)
    # Only the usual bands can be at fault, but the median or any level may show that it is more
    # than chance.
    side = _excess(below, _worth(ranks, subjects, chance), 0.5, slack * _SHIFT_TOLERANCE, chance)
    beyond = (side * (0.5 - ranks) > _USUAL_LEVEL / 2).mean()
    if beyond - (1 - _USUAL_LEVEL) / 2 > _TOLERANCES[_USUAL_LEVEL]:
        return "shifted"
    surplus = (distances < _USUAL_LEVEL / 2).mean() - _USUAL_LEVEL
    count = _worth(distances, subjects, chance)
    if abs(surplus) > _TOLERANCES[_USUAL_LEVEL] and any(
        surplus * _excess(distances < level / 2, count, level, slack * tolerance, chance) > 0
        for level, tolerance in _TOLERANCES.items()
    ):
        return "too wide" if surplus > 0 else "too narrow"
    return "calibrated"
