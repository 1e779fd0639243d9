"""All of a fit that needs no network: the Gaussian processes, and then the shape of the scores."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pfm_lightning.arrays import Ints
from pfm_lightning.fitting.cohort_fit import CohortFit, FoldModel
from pfm_lightning.fitting.ladder import on_rung, rungs_of
from pfm_lightning.fitting.ranks import ProcessGroup
from pfm_lightning.fitting.samplers import SampleRecords, all_records
from pfm_lightning.fitting.steps.interface import Work
from pfm_lightning.tasks.convergence import CLIMBS
from pfm_lightning.tasks.density import log_likelihood
from pfm_lightning.tasks.fitted import Fitted

_MANY_FOR_A_CHECK = 6000


class Round(NamedTuple):
    """One call of a step has ended, and `fit.snapshot()` would resume from there.

    Attributes:
        loss: The negative log-likelihood of a record, if the step has climbed that.
    """

    fit: CohortFit
    member: FoldModel
    loss: float | None

    @property
    def steps(self) -> int:
        """The member's L-BFGS steps so far."""
        return _climbed(self.member) + int(self.fit.carried.get("steps", 0))

    @property
    def all_steps(self) -> int:
        """Those of all the fit's models."""
        return self.steps + sum(_climbed(own) for own in self.fit.members if own is not self.member)

    def metrics(self, group: ProcessGroup) -> dict[str, float]:
        """A point of the member's curve, if there is one. All processes must ask."""
        if self.loss is not None and self.member is self.fit.final:
            return {"train/gaussian_loss": self.loss}
        if self.loss is not None and self.member is self.fit.validation:
            subjects = self.fit.cohort.validation_subjects
            score = mean_log_likelihood(self.member.fitted, self.fit, subjects, group)
            return {"val/gaussian_log_likelihood": score}
        return {}


def _climbed(member: FoldModel) -> int:
    return sum(member.reports[name].iterations for name in CLIMBS if name in member.reports)


def fit_process(
    fit: CohortFit,
    group: ProcessGroup,
    sample: SampleRecords = all_records,
    on_round: Callable[[Round], None] = lambda _: None,
) -> None:
    """Take the steps that `fit` has no report of yet. Each process computes its share."""
    for member in () if fit.has_process else fit.members:
        for name, step in fit.recipe.steps(fit, member).items():
            if name in member.reports:
                continue
            work = Work(fit, member, _subjects(fit, member, sample), group, fit.carried)
            while name not in member.reports:
                if (report := step(work)).finished:
                    member.reports[name], fit.carried = report, {}
                on_round(Round(fit, member, work.loss))
    fit.has_process = True
    if fit.needs_flow is None:
        fit.needs_flow = fit.has_flow and fit.recipe.find_shape(fit, group)


def _subjects(fit: CohortFit, member: FoldModel, sample: SampleRecords) -> Ints:
    subjects, panel = fit.records(member, sample), fit.source.panel
    many = rungs_of(subjects, panel) > 2 or len(subjects) >= _MANY_FOR_A_CHECK
    # Any model but the final one is only a check, and a quarter of so many subjects do.
    return on_rung(subjects, panel, 1) if many and member is not fit.final else subjects


def mean_log_likelihood(
    fitted: Fitted, fit: CohortFit, subjects: Ints, group: ProcessGroup
) -> float:
    """Of a record of the `subjects`."""
    panel = fit.cohort.panel.select(subjects[group.share(len(subjects))])
    total = fitted.tensor(np.asarray(log_likelihood(fitted, panel).sum()))
    return float(group.total(total)) / len(subjects)
