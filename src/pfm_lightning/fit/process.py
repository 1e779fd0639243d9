"""All of a fit that needs no network: the Gaussian processes, and then the shape of the scores."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pfm_lightning.arrays import Ints
from pfm_lightning.fit.cohort_fit import CohortFit, FoldModel
from pfm_lightning.fit.curves.pieces import SAMPLE, sample_of
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.fit.samplers import SampleRecords, all_records
from pfm_lightning.fit.shape.search import may_have_mixture
from pfm_lightning.fit.work import Report, Step, Work
from pfm_lightning.tasks.batches import Cap
from pfm_lightning.tasks.convergence import explaining_algebra
from pfm_lightning.tasks.density import log_likelihood
from pfm_lightning.tasks.fitted import Fitted

_FOR_VALIDATION = Cap(30, 3000, values=150_000)


class Round(NamedTuple):
    """A step has ended, or a round of one that climbs. `fit.snapshot()` resumes after the former.

    Attributes:
        steps: The member's L-BFGS steps so far.
        loss: The negative log-likelihood of a record, in a climb.
    """

    fit: CohortFit
    member: FoldModel
    steps: int
    loss: float | None

    @property
    def all_steps(self) -> int:
        """Those of all the fit's models."""
        others = (member for member in self.fit.members if member is not self.member)
        return self.steps + sum(member.steps for member in others)

    def metrics(self, group: ProcessGroup) -> dict[str, float]:
        """A point of the member's curve, if there is one. All processes must ask."""
        if self.loss is not None and self.member is self.fit.final:
            return {"train/gaussian_loss": self.loss}
        if self.loss is not None and self.member is self.fit.validation:
            subjects = self.fit.cohort.validation_subjects
            score = mean_log_likelihood(self.member.fitted, self.fit, subjects, group)
            return {"val/gaussian_log_likelihood": score}
        return {}


def fit_process(
    fit: CohortFit,
    group: ProcessGroup,
    sample: SampleRecords = all_records,
    on_round: Callable[[Round], None] = lambda _: None,
    trains_flow: bool = True,
) -> None:
    """Take the steps that `fit` has no report of yet. Each process computes its share.

    Unless the caller `trains_flow` in any case, further folds are fitted only if they will judge
    a shape or a temperature.
    """
    if fit.needs_flow is not None:
        return

    def take_steps(member: FoldModel, count: int | None = None) -> None:
        for name, step in [*fit.recipe.steps(fit, member).items()][:count]:
            if not fit.has_process and name not in member.reports:
                heard = partial(_heard, on_round, fit, member)
                work = Work(fit, member, _subjects(fit, member, sample), group, heard)
                member.reports[name] = _take(name, step, work)
                heard(member.steps, None)

    for member in fit.exported_members:
        take_steps(member)
    needs_flow = fit.has_flow and fit.recipe.needs_flow(fit, group)
    has_shape = fit.has_flow and (needs_flow or trains_flow or may_have_mixture(fit, group))
    for member in fit.members:
        take_steps(member, None if has_shape or fit.calibrates else 1)
    fit.has_process, fit.needs_flow = True, needs_flow
    if has_shape:
        fit.recipe.find_shape(fit, group)


def _take(name: str, step: Step, work: Work) -> Report:
    with explaining_algebra(f"the step '{name}'"), work.fit.resuming_from_here():
        return step(work)


def _heard(
    on_round: Callable[[Round], None],
    fit: CohortFit,
    member: FoldModel,
    steps: int,
    loss: float | None,
) -> None:
    on_round(Round(fit, member, steps, loss))


def _subjects(fit: CohortFit, member: FoldModel, sample: SampleRecords) -> Ints:
    """Any model but the final one is only a check, for which some subjects do."""
    subjects = fit.records(member, sample)
    if member is fit.final:
        return subjects
    cap = _FOR_VALIDATION if member is fit.validation else SAMPLE
    return sample_of(fit.source.panel, subjects, cap)


def mean_log_likelihood(
    fitted: Fitted, fit: CohortFit, subjects: Ints, group: ProcessGroup
) -> float:
    """Of a record of the `subjects`."""
    panel = fit.cohort.panel.select(subjects[group.share(len(subjects))])
    total = fitted.tensor(np.asarray(log_likelihood(fitted, panel).sum()))
    return float(group.total(total)) / len(subjects)
