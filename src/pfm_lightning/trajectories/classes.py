"""Trajectory classes of a fitted model: finding them, and what can be asked of them."""

import copy
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import softmax

from pfm_lightning.arrays import Floats
from pfm_lightning.console import tracked
from pfm_lightning.data.invariants import pinned
from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import InputError, warn_each
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.ingest.time_lists import read_time_list
from pfm_lightning.io.names import counted, with_columns
from pfm_lightning.model.laws.interface import Visits
from pfm_lightning.model.process.volatility import Sizes
from pfm_lightning.model.shape.mixture import Mixture
from pfm_lightning.model.subject_model import SubjectModel
from pfm_lightning.tasks.classification import class_probabilities
from pfm_lightning.tasks.components import static_inputs
from pfm_lightning.tasks.density import class_log_likelihoods
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.randomness import EvenRandomness
from pfm_lightning.tasks.tables import whole_number
from pfm_lightning.trajectories.search import Solution, evidence_of, solutions

NOT_REAL_GROUPS = (
    "Classes describe the distribution of the curves. They need not be real groups: a skewed or "
    "continuous spread of courses is cut into classes too."
)
_MOST_CHOSEN, _MOST_CLASSES, _SUBJECTS_A_CLASS, _MOST_SUBJECTS = 8, 12, 10, 4000
_PROFILES, _DRAWS, _TIMES_AT_ONCE = 128, 4096, 8
_SMALL_CLASS, _CLEAR_ENTROPY, _CLEAR_BIC = 5, 0.6, 10


class TrajectoryClasses:
    """Kinds of course, numbered from 1 by size.

    They describe the distribution of the curves, and need not be real groups.

    Attributes:
        shares: Each class's share of the subjects.
        comparison: One row for each number of classes that was tried.
    """

    def __init__(
        self, fitted: Fitted, panel: Panel, chosen: Solution, tried: list[Solution]
    ) -> None:
        self._fitted, self._mixture = fitted, chosen.mixture
        self._names = pd.RangeIndex(1, chosen.classes + 1, name="class")
        # Only what a class's mean curve is averaged over is kept of the subjects.
        self._members = panel.all_at(np.zeros(1))
        self._priors = np.exp(self._log_shares(panel))
        self.shares = pd.Series(self._priors.mean(0), self._names, name="share")
        measures = ("classes", "spread", "gain", "parameters", "bic", "icl", "entropy")
        rows = [[getattr(each, name) for name in measures] + [each is chosen] for each in tried]
        self.comparison = pd.DataFrame(rows, columns=[*measures, "chosen"])

    def __repr__(self) -> str:
        shares = ", ".join(f"{share:.0%}" for share in self.shares)
        return f"<{len(self.shares)} trajectory class{'es' * (len(self.shares) > 1)}: {shares}>"

    def _log_shares(self, panel: Panel) -> Floats:
        """[n, C] from the subjects' covariates and labels alone."""
        design = self._fitted.subject_model.mixture.design(static_inputs(self._fitted, panel))
        return self._mixture.at(design).logs.T.cpu().numpy()

    def _as_model(self, place: int) -> Fitted:
        """The model of one class's members."""
        model = copy.deepcopy(self._fitted.subject_model)
        model.mixture.keep(Mixture(*(part[:, place, None] for part in self._mixture)))
        model.uses_flow = True
        return replace(self._fitted, model=model)

    def predict_proba(self, visits: Any) -> pd.DataFrame:
        """Subjects by classes: the probabilities of any subjects, given their visits."""
        panel = read(self._fitted, visits)
        subjects = pd.Index(panel.ids, name=self._fitted.schema.subject)
        return pd.DataFrame(probabilities_of(self, panel), subjects, self._names)

    def curves(self, times: Any) -> pd.DataFrame:
        """Each class's mean at `times`, in your units: one row a class, time and feature."""
        schema = self._fitted.schema
        stamps = read_time_list(times, schema)
        checks.check_times(at := schema.axis.to_model(stamps), schema)
        every, means = np.tile(stamps, len(self._names)), np.vstack(list(means_of(self, at)))
        wide = schema.numbers(means)
        columns = {
            "class": self._names.repeat(wide.size // len(self._names)),
            "feature": np.tile(schema.summarised, len(every)),
            "mean": wide.ravel(),
        }
        return pd.DataFrame(with_columns({schema.time: every.repeat(wide.shape[1])}, columns))


def model_of(found: TrajectoryClasses) -> Fitted:
    return found._fitted


def probabilities_of(found: TrajectoryClasses, panel: Panel) -> Floats:
    """[n, C]. A label that is not known is averaged over."""
    fitted, joint = found._fitted, []
    labelled = (replace(panel, labels=np.full(len(panel), k)) for k in range(fitted.classes))
    priors = (
        np.stack([found._log_shares(each) for each in labelled], 1)
        + fitted.log_priors(panel)[..., None]
    )
    for place in range(len(found.shares)):
        of_class = found._as_model(place)
        scores = (
            class_log_likelihoods(of_class, panel, of_class.law, panel.labels) + priors[..., place]
        )
        joint.append(np.logaddexp.reduce(scores, axis=1))
    return np.asarray(softmax(np.maximum(np.column_stack(joint), -1e300), axis=1))


@torch.no_grad()
def means_of(found: TrajectoryClasses, times: Floats) -> Floats:
    """[C, T, p] over the covariates and labels of each class's members, by evenly spread draws."""
    members, schema = found._members, found._fitted.schema
    count = _PROFILES if schema.covariates or schema.classes else 1
    order = np.lexsort((*members.covariates.T[::-1], members.labels))
    means = np.zeros((len(found.shares), len(times), len(schema.features)))
    for place, weights in enumerate(found._priors[order].T):
        fitted, marks = found._as_model(place), (np.arange(count) + 0.5) / count
        chosen = members.select(order[np.searchsorted(weights.cumsum() / weights.sum(), marks)])
        for label in np.unique(chosen.labels).tolist():
            covariates = chosen.covariates[chosen.labels == label]
            for start in range(0, len(times), _TIMES_AT_ONCE):
                at = times[start : start + _TIMES_AT_ONCE]
                context = fitted.context(
                    at.repeat(len(covariates)), np.tile(covariates, (len(at), 1)), label
                )
                visits = Visits(context, label, (len(context.times), 1))
                drawn = fitted.law.draw(
                    visits, _DRAWS // count, True, EvenRandomness(visits, len(covariates))
                )
                cells = fitted.observation.decode(drawn).reshape(len(at), -1, means.shape[2])
                means[place, start : start + len(at)] += (
                    pinned(schema.domains, at, cells).sum(1) / _DRAWS
                )
    return means


def read(fitted: Fitted, visits: Any) -> Panel:
    """A class is one of whole curves, so a subject's cluster is not taken off first."""
    return replace(read_visits(visits, fitted.schema), clusters=None)


@torch.no_grad()
def find_classes(fitted: Fitted, visits: Any, classes: int | None) -> TrajectoryClasses:
    """With a given number of `classes`, or the number that has the lowest criterion."""
    if not isinstance(fitted.model, SubjectModel):
        raise InputError(
            "Trajectory classes need a model whose flow moves whole subjects. Fit again with the "
            "default preset, kernel.loss and gaussian.start."
        )
    fitted = replace(fitted, model=copy.deepcopy(fitted.model))
    fitted.subject_model.volatility.groups = [(1.0, Sizes())]
    panel = read(fitted, visits)
    panel = panel.select(np.flatnonzero(panel.cell_counts))
    panel = replace(panel, labels=class_probabilities(fitted, panel).argmax(1))
    most = len(panel) // _SUBJECTS_A_CLASS
    if (
        wanted := 2 if classes is None else whole_number("classes", classes, 1, _MOST_CLASSES)
    ) > most:
        raise InputError(
            f"{counted(len(panel), 'subject')} are too few to look for {wanted} classes, which "
            f"takes {wanted * _SUBJECTS_A_CLASS}. Give more subjects"
            + ", or ask for fewer."
            * (wanted > 2)
        )
    panel = panel.select(np.sort(np.random.default_rng(0).permutation(len(panel))[:_MOST_SUBJECTS]))
    evidence, design = evidence_of(fitted, panel)
    tried: list[Solution] = []
    for count in tracked(
        [classes] if classes else range(1, min(most, _MOST_CHOSEN) + 1), "Classes"
    ):
        tried.append(min(solutions(evidence, design, count), key=lambda each: each.bic))
        chosen, by_bic = min(tried, key=attrgetter("icl")), min(tried, key=attrgetter("bic"))
        if count >= max(chosen.classes + 2, by_bic.classes + 1):
            break
    found = TrajectoryClasses(fitted, panel, chosen, tried)
    warn_each(_caveats(chosen, by_bic, found.shares, classes is None), stacklevel=3)
    return found


def _caveats(chosen: Solution, by_bic: Solution, shares: pd.Series, was_free: bool) -> list[str]:
    messages = []
    if (lower := chosen.bic - by_bic.bic) > _CLEAR_BIC:
        messages.append(
            f"{by_bic.classes} classes fit better than {chosen.classes} (BIC is lower by "
            f"{lower:.0f}), but they overlap (entropy {by_bic.entropy:.2f}), so they were not "
            f"chosen. To see them, set classes to {by_bic.classes}."
        )
    if chosen.entropy < _CLEAR_ENTROPY:
        messages.append(
            f"The {chosen.classes} classes overlap widely (entropy {chosen.entropy:.2f}), so most "
            "subjects' class cannot be told. Fewer classes may describe the cohort as well."
        )
    if (smallest := shares.min() * chosen.subjects) < _SMALL_CLASS:
        messages.append(
            f"Class {chosen.classes} holds about {counted(round(smallest), 'subject')}, so its "
            "curve is that of a few individuals. Look at their data."
        )
    if was_free and chosen.classes == _MOST_CHOSEN:
        messages.append(
            f"The search ends at {_MOST_CHOSEN} classes, and took them all. Courses probably vary "
            "along a continuum."
        )
    return messages
