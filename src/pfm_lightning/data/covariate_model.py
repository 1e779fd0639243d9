"""The joint law of a subject's covariates and class.

Continuous covariates follow a normal copula. Each discrete covariate, and last the class, follows
a logistic regression on all that come before it. An empty cell says nothing, and is averaged over.
Inside this module, variables are rows and subjects are columns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.conditioning import draw_noise
from pfm_lightning.data.copula import (
    ContinuousMargin,
    DiscreteMargin,
    copula_correlation,
    fill_gaps,
    gains,
    group_subjects,
    split_margins,
)
from pfm_lightning.data.covariates import Covariate, recover_values
from pfm_lightning.data.logit import Logit, fit_slopes
from pfm_lightning.data.records import from_record

_SUBJECTS_AT_ONCE = 100_000
_POPULATION = 16_384
_FILLS_A_GAP = 256
# A class that no subject has can still be asked for.
_LEAST_SHARE = 1e-12


class _Outcome(NamedTuple):
    """What noise makes of n subjects.

    Attributes:
        values: [covariates, n] with no gaps.
        predictors: [p, n] those of the next logit.
        log_weights: [n] the log probability of the discrete values that were given.
    """

    values: Floats
    predictors: Floats
    log_weights: Floats


@dataclass(frozen=True, eq=False)
class CovariateModel:
    """A law of covariates and class. It holds no subject's row.

    Attributes:
        covariates: Their margins, which draws keep.
        class_shares: [K] the frequency of each class.
        correlation: [d, d] of the normal scores of the continuous covariates.
        logits: One for each discrete covariate, and then the class's.
    """

    covariates: tuple[Covariate, ...]
    class_shares: Floats
    correlation: Floats
    logits: tuple[Logit, ...]

    @classmethod
    def fit(
        cls,
        covariates: Sequence[Covariate],
        encoded: Floats,
        labels: Ints,
        classes: int,
        shares: Floats | None = None,
    ) -> "CovariateModel":
        """Fit to [n, c] `Panel.covariates` and [n] labels, which are -1 where unknown.

        The classes keep their frequencies, unless they are given `shares`.
        """
        _check_labels(labels, len(encoded), classes)
        values = recover_values(tuple(covariates), encoded)
        # What goes with a rare level is known of only a few subjects.
        for covariate, row in zip(covariates, values, strict=True):
            row[covariate.is_rare(row)] = np.nan
        # One order, so that not even rounding depends on the order given.
        order = np.lexsort((*values, labels))
        values, labels = values[:, order], labels[order]
        counts = np.bincount(labels[labels >= 0], minlength=classes) + _LEAST_SHARE * len(labels)
        counts = counts if shares is None else shares
        continuous, discrete = split_margins(tuple(covariates))
        correlation = copula_correlation(values[[margin.position for margin in continuous]])
        model = cls(tuple(covariates), counts / counts.sum(), correlation, ())

        margins: list[ContinuousMargin | DiscreteMargin] = [*continuous, *discrete]
        blocks = np.repeat(np.arange(len(margins)), [margin.width for margin in margins])
        predictors = model._predictors(values)
        targets = [
            (margin.covariate.places(values[margin.position]), margin.shares) for margin in discrete
        ]
        noise = _even_noise(len(margins), _POPULATION)
        population = model._generator(np.full((len(margins), _POPULATION), np.nan))(noise)
        drawn = population.predictors
        for step, (codes, wanted) in enumerate([*targets, (labels, model.class_shares)]):
            known, width = codes >= 0, len(drawn)
            earlier = fill_gaps(predictors[:width])[:, known]
            slopes = fit_slopes(earlier, blocks[:width], codes[known], len(wanted))
            logit = Logit(np.zeros(len(wanted)), slopes).with_shares(wanted, drawn)
            model = replace(model, logits=(*model.logits, logit))
            if step < len(discrete):
                chosen = _choose(logit.log_probabilities(drawn), noise[len(continuous) + step])
                margin = discrete[step]
                drawn = np.vstack([drawn, margin.predictors(margin.covariate.few_values[chosen])])
        return model

    def class_log_ratios(self, encoded: Floats) -> Floats:
        """[n, K] log P(class | covariates) − log P(class), for [n, c] `Panel.covariates`."""
        values = recover_values(self.covariates, encoded)
        gaps = np.isnan(values)
        logs = np.tile(np.log(self.class_shares)[:, None], len(encoded))
        if self.logits[-1].slopes.any():
            whole, partial = ~gaps.any(axis=0), gaps.any(axis=0) & ~gaps.all(axis=0)
            logs[:, whole] = self.logits[-1].log_probabilities(self._predictors(values[:, whole]))
            if partial.any():
                logs[:, partial] = self._averaged_over_gaps(values[:, partial])
        return logs.T - np.log(self.class_shares)

    def draw(
        self, given: Sequence[Floats], labels: Ints, rng: np.random.Generator
    ) -> tuple[list[Floats], Ints]:
        """The [n] `given` columns and `labels`, with each NaN and -1 drawn given all the rest."""
        _check_labels(labels, len(labels), len(self.class_shares))
        if len(given) != len(self.covariates) or any(len(c) != len(labels) for c in given):
            raise ValueError("each covariate needs one column, with a cell for each label")
        values = np.array(given, dtype=np.float64).reshape(len(given), len(labels))
        labels = labels.astype(np.int64)
        for start in range(0, len(labels), _SUBJECTS_AT_ONCE):
            part = slice(start, start + _SUBJECTS_AT_ONCE)
            noise = self._noise_given(values[:, part], labels[part], rng)
            outcome = self._generator(values[:, part])(noise)
            logs = self.logits[-1].log_probabilities(outcome.predictors)
            chosen = _choose(logs, rng.standard_normal(len(labels[part])))
            values[:, part] = outcome.values
            labels[part] = np.where(labels[part] < 0, chosen, labels[part])
        return list(values), labels

    def to_dict(self) -> dict[str, Any]:
        """The model as plain JSON values, without the covariates, which the schema holds."""
        return {
            "class_shares": self.class_shares.tolist(),
            "correlation": self.correlation.tolist(),
            "intercepts": [logit.intercepts.tolist() for logit in self.logits],
            "slopes": [logit.slopes.tolist() for logit in self.logits],
        }

    @classmethod
    def from_dict(
        cls, record: Any, covariates: Sequence[Covariate], classes: int
    ) -> "CovariateModel":
        """The inverse of `to_dict`. Damage raises KeyError, TypeError or ValueError."""
        continuous, discrete = split_margins(tuple(covariates))
        shares = _array(record["class_shares"], "class_shares", classes)
        if shares.min() <= 0 or not np.isclose(shares.sum(), 1):
            raise ValueError("class_shares are not shares")
        correlation = _array(record["correlation"], "correlation", *[len(continuous)] * 2)
        is_symmetric = np.allclose(correlation, correlation.T)
        is_positive = (np.linalg.eigvalsh(correlation) > 1e-12).all()
        if not (is_symmetric and is_positive and np.allclose(np.diag(correlation), 1)):
            raise ValueError("correlation is not a correlation matrix")
        sizes = [*(len(margin.shares) for margin in discrete), classes]
        widths = np.cumsum([sum(m.width for m in continuous), *(m.width for m in discrete)])
        logits = tuple(
            Logit(_array(intercepts, "intercepts", size), _array(slopes, "slopes", size, width))
            for intercepts, slopes, size, width in zip(
                record["intercepts"], record["slopes"], sizes, widths, strict=True
            )
        )
        return cls(tuple(covariates), shares, correlation, logits)

    @cached_property
    def _margins(self) -> tuple[list[ContinuousMargin], list[DiscreteMargin]]:
        return split_margins(self.covariates)

    def _scores(self, values: Floats) -> Floats:
        scores = [margin.scores(values[margin.position]) for margin in self._margins[0]]
        return np.reshape(scores, (len(scores), values.shape[1]))

    def _generator(self, given: Floats) -> Callable[[Floats], _Outcome]:
        """The map from [covariates, n] standard normal noise to subjects with the `given` values.

        Given continuous values are conditioned on. Given discrete ones are only weighed.
        """
        continuous, discrete = self._margins
        codes = [margin.covariate.places(given[margin.position]) for margin in discrete]
        free, scores = np.isnan(given), self._scores(given)
        root = np.linalg.cholesky(self.correlation)
        conditionals = [
            (subjects, gain @ np.nan_to_num(scores[:, subjects]), root - gain @ root)
            for subjects, gain in gains(self.correlation, ~np.isnan(scores))
        ]
        width = sum(m.width for m in continuous) + sum(m.width for m in discrete)

        def generate(noise: Floats) -> _Outcome:
            values, log_weights = given.copy(), np.zeros(given.shape[1])
            predictors, filled = np.empty((width, given.shape[1])), 0
            drawn = np.empty_like(scores)
            for subjects, mean, spread in conditionals:
                index = slice(None) if len(conditionals) == 1 else subjects
                drawn[:, index] = mean + spread @ noise[: len(continuous), index]
            for margin, row in zip(continuous, drawn, strict=True):
                cells, gaps = values[margin.position], free[margin.position]
                cells[gaps] = margin.values(row[gaps])
                predictors[filled : filled + margin.width] = margin.predictors(cells)
                filled += margin.width
            # While it is being fitted, a model has fewer logits than discrete covariates.
            steps = zip(discrete, self.logits, codes, noise[len(continuous) :], strict=False)
            for levels, logit, stated, row in steps:
                cells, gaps = values[levels.position], free[levels.position]
                logs = logit.log_probabilities(predictors[:filled])
                log_weights += _log_chance(logs, stated)
                if gaps.any():
                    np.copyto(cells, levels.covariate.few_values[_choose(logs, row)], where=gaps)
                predictors[filled : filled + levels.width] = levels.predictors(cells)
                filled += levels.width
            return _Outcome(values, predictors[:filled], log_weights)

        return generate

    def _noise_given(self, given: Floats, labels: Ints, rng: np.random.Generator) -> Floats:
        """Noise from its law given the discrete values and classes that are fixed."""
        noise = rng.standard_normal(given.shape)
        scores = self._scores(given)
        codes = np.array(
            [*(m.covariate.places(given[m.position]) for m in self._margins[1]), labels]
        )
        # A fixed value tells only about the gaps that come before it.
        after_gap = np.logical_or.accumulate([np.isnan(scores).any(axis=0), *(codes[:-1] < 0)])
        depends = np.array([logit.slopes.any() for logit in self.logits])
        tilted = np.flatnonzero((after_gap & (codes >= 0))[depends].any(axis=0))

        def likelihood(subjects: Ints) -> Callable[[Floats], Floats]:
            generate, stated = self._generator(given[:, tilted[subjects]]), labels[tilted[subjects]]

            def log_likelihood(noise: Floats) -> Floats:
                outcome = generate(noise)
                logs = self.logits[-1].log_probabilities(outcome.predictors)
                return outcome.log_weights + _log_chance(logs, stated)

            return log_likelihood

        if len(tilted):
            keys = codes[:, tilted], scores[:, tilted]
            noise[:, tilted] = draw_noise(likelihood, len(given), *keys, rng)
        return noise

    def _predictors(self, values: Floats) -> Floats:
        """[p, n] the predictors of the class, NaN where their covariate is empty."""
        margins: list[ContinuousMargin | DiscreteMargin] = [*self._margins[0], *self._margins[1]]
        rows = [
            np.where(np.isnan(values[m.position]), np.nan, m.predictors(values[m.position]))
            for m in margins
        ]
        return np.vstack([np.empty((0, values.shape[1])), *rows])

    def _averaged_over_gaps(self, values: Floats) -> Floats:
        """[K, n] log P(class | the filled cells). All share one noise, so each stands alone."""
        _, firsts, groups = np.unique(
            group_subjects(values), return_index=True, return_inverse=True
        )
        noise, parts = _even_noise(len(values), _FILLS_A_GAP), []
        step = _SUBJECTS_AT_ONCE // _FILLS_A_GAP
        for start in range(0, len(firsts), step):
            part = values[:, firsts[start : start + step]]
            generate = self._generator(part.repeat(_FILLS_A_GAP, axis=1))
            outcome = generate(np.tile(noise, part.shape[1]))
            logs = self.logits[-1].log_probabilities(outcome.predictors) + outcome.log_weights
            parts.append(logsumexp(logs.reshape(len(logs), -1, _FILLS_A_GAP), axis=2))
        joint = np.hstack(parts)
        return (joint - logsumexp(joint, axis=0))[:, groups]


def _even_noise(size: int, count: int) -> Floats:
    """[size, count] a fixed Latin hypercube of standard normal noise."""
    quantiles = ndtri((np.arange(count) + 0.5) / count)
    return np.random.default_rng(0).permuted(np.tile(quantiles, (size, 1)), axis=1)


def _choose(logs: Floats, noise: Floats) -> Ints:
    """[n] the levels that standard normal `noise` picks, from [L, n] log probabilities."""
    left, chosen = ndtr(noise), np.zeros(len(noise), dtype=np.int64)
    for chance in np.exp(logs[:-1]):
        left -= chance
        chosen += left > 0
    return chosen


def _log_chance(logs: Floats, codes: Ints) -> Floats:
    """[n] the log probability of each code; 0 where it is -1."""
    return np.where(codes < 0, 0.0, logs[codes, np.arange(len(codes))])


def _check_labels(labels: Ints, subjects: int, classes: int) -> None:
    if classes < 1 or labels.shape != (subjects,) or ((labels < -1) | (labels >= classes)).any():
        raise ValueError(f"each subject needs a label that is -1 or one of {classes} classes")


def _array(value: Any, name: str, *shape: int) -> Floats:
    kind = tuple[float, ...] if len(shape) == 1 else tuple[tuple[float, ...], ...]
    array = np.array(from_record(kind, value, name), dtype=np.float64)
    if array.shape != (shape if shape[0] else (0,)):
        raise ValueError(f"{name} has missing or surplus numbers")
    return array.reshape(shape)
