"""The warps and Gaussian processes of a cohort's models, fitted one round at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.model.observation.dequantised import Dequantised
from pfm_lightning.model.process import start
from pfm_lightning.model.process.context import class_contrasts
from pfm_lightning.model.process.likelihood_fit import STEPS_A_ROUND, ProcessFit, Sample
from pfm_lightning.training.cohort_fit import CohortFit, FoldModel
from pfm_lightning.training.pieces import MOST_PIECES, cut, likelihood_sample
from pfm_lightning.training.ranks import ProcessGroup
from pfm_lightning.training.state import State, prefixed, section

_MOST_FOR_QUANTILES = 20_000


class _Job(NamedTuple):
    member: FoldModel
    origin: FoldModel | None
    steps: int


def has_own_process(fit: CohortFit, member: FoldModel) -> bool:
    """Whether the member's Gaussian process differs from the final model's."""
    # In a large cohort, having seen a subject makes no difference to its class scores.
    subjects = sum(size[0] for size in fit.outline.sizes)
    for_calibration = fit.calibrates and subjects <= MOST_PIECES
    own = fit.settings.gaussian.start and (member is fit.validation or for_calibration)
    return own or member is fit.final


class GaussianRounds:
    """One fit from a cold start, and then each other model's from a finished one.

    The validation model goes first, so that nothing it starts from has seen its subjects.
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
        self._job = self._job_steps = self.steps = 0
        self._likelihood: ProcessFit | None = None
        self._carried: State = {}

    @property
    def finished(self) -> bool:
        return self._job == len(self._jobs)

    @property
    def most_steps(self) -> int:
        """What `steps` can still grow to."""
        return self.steps + sum(job.steps for job in self._jobs[self._job :]) - self._job_steps

    @torch.no_grad()
    def begin(self, group: ProcessGroup) -> None:
        """Fix the knots, the time basis and the class codes, and give every model a rough start."""
        first, panel = self._jobs[0].member, self.fit.cohort.panel
        fitted, model = first.fitted, first.model
        unbounded = self._unbounded(panel.values)
        thinned = np.full((min(len(unbounded), _MOST_FOR_QUANTILES), unbounded.shape[1]), np.nan)
        for target, column in zip(thinned.T, unbounded.T, strict=True):
            kept = _thin(column[~np.isnan(column)])
            target[: len(kept)] = kept
        model.warp.adapt(fitted.tensor(thinned))
        model.process.kernel.basis.adapt(fitted.tensor(_thin(panel.times)))
        model.frequencies.copy_(fitted.tensor(np.bincount(panel.labels) / len(panel)))
        model.contrasts.copy_(class_contrasts(model.frequencies))
        sample = self._sample(first, self.fit.training(first), group)
        start.initialise(model.warp, model.process, sample)
        model.adopt_process()
        for member in self.fit.members:
            _copy(first, member)

    def advance(self, records: Sequence[Tensor], group: ProcessGroup) -> float:
        """One round on the `records` of the model whose turn it is; `records` has all models'.

        It returns the negative log-likelihood of a record.
        """
        member, origin, most = self._jobs[self._job]
        if self._likelihood is None:
            if origin is not None and not self._job_steps:
                _copy(origin, member)
            place = [other is member for other in self.fit.members].index(True)
            sample = self._sample(member, records[place].cpu().numpy(), group)
            model, warp = member.model, self.fit.settings.gaussian.warp
            self._likelihood = ProcessFit(model.warp, model.process, sample, member.variances, warp)
            self._likelihood.restore(self._carried)
        likelihood, steps = self._likelihood, min(STEPS_A_ROUND, most - self._job_steps)
        # At a cold start the curvature is too far off to judge smoothness by.
        adapt = self._job_steps > 0 or origin is not None
        value, gain = (
            likelihood.round(steps, adapt) if steps else (float(likelihood.evaluate()[0]), 0)
        )
        member.variances, self._carried = dict(likelihood.variances), likelihood.snapshot()
        self.steps, self._job_steps = self.steps + steps, self._job_steps + steps
        if self._job_steps == most or (adapt and likelihood.is_negligible(gain)):
            likelihood.allow_for_overfitting()
            member.model.adopt_process()
            self._next_job()
        return -value / likelihood.sample.records

    def _next_job(self) -> None:
        self._job, self._job_steps, self._likelihood, self._carried = self._job + 1, 0, None, {}
        for member in self.fit.members if self.finished else []:
            if not has_own_process(self.fit, member):
                _copy(self.fit.final, member)

    def _unbounded(self, cells: Floats) -> Floats:
        uniform = np.random.default_rng(self.fit.settings.seed).random(cells.shape)
        final = self.fit.final.fitted
        return Dequantised(final.schema.domains, final.model.warp).unbound(cells, uniform)[0]

    def _sample(self, member: FoldModel, subjects: Ints, group: ProcessGroup) -> Sample:
        pieces = cut(self.fit.cohort.panel, subjects, self.fit.settings.seed)
        values = member.fitted.tensor(self._unbounded(pieces.values))
        return likelihood_sample(member.fitted, pieces, values, group)

    def snapshot(self) -> State:
        """How far the rounds have come. The models themselves are the cohort fit's to store."""
        position = torch.tensor([self._job, self._job_steps, self.steps])
        return {"position": position} | prefixed("carried", self._carried)

    def restore(self, state: State) -> None:
        """The inverse of `snapshot`. A checkpoint without one was written after the last round."""
        position = state["position"].tolist() if state else (len(self._jobs), 0, 0)
        self._job, self._job_steps, self.steps = position
        self._likelihood, self._carried = None, section("carried", state)


def _copy(origin: FoldModel, member: FoldModel) -> None:
    member.model.load_state_dict(origin.model.state_dict())
    member.variances = dict(origin.variances)


def _thin(values: np.ndarray) -> np.ndarray:
    """Evenly spaced order statistics of `values`."""
    places = np.linspace(0, len(values) - 1, min(len(values), _MOST_FOR_QUANTILES))
    return np.sort(values)[places.round().astype(int)]
