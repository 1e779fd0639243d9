"""Scores of predictive draws against hidden values, and a verdict on their bands."""

from dataclasses import dataclass, replace

import numpy as np

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.tasks.completion import band_edges, complete
from pfm_lightning.tasks.fitted import Fitted

LEVELS = (0.5, 0.8, 0.9, 0.95)
DRAWS = 200
_CASES_AT_ONCE = 2000
# A fault must be both beyond chance and large enough to matter.
_STANDARD_ERRORS = 3.5
_TOLERANCE = {"central": 0.1, "wide": 0.04, "side": 0.08}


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
    return np.abs(draws - truth[:, None]).mean(1) - weights @ np.sort(draws, axis=1)


def score(draws: Floats, truth: Floats, subjects: Ints, rng: np.random.Generator) -> Scores:
    """Compare `draws` [M, S, p] with `truth` [M, p]."""
    empty = np.where(np.isnan(truth), np.nan, 0.0)
    below, tied = (draws < truth[:, None]).sum(1), (draws == truth[:, None]).sum(1)
    # Ties are broken at random, or whole numbers would look miscalibrated.
    ranks = (below + rng.random(truth.shape) * (tied + 1)) / (draws.shape[1] + 1)
    edges = (band_edges(draws, level) for level in LEVELS)
    covered = np.array([(lower <= truth) & (truth <= upper) for lower, _, upper in edges])
    return Scores(subjects, truth, crps(draws, truth), ranks + empty, covered + empty)


def hide_and_predict(fitted: Fitted, panel: Panel, budget: int, seed: int) -> Scores | None:
    """Hide visits one at a time, and predict each from the subject's other visits.

    Every subject with two visits has one hidden. More are, evenly spread, while the visits that
    must be conditioned on stay within `budget`. The labels are not used.
    """
    panel = panel.keep_visits(panel.measured)
    eligible = np.flatnonzero(panel.counts > 1)
    if not len(eligible):
        return None
    counts = panel.counts[eligible]
    repeats = np.minimum(counts, max(1, budget // counts.sum()))
    subjects = eligible.repeat(repeats)
    turn = np.arange(len(subjects)) - offsets_from(repeats)[:-1].repeat(repeats)
    length = counts.repeat(repeats)
    hidden = (subjects + turn * length // repeats.repeat(repeats)) % length
    rng, parts = np.random.default_rng(seed), []
    for start in range(0, len(subjects), _CASES_AT_ONCE):
        chosen = np.arange(start, min(start + _CASES_AT_ONCE, len(subjects)))
        cases = replace(panel.select(subjects[chosen]), ids=chosen, labels=np.full(len(chosen), -1))
        hide = np.zeros(len(cases.times), dtype=bool)
        hide[cases.offsets[:-1] + hidden[chosen]] = True
        known, targets = cases.keep_visits(~hide), cases.keep_visits(hide)
        draws = complete(fitted, known, targets, DRAWS, True, seed, reuse_visits=False)
        parts.append(score(draws, targets.values, subjects[chosen], rng))
    joined = (np.concatenate([getattr(p, k) for p in parts]) for k in ("truth", "crps", "ranks"))
    truth, errors, ranks = joined
    return Scores(
        subjects, truth, errors, ranks, np.concatenate([p.covered for p in parts], axis=1)
    )


def _excess(hits: np.ndarray, subjects: Ints, expected: float, tolerance: float) -> int:
    """+1 or −1 if the share of `hits` is clearly above or below `expected`, else 0."""
    gap = hits.mean() - expected
    # A subject's cells are not independent, so the error comes from the subjects' sums.
    clustered = np.square(np.bincount(subjects, hits - hits.mean())).sum()
    # Where hits hardly vary that says too little, so the design effect scales the nominal spread.
    spread = np.square(hits - hits.mean()).sum()
    effect = clustered / spread if spread else len(hits) / len(np.unique(subjects))
    error = np.sqrt(max(effect, 1) * expected * (1 - expected) / len(hits))
    return int(np.sign(gap)) if abs(gap) > max(tolerance, _STANDARD_ERRORS * error) else 0


def verdict(ranks: Floats, subjects: Ints) -> str:
    """ "calibrated", "too narrow", "too wide", "shifted", or "too few subjects" to tell."""
    seen = ~np.isnan(ranks)
    ranks, subjects = ranks[seen], np.broadcast_to(subjects[:, None], seen.shape)[seen]
    if len(np.unique(subjects)) < 5:
        return "too few subjects"
    if _excess(ranks < 0.5, subjects, 0.5, _TOLERANCE["side"]):
        return "shifted"
    distance = np.abs(ranks - 0.5)
    width = _excess(distance < 0.45, subjects, 0.9, _TOLERANCE["wide"])
    # The centre shows a fault sooner. Alone it shows only heavy tails, which are no fault.
    central = _excess(distance < 0.25, subjects, 0.5, _TOLERANCE["central"])
    if not width and central * ((distance < 0.45).mean() - 0.9) > _TOLERANCE["wide"]:
        width = central
    return {0: "calibrated", -1: "too narrow", 1: "too wide"}[width]
