"""The step that maximises the likelihood of the warps and the Gaussian process."""

import math
from typing import NamedTuple

import torch

from pfm_lightning.arrays import Ints
from pfm_lightning.fit.curves.ascent import STEPS_A_ROUND, Round, ascend
from pfm_lightning.fit.curves.further_terms import add_stated_terms, add_terms
from pfm_lightning.fit.curves.pieces import sample_of
from pfm_lightning.fit.curves.process_objective import ProcessObjective
from pfm_lightning.fit.curves.screening import screen
from pfm_lightning.fit.events.hazards import fit_hazards
from pfm_lightning.fit.lbfgs import Memory
from pfm_lightning.fit.work import Report, Work

# The curvature is approximate. If the priors went all the way to the evidence's choice, they would
# prune real factors and swing to and fro. So they go this far for so many rounds, and then less.
_TRUST, _STEADY_ROUNDS = 0.85, 3
_MOST_SEARCHES, _ROUNDS_ON_A_SAMPLE, _STUCK = 4, 3, 10
# The likelihood of events is an average over draws, and no more exact than this.
_WITH_EVENTS = 0.005
# What a fold's subjects added is itself less than sampling error, so its removal must be finer.
_UNLEARNED = 0.005
_USUAL_CELLS, _NEGLIGIBLE_A_CELL = 20_000, 0.005


class Effort(NamedTuple):
    """Tolerances are in the log-likelihood, for each effective parameter. Sampling error alone
    costs a half.

    Attributes:
        settled: The priors are chosen anew until a round moves the fit by less than this.
        rounds: Or for so many rounds.
        converged: Under those priors, the last round gains less than this.
    """

    settled: float
    rounds: int
    converged: float


# For a model that gives estimates, and for one that is only a check.
FULL, ROUGH = Effort(0.05, 30, 0.001), Effort(0.1, 4, 0.1)


def maximum(work: Work, effort: Effort, searches: int = _MOST_SEARCHES) -> Report:
    """From the start: choose the smoothness, add the terms that the data ask for, and converge."""
    add_stated_terms(work)
    climb, sample = _Climb(work), sample_of(work.fit.source.panel, work.subjects)
    # At a cold start the curvature cannot judge smoothness, so the priors stay generous.
    climb.begin(sample)
    is_large = len(sample) < len(work.subjects)
    for _ in range(_ROUNDS_ON_A_SAMPLE if is_large else 1):
        climb.round(effort.settled)
    climb.begin(work.subjects if is_large else None)
    settled = climb.choose_smoothness(effort)
    for _ in range(searches):
        if not add_terms(work):
            break
        climb.begin(work.subjects)
        settled = climb.choose_smoothness(effort)
    if effort is FULL and screen(work):
        climb.begin(work.subjects)
    if effort is FULL or work.fitted.schema.kinds:
        settled &= climb.converge(effort.converged)
    return climb.finish(settled)


def without_fold(work: Work) -> Report:
    """From the final model to the maximum without a fold's subjects, which is near.

    The warps stay as they are, so that all folds have one latent scale.
    """
    climb, events = _Climb(work), bool(work.fitted.schema.kinds)
    climb.begin(work.subjects, events=events, fit_warp=False)
    climb.round(_UNLEARNED, _TRUST)
    return climb.finish(True)


class _Climb:
    """The rounds of one model, which share `gaussian.max_steps`."""

    objective: ProcessObjective
    latest: Round
    _memory: Memory | None

    def __init__(self, work: Work) -> None:
        self.work, self.steps = work, 0

    @property
    def _steps_left(self) -> int:
        return max(self.work.fit.settings.gaussian.max_steps - self.steps, 0)

    def begin(self, subjects: Ints | None, **options: bool) -> None:
        """Forget the curvature, and go on with the records of `subjects`, or with the same."""
        self._memory = None
        if subjects is not None:
            self._renew(subjects, **options)

    def _renew(self, subjects: Ints, **options: bool) -> None:
        # A large cohort's records should not be in memory twice.
        vars(self).pop("objective", None)
        self.objective = self.work.objective_of(subjects, **options)

    def round(self, tolerance: float, trust: float = 0.0) -> Round:
        steps = min(self._steps_left, STEPS_A_ROUND)
        found = self.latest = ascend(
            self.objective, steps, self._memory, trust * bool(steps), tolerance
        )
        self._memory, self.steps = found.memory, self.steps + max(found.steps, bool(steps))
        if steps:
            self.work.on_round(self.steps, -found.log_likelihood / self.objective.extent.records)
        return found

    def choose_smoothness(self, effort: Effort) -> bool:
        """The evidence chooses the priors anew in every round, until that hardly moves the fit."""
        freedom = math.inf
        for done in range(effort.rounds):
            if not self._steps_left:
                break
            found = self.round(effort.settled, _TRUST * min(1, _STEADY_ROUNDS / (done + 1)))
            moved, freedom = max(abs(found.change), abs(found.freedom - freedom)), found.freedom
            if moved < max(effort.settled * freedom + 0.5, self._negligible()):
                return True
        return False

    def converge(self, tolerance: float) -> bool:
        """With the priors fixed, until a round gains next to nothing. Hazards take turns."""
        work, done = self.work, 0
        tolerance = max(tolerance, _WITH_EVENTS * bool(work.fitted.schema.kinds))
        while self._steps_left or not done:
            gain, had_steps = 0.0, self._steps_left > 0
            if work.fitted.schema.kinds:
                # Curves that the events have not yet corrected would call for spurious slopes.
                gain = fit_hazards(work, choose=done < 2, plain=not done)[1]
                self._renew(work.subjects, events=True)
            self.objective.refine_sites()
            found, done = self.round(tolerance / 10), done + 1
            gain, enough = gain + found.gain, max(tolerance * found.freedom, self._negligible())
            # Where no step gains any more, the approximations of the likelihood have been reached.
            if gain + found.promise < enough or not gain > 0:
                return had_steps and gain + found.promise < _STUCK * enough
        return False

    def _negligible(self) -> float:
        """A gain that is not worth another round.

        In a large cohort the last gains only share the variance out between the kernel's terms, and
        the means are solved for afterwards. There it is enough that predictions no longer gain.
        """
        return _NEGLIGIBLE_A_CELL * (self.objective.extent.cells - _USUAL_CELLS)

    @torch.no_grad()
    def finish(self, converged: bool) -> Report:
        """Widen the kernel about as restricted maximum likelihood would."""
        model, (_, records, cells) = self.work.fitted.model, self.objective.extent
        kernel = model.process.kernel
        # With k effective parameters on N cells, a new subject's residual variance is about
        # 1 + 2k/N times the fitted one (Akaike's final prediction error).
        kernel.widen(1 + min(2 * self.latest.freedom / cells, 1))
        # The factors are estimated from one score a record, and so is the mean along them.
        kernel.loadings.mul_((1 + 2 / records) ** 0.5)
        model.adopt_process()
        return Report(len(self.work.subjects), converged, self.steps, self.latest.objective)
