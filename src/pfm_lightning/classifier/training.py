"""The learners of a cohort, and the weights that join them to each other and to Bayes' rule."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.classifier.learners import (
    FEWEST_FOR_TREES,
    Examples,
    Learner,
    balancing,
    boosting,
    logistic,
)
from pfm_lightning.classifier.stack import Stack, weighted
from pfm_lightning.classifier.summaries import Summaries
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema

# The weights' prior: that of the first, plainest part, and of all others together. Parts that only
# partly agree add up to more than one.
_FIRST, _OTHERS, _WEIGHT_SPREAD, _INTERCEPT_SPREAD = 0.7, 0.4, 0.4, 0.3
# With fewer summaries than this in all, trees would take longer than the rest of the fit.
_FEWEST_NUMBERS = 50_000


@dataclass(frozen=True)
class Learners:
    """Those `found` on the `examples`, which do not depend on the model of the classes."""

    summaries: Summaries
    examples: Examples
    found: list[Learner]

    @classmethod
    def fit(cls, schema: Schema, panel: Panel, folds: Ints, seed: int) -> Self:
        from sklearn import config_context

        summaries = Summaries.fit(schema, panel)
        examples = Examples(summaries.of(schema, panel), panel.labels, panel.subject_weights, folds)
        balanced = examples._replace(weights=examples.weights * balancing(panel))
        plain = np.append(summaries.plain, np.zeros_like(summaries.plain))
        # In a small cohort, the checks of so many fits would take as long as the fits.
        with config_context(assume_finite=True, skip_parameter_validation=True):
            found = [logistic(examples, plain), logistic(balanced, np.ones_like(plain))]
        if len(panel) >= FEWEST_FOR_TREES and examples.rows.size >= _FEWEST_NUMBERS:
            found.append(boosting(balanced, seed))
        return cls(summaries, examples, found)

    def stack(self, fold: int | None, scored: Ints, odds: Floats, temperature: float) -> Stack:
        """The average of the folds' scores, or that of one `fold`, which has not seen its subjects.

        Bayes' held-out `odds` [m, K] may be known for only some subjects, the `scored` ones.
        """
        everyone = _Blend(self.examples, np.stack([each.held_out for each in self.found]))
        weights, intercepts = everyone.best()
        joined = np.tensordot(weights, everyone.parts, 1) + intercepts
        scale, bayes, shift = 1.0, 0.0, 0 * intercepts
        if len(scored):
            alone = np.append([1.0, 0.0], shift)
            whole = _Blend(self.examples, np.stack([joined, 0 * joined]))
            some = _Blend(self.examples, np.stack([joined[scored], 0 * odds]), scored)
            # By chance these subjects would ask for another calibration than all do.
            tilt = some.loss(alone)[1] - len(scored) / len(joined) * whole.loss(alone)[1]
            some = _Blend(self.examples, np.stack([joined[scored], odds]), scored)
            (scale, bayes), shift = some.best(tilt)
        folds = [*self.found[0].scores] if fold is None else [fold]
        scores = [learner.scores[k] for learner in self.found for k in folds]
        score = weighted(scores, scale * weights.repeat(len(folds)) / len(folds))
        score = replace(score, intercepts=score.intercepts + scale * intercepts + shift)
        return Stack(self.summaries, score, bayes, temperature)


@dataclass(frozen=True)
class _Blend:
    """A logistic regression on L `parts` [L, m, K] of the log-odds, with K intercepts.

    They are those of all `examples`, or of the `chosen` ones, which then count once each.
    """

    examples: Examples
    parts: Floats
    chosen: Ints | None = None

    def loss(self, point: Floats) -> tuple[float, Floats]:
        """With its gradient."""
        _, labels, weights, _ = self.examples
        if self.chosen is not None:
            labels, weights = labels[self.chosen], np.ones(len(self.chosen))
        count, shares = len(self.parts), self.examples.log_shares(self.examples.labels >= 0)
        logs = log_softmax(np.tensordot(point[:count], self.parts, 1) + point[count:] + shares, 1)
        truth = np.eye(logs.shape[1])[labels]
        excess = weights[:, None] * (np.exp(logs) - truth)
        gradient = np.append(np.tensordot(self.parts, excess), excess.sum(0))
        return -float(weights @ (truth * logs).sum(1)), gradient

    def best(self, tilt: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The weights, none negative, and the intercepts at the mode; the loss less a `tilt`."""
        sizes = self.parts.shape[::2]
        usual = np.repeat([_FIRST, _OTHERS / max(sizes[0] - 1, 1), 0], [1, sizes[0] - 1, sizes[1]])
        precisions = np.repeat([_WEIGHT_SPREAD, _INTERCEPT_SPREAD], sizes) ** -2.0

        def penalised(point: Floats) -> tuple[float, Floats]:
            (loss, gradient), pull = self.loss(point), precisions * (point - usual)
            return loss + pull @ (point - usual) / 2 - (tilt * point).sum(), gradient + pull - tilt

        bounds = [(0, None)] * sizes[0] + [(None, None)] * sizes[1]
        found = minimize(penalised, usual, jac=True, bounds=bounds).x
        return found[: sizes[0]], found[sizes[0] :]
