"""A fitted classifier, as plain arrays. Shapes: n subjects, D summaries and K classes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy.special import softmax

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.classifier.summaries import Summaries

# No class is ruled out by Bayes' rule alone, since its model may be wrong.
_LEAST_CHANCE = 1e-6
# So that a square varies less than the summary, and is shrunk more.
_SQUARES = 0.3
_NODES_AT_ONCE = 2_000_000


def with_squares(rows: Floats) -> Floats:
    """[n, 2·D]."""
    return np.hstack([rows, _SQUARES * rows**2])


@dataclass(frozen=True)
class Score:
    """Log-odds against the classes' shares: a quadratic in each summary, plus a sum of trees.

    The trees' M nodes are listed together, and a leaf is both of its own children.
    """

    intercepts: Floats  # [K]
    slopes: Floats  # [2·D, K]
    roots: Ints  # [T]
    classes: Ints  # [T] the one that each tree speaks for
    columns: Ints  # [M]
    thresholds: Floats  # [M]
    branches: Ints  # [M, 2] how many nodes further on they are
    values: Floats  # [M]

    @classmethod
    def without_trees(cls, intercepts: Floats, slopes: Floats) -> Self:
        places, numbers = np.zeros(0, np.int64), np.zeros(0)
        return cls(
            intercepts, slopes, places, places, places, numbers, places.reshape(0, 2), numbers
        )

    def __call__(self, rows: Floats) -> Floats:
        """[n, K] from [n, D]."""
        found = self.intercepts + with_squares(rows) @ self.slopes
        size, classes = _NODES_AT_ONCE // max(len(self.roots), 1), np.eye(len(self.intercepts))
        for start in range(0, len(rows) * bool(len(self.roots)), size):
            found[start : start + size] += (
                self.leaves(rows[start : start + size]) @ classes[self.classes]
            )
        return found

    def leaves(self, rows: Floats) -> Floats:
        """[n, T] each tree's value."""
        nodes = np.tile(self.roots, (len(rows), 1))
        while True:
            above = np.take_along_axis(rows, self.columns[nodes], 1) > self.thresholds[nodes]
            if not (steps := self.branches[nodes, 1 * above]).any():
                return self.values[nodes]
            nodes += steps


def weighted(scores: Sequence[Score], weights: Iterable[float]) -> Score:
    """Their sum. A score without any weight leaves no tree."""
    pairs = list(zip(scores, weights, strict=True))
    found = Score.without_trees(
        np.sum([weight * score.intercepts for score, weight in pairs], axis=0),
        np.sum([weight * score.slopes for score, weight in pairs], axis=0),
    )
    for score, weight in (pair for pair in pairs if pair[1]):
        added = replace(score, roots=score.roots + len(found.values), values=weight * score.values)
        trees = (
            np.concatenate([vars(found)[name], vars(added)[name]]) for name in [*vars(added)][2:]
        )
        found = Score(found.intercepts, found.slopes, *trees)
    return found


def bayes_odds(chances: Floats, frequencies: Floats) -> Floats:
    """[n, K] the log-odds that Bayes' rule adds to the classes' `frequencies`."""
    return np.asarray(np.log(chances / frequencies + _LEAST_CHANCE))


@dataclass(frozen=True)
class Stack:
    """The `score` of the `summaries`, plus `weight` times Bayes' log-odds at a `temperature`."""

    summaries: Summaries
    score: Score
    weight: float
    temperature: float

    def probabilities(self, rows: Floats, odds: Floats, priors: Floats) -> Floats:
        """[n, K] from the summaries' `rows`, and the `bayes_odds`."""
        with np.errstate(divide="ignore"):
            return softmax(self.score(rows) + self.weight * odds + np.log(priors), axis=1)

    def to_arrays(self) -> dict[str, np.ndarray]:
        bayes = np.array([self.weight, self.temperature])
        return vars(self.summaries) | vars(self.score) | {"bayes": bayes}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        summaries, score = ([arrays[f.name] for f in fields(part)] for part in (Summaries, Score))
        return cls(Summaries(*summaries), Score(*score), *arrays["bayes"].tolist())
