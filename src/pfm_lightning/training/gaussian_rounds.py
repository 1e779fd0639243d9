"""The warps and Gaussian processes of a cohort's models, fitted one round at a time."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.model.process.likelihood_fit import STEPS_A_ROUND, LikelihoodFit
from pfm_lightning.tasks.costs import affordable
from pfm_lightning.tasks.screening import training_errors
from pfm_lightning.training.cohort_fit import CohortFit, FoldModel
from pfm_lightning.training.error_fit import fit_parameter_error
from pfm_lightning.training.gaussian_setup import begin, likelihood_of
from pfm_lightning.training.hazard_fit import fit_hazard
from pfm_lightning.training.ladder import on_rung, rungs_of
from pfm_lightning.training.pieces import cut
from pfm_lightning.training.ranks import ProcessGroup
from pfm_lightning.training.shares_fit import match_shares
from pfm_lightning.training.state import State, prefixed, section
from pfm_lightning.training.volatility_fit import fit_volatility

# Between them, the validation model and the final one that starts from it.
_JOINT_ROUNDS = 3
# In a larger cohort, having seen a subject makes no difference to its class scores.
_MOST_TO_REFIT = 1500
# A model of part of a large cohort is only a start for the whole, and a check of its bands.
_STEPS_BELOW_TOP = 3 * STEPS_A_ROUND
_THRIFT, _WARM_THRIFT = 0.03, 0.01
# Enough records for a handful of shares: seconds of `record_costs`, the fewest and the most.
_FEW_RECORDS = 0.1, 300, 1000


class _Job(NamedTuple):
    member: FoldModel
    origin: FoldModel | None
    steps: int


def has_own_process(fit: CohortFit, member: FoldModel) -> bool:
    """Whether the member's Gaussian process differs from the final model's."""
    subjects = sum(size[0] for size in fit.outline.sizes)
    for_calibration = fit.calibrates and subjects <= _MOST_TO_REFIT
    own = fit.settings.gaussian.start and (member is fit.validation or for_calibration)
    return own or member is fit.final


class GaussianRounds:
    """One fit from a cold start, and then each other model's from a finished one.

    The validation model goes first, so that nothing it starts from has seen its subjects. In a
    large cohort it climbs the `ladder`, but leaves the last of three or more rungs to the other.
    """

    def __init__(self, fit: CohortFit) -> None:
        self.fit, steps = fit, fit.settings.gaussian.max_steps
        own = [member for member in fit.members if has_own_process(fit, member)]
        first = (
            fit.validation if fit.validation and has_own_process(fit, fit.validation) else own[0]
        )
        self._jobs = [_Job(first, None, steps)]
        self._jobs += [_Job(fit.final, first, steps)] * (first is not fit.final)
        self._jobs += [
            _Job(member, fit.final, min(steps, STEPS_A_ROUND))
            for member in own[1:]
            if member is not first
        ]
        self._job = self._job_steps = self.steps = self._repeats = self._joint_rounds = 0
        self._descent = 0
        self._likelihood: LikelihoodFit | None = None
        self._carried: State = {}

    @property
    def finished(self) -> bool:
        return self._job >= len(self._jobs)

    @property
    def most_steps(self) -> int:
        """What `steps` can still grow to."""
        left = sum(job.steps for job in self._jobs[self._job :]) - self._job_steps
        left += STEPS_A_ROUND * self._descent
        return self.steps + max(left, 0)

    @cached_property
    def _rungs(self) -> int:
        climbs = self.fit.shape.natural and self.fit.settings.gaussian.max_steps
        return rungs_of(self.fit.source.panel) if climbs else 1

    @property
    def _top(self) -> int:
        """How far below the whole cohort this job ends."""
        return int(
            self._rungs > 2 and self._jobs[self._job].member is not self.fit.final and not self._job
        )

    def _on_rung(self, subjects: Ints) -> Ints:
        below_top = max(self._descent, self._top)
        return on_rung(subjects, self.fit.source.panel, below_top, self.fit.settings.seed)

    def begin(self, group: ProcessGroup) -> None:
        """Give every model the same knots and class codes, and a rough start."""
        first = self._jobs[0].member
        untouched = copy.deepcopy(first.model.state_dict())
        self._descent = self._rungs - 1
        subjects = self._on_rung(self.fit.training(first))
        begin(self.fit, first, subjects, group)
        # Errors are sought before the first round, which would begin to make room for them.
        if self._screen(first, subjects if self._descent else None):
            first.model.load_state_dict(untouched)
            begin(self.fit, first, self._on_rung(self.fit.training(first)), group)
        for member in self.fit.members:
            _copy(first, member)

    def advance(self, records: Sequence[Tensor], group: ProcessGroup) -> float:
        """One round on the `records` of the model whose turn it is; `records` has all models'.

        It returns the negative log-likelihood of a record.
        """
        member, origin, most = self._jobs[self._job]
        place = [other is member for other in self.fit.members].index(True)
        subjects = self._on_rung(records[place].cpu().numpy())
        if self._descent > self._top:
            return self._climb(member, subjects, group)
        most = min(most, _STEPS_BELOW_TOP) if self._top else most
        if self._likelihood is None:
            if origin is not None and not self._job_steps:
                _copy(origin, member)
            self._likelihood = likelihood_of(self.fit, member, subjects, group)
            self._likelihood.restore(self._carried)
            warm = origin is not None and self.fit.shape.natural
            self._likelihood.thrift = _THRIFT if self._rungs > 1 else _WARM_THRIFT * warm
        likelihood, steps = self._likelihood, min(STEPS_A_ROUND, most - self._job_steps)
        steps = STEPS_A_ROUND if self._joint_rounds else steps
        # At a cold start the curvature is too far off to judge smoothness by.
        adapt = self._job_steps > 0 or origin is not None or self._repeats > 0
        first_sight = self._job == 1 and self._rungs > 2 and not self._job_steps
        if steps and (first_sight or not adapt):
            likelihood.make_room()
        value, gain = (
            likelihood.round(steps, adapt) if steps else (float(likelihood.evaluate()[0]), 0)
        )
        member.variances, self._carried = dict(likelihood.variances), likelihood.snapshot()
        self.steps, self._job_steps = self.steps + steps, self._job_steps + steps
        if origin is not None and self.fit.shape.natural:
            # From a fitted model, the first steps only adjust to the further subjects.
            gain = min(gain, 2 * likelihood.late_gain)
        if (
            self._joint_rounds
            or self._job_steps == most
            or (adapt and likelihood.is_negligible(gain))
            or (self.fit.shape.natural and likelihood.goes_in_circles())
        ):
            self._finish_job(member, likelihood, subjects)
        return -value / likelihood.extent.records

    def _climb(self, member: FoldModel, subjects: Ints, group: ProcessGroup) -> float:
        """A lower rung. Nothing is shrunk, since a factor that so few cannot show would be lost."""
        likelihood = likelihood_of(self.fit, member, subjects, group)
        if cold := self._descent == self._rungs - 1:
            likelihood.make_room()
        for _ in range(1 + cold):
            value = likelihood.round(STEPS_A_ROUND, adapt_priors=False)[0]
            self.steps += STEPS_A_ROUND
        self._descent -= 1
        if self._descent == self._top:
            everyone = np.arange(len(self.fit.source.panel))
            self._screen(member, self._on_rung(everyone) if self._top else None)
            self._repeats = 1
        return -value / likelihood.extent.records

    def _screen(self, member: FoldModel, subjects: Ints | None = None) -> bool:
        """Judge afresh the cells of `subjects`, or all, and say whether the errors changed."""
        fit, source, before = self.fit, self.fit.source, self.fit.errors
        if not (source.detects_errors and fit.shape.natural):
            return False
        panel, errors = source.panel.blanked(source.slips), np.zeros_like(source.slips)
        subjects = np.arange(len(panel)) if subjects is None else subjects
        errors[panel.visits_of(subjects)], limits = training_errors(
            member.fitted, panel.select(subjects)
        )
        member.model.error_limits.copy_(member.fitted.tensor(limits))
        fit.set_errors(np.flatnonzero(errors))
        return not np.array_equal(before, fit.errors)

    def _finish_job(self, member: FoldModel, likelihood: LikelihoodFit, subjects: Ints) -> None:
        if self._job == 0 and not (self._repeats or self._joint_rounds) and self._screen(member):
            self._repeats, self._job_steps, self._likelihood, self._carried = 1, 0, None, {}
            return
        exported = self.fit.shape.moves_subjects and member in self.fit.exported_members
        wanted = 1 if self._job else _JOINT_ROUNDS - (member is not self.fit.final)
        if self.fit.outline.schema.kinds and exported and self._joint_rounds < wanted:
            # The hazards and the curves are fitted in turn.
            self._fit_hazard(member, subjects)
            self._joint_rounds, self._likelihood = self._joint_rounds + 1, None
            self._carried = {"freedom": self._carried["freedom"]}
            return
        if self._top:
            self._screen(member)
        likelihood.finish()
        member.model.adopt_process()
        if exported:
            self._complete(member, subjects)
        self._next_job()

    def _fit_hazard(self, member: FoldModel, subjects: Ints) -> None:
        panel = self.fit.cohort.panel
        entries, ends, _ = cast(Floats, panel.outcomes).T
        span = float(entries.min()), float(ends.max())
        fit_hazard(member.fitted, panel.select(subjects), span, self.fit.settings.seed)

    def _complete(self, member: FoldModel, subjects: Ints) -> None:
        """Fit the parts that take the Gaussian process as given."""
        panel, seed = self.fit.cohort.panel, self.fit.settings.seed
        pieces = cut(panel, subjects, seed)
        records = pieces.select(affordable(pieces, *_FEW_RECORDS, seed))
        fit_volatility(member.fitted, records)
        match_shares(member.fitted, records, pieces, seed)
        if self.fit.outline.schema.kinds:
            self._fit_hazard(member, subjects)
        if member is self.fit.final:
            fit_parameter_error(member.fitted, panel.select(subjects), seed)

    def _next_job(self) -> None:
        self._job, self._job_steps, self._likelihood, self._carried = self._job + 1, 0, None, {}
        self._joint_rounds = self._descent = 0
        for member in self.fit.members if self.finished else []:
            if not has_own_process(self.fit, member):
                _copy(self.fit.final, member)

    def snapshot(self) -> State:
        """How far the rounds have come. The models themselves are the cohort fit's to store."""
        position = torch.tensor(
            [self._job, self._job_steps, self.steps, self._repeats, self._joint_rounds]
        )
        return {"position": position, "descent": torch.tensor(self._descent)} | prefixed(
            "carried", self._carried
        )

    def restore(self, state: State) -> None:
        """The inverse of `snapshot`. A checkpoint without one was written after the last round."""
        position = state["position"].tolist() if state else (len(self._jobs), 0, 0, 0, 0)
        self._job, self._job_steps, self.steps, self._repeats, self._joint_rounds = position
        self._descent = int(state.get("descent", 0))
        self._likelihood, self._carried = None, section("carried", state)


def _copy(origin: FoldModel, member: FoldModel) -> None:
    state = origin.model.state_dict()
    # The final model's error has seen every subject, and would only fill the checkpoints.
    own = {k: v for k, v in member.model.state_dict().items() if k.startswith("parameter_error.")}
    member.model.load_state_dict(state | own)
    member.variances = dict(origin.variances)
