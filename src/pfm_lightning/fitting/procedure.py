"""Takes the steps of a cohort's models, one call at a time."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pfm_lightning.fitting.ascent import STEPS_A_ROUND
from pfm_lightning.fitting.cohort_fit import CohortFit
from pfm_lightning.fitting.ladder import on_rung, rungs_of
from pfm_lightning.fitting.ranks import ProcessGroup
from pfm_lightning.fitting.state import State, prefixed, section
from pfm_lightning.fitting.steps.interface import Work
from pfm_lightning.fitting.steps.start import from_final
from pfm_lightning.tasks.convergence import CLIMBS

_USUAL_STEPS, _MANY_FOR_A_CHECK = 120, 6000


class Procedure:
    """The next step is the first that its model has no report of.

    Attributes:
        iterations: L-BFGS steps so far, of all models.
        latest: The model that was last worked on, and its own L-BFGS steps.
    """

    def __init__(self, fit: CohortFit) -> None:
        self.fit, self.iterations, self.finished = fit, 0, False
        self._carried: State = {}
        self._work: Work | None = None
        self.latest = fit.final, 0

    @property
    def most_iterations(self) -> int:
        """What `iterations` is expected to reach, for a progress bar."""
        usual = min(self.fit.settings.gaussian.max_steps, _USUAL_STEPS)
        return self.iterations if self.finished else max(self.iterations + STEPS_A_ROUND, usual)

    def begin(self, group: ProcessGroup) -> None:
        """Give every model a start, so that each can be validated and stored."""
        fit = self.fit
        self.advance([torch.from_numpy(fit.training(fit.final))], group)
        for member in fit.members[1:]:
            from_final(Work(fit, member, fit.training(member), group))

    def advance(self, records: Sequence[Tensor], group: ProcessGroup) -> float | None:
        """One call of the next step. `records` has the subjects of each model's likelihood.

        It returns the negative log-likelihood of a record, if the step has climbed that.
        """
        pending = [
            (place, member, name, step)
            for place, member in enumerate(self.fit.members)
            for name, step in self.fit.recipe.steps(self.fit, member).items()
            if name not in member.reports
        ]
        place, member, name, step = pending[0]
        if self._work is None:
            subjects, panel = records[place].cpu().numpy(), self.fit.source.panel
            many = rungs_of(subjects, panel) > 2 or len(subjects) >= _MANY_FOR_A_CHECK
            if member is not self.fit.final and many:
                # It is only a check, and a quarter of so many subjects do.
                subjects = on_rung(subjects, panel, 1)
            self._work = Work(self.fit, member, subjects, group, self._carried)
        work, before = self._work, int(self._carried.get("steps", 0))
        report = step(work)
        self.iterations += int(self._carried.get("steps", 0)) - before
        earlier = (member.reports[each].iterations for each in CLIMBS if each in member.reports)
        self.latest = member, sum(earlier) + int(self._carried.get("steps", 0))
        if report.finished:
            member.reports[name] = report
            self._work, self._carried, self.finished = None, {}, len(pending) == 1
        return work.loss

    def snapshot(self) -> State:
        """The running step's own state. Models and reports are the cohort fit's to store."""
        progress = torch.tensor([self.iterations, self.finished])
        return {"progress": progress} | prefixed("carried", self._carried)

    def restore(self, state: State) -> None:
        """The inverse of `snapshot`."""
        self.iterations, self.finished = int(state["progress"][0]), bool(state["progress"][1])
        self._work, self._carried = None, section("carried", state)
