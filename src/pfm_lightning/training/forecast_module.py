"""Stage three: the flow that reshapes predictions."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.errors import InputError
from pfm_lightning.fitting.batches import (
    Batch,
    RecordRequest,
    Request,
    Stream,
    VisitBatch,
    VisitRequest,
)
from pfm_lightning.fitting.cohort_fit import CohortFit
from pfm_lightning.fitting.samplers import Subjects, seeded
from pfm_lightning.fitting.state import State
from pfm_lightning.forecast.fitting import objective
from pfm_lightning.forecast.fitting.cases import KINDS, Cases
from pfm_lightning.forecast.model.network import Forecaster
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.training.kernel_module import KernelFittingModule
from pfm_lightning.training.stage import Stage

_STAGE, _STEPS_A_REVIEW = 3, 200
_MOST_HELD_OUT, _CELLS_AT_ONCE = 1000, 80_000
# Shares of the CRPS: the least that is worth a flow, and the least that prolongs training.
_LEAST_GAIN, _WORTH_WAITING = 0.005, 0.001


class ForecastModule(Stage):
    """Trains a flow, told a subject's record and covariates, on the law's prediction errors.

    Several copies each leave out a fold, which says when to stop; the model averages them.

    Args:
        kernel: Stage two, already fitted, which stays as it is. Its `forecast` options apply here.
            Only `load_from_checkpoint` goes without.
    """

    name = "forecast"
    network: Forecaster
    average: Forecaster
    best: Forecaster
    # The best held-out gain, its error and its step; and the last clear gain with its step.
    standing: Tensor

    def __init__(self, kernel: KernelFittingModule | None = None, *, cohort: int = 0) -> None:
        super().__init__()
        self._likelihood: float | None = None
        if not isinstance(kernel, KernelFittingModule):
            return
        if not kernel.fits or kernel.fits[cohort].decisions is None:
            raise _too_early()
        self._configure(kernel.settings)
        self.fits, self.steps_before = (
            [kernel.fits[cohort].copy()],
            kernel.steps_before + kernel.step,
        )
        self.fits[0].decisions, self.logged_at = (
            kernel.fits[cohort].decisions,
            dict(kernel.logged_at),
        )
        self._build()

    @property
    def _fit(self) -> CohortFit:
        return self.fits[0]

    def _new_network(self, copies: int) -> Forecaster:
        return Forecaster(self._fit.with_forecast(self._fit.shape, copies), self.settings.networks)

    def _build(self) -> None:
        self.network = self._new_network(len(self._fit.forecast_folds))
        for place, stack in enumerate(self.network.stacks):
            stack.initialise(seeded(self.settings.seed, _STAGE, place), as_correction=True)
        self.average, self.best = (copy.deepcopy(self.network).requires_grad_(False) for _ in "ab")
        self.register_buffer("standing", torch.zeros(5, dtype=torch.float64))

    def setup(self, stage: str) -> None:
        if not self.fits:
            raise _too_early()
        self._attach_data()
        if self.resume_from is not None and not self.step:
            self._restore(self.resume_from)

    def configure_optimizers(self) -> Any:
        options = self.settings.forecast
        return self._optimisation(
            self.network.parameters(), options.learning_rate, options.weight_decay
        )

    @property
    def finished(self) -> bool:
        reviewed = self.step // _STEPS_A_REVIEW * _STEPS_A_REVIEW
        return (
            0 < self.settings.forecast.patience <= reviewed - float(self.standing[4])
            or super().finished
        )

    @cached_property
    def cases(self) -> Cases:
        with self.full_precision():
            return Cases(self._fit, self.group)

    @cached_property
    def _left_out(self) -> list[np.ndarray]:
        subjects, folds = self.cases.subjects, self._fit.cohort.folds
        return [
            subjects[folds[subjects] == fold][:_MOST_HELD_OUT] for fold in self._fit.forecast_folds
        ]

    @cached_property
    def _held_out(self) -> objective.HeldOut:
        return objective.HeldOut(self.cases, self._left_out, self.group)

    def requests(self) -> Iterator[Request]:
        fit = self._fit
        if self.finished:
            yield RecordRequest([fit.record_stream(fit.final)])
            return
        streams = [
            Stream(
                Subjects(fit.cohort.panel, np.setdiff1d(self.cases.subjects, own)),
                (self.settings.seed, _STAGE, k, 0),
            )
            for k, own in enumerate(self._left_out)
        ]
        # Every process draws the whole batch, so that their number does not change the flow.
        # There is noise for the flow, and as much again for each cell's place in its interval.
        shape = self._batch_size * self.group.size, 2 * fit.shape.features, [KINDS] * len(streams)
        yield from (
            VisitRequest(streams, steps, self.options.max_steps, *shape) for steps in self._block()
        )

    def examples(self, batch: VisitBatch) -> Iterator[tuple[Tensor, ...]]:
        """What `losses` takes at each of the batch's steps."""
        positions = self.cases.records.series.offsets[batch.subjects] + batch.visits
        # Several steps' at once, since a small batch costs nearly as much as a larger one.
        steps = max(_CELLS_AT_ONCE * self.group.size // batch.noise[0].numel(), 1)
        parts = (
            own.chunk(self.group.size, -1)[self.group.rank].split(steps)
            for own in (positions, batch.versions, batch.noise, batch.u)
        )
        for visits, kinds, normals, u in zip(*parts, strict=True):
            noise, places = normals.chunk(2, 2)
            uniform = torch.special.ndtr(places).movedim(2, 0).flatten(1)
            found = self.cases.examples(visits.flatten(), kinds.flatten(), uniform)[:4]
            each = (own.unflatten(-1, visits.shape).movedim((-3, -2), (0, 1)) for own in found)
            yield from zip(*each, noise, u, strict=True)

    def losses(self, *example: Tensor) -> Tensor:
        """[E] each copy's loss."""
        with self._network_precision():
            return objective.losses(self.network, *example)

    def _train_on(self, batch: Batch) -> None:
        if self.finished or not isinstance(batch, VisitBatch):
            return
        steps = self._descend(self.examples(batch), self.losses)
        self._count_averaged(steps, [*self.average.parameters()], [*self.network.parameters()])
        for target, source in zip(self.average.buffers(), self.network.buffers(), strict=True):
            target.copy_(source)
        if self.step % _STEPS_A_REVIEW == 0 or self.step >= self._limit:
            self._review()

    def _review(self) -> None:
        errors = self._held_out.errors(self.average)
        (gain, error), best = errors.gain, self.standing.tolist()
        self.report({"val/forecast_gain": gain})
        # Without patience the last step is kept, whatever it gains.
        if (unjudged := not self.settings.forecast.patience) or gain > best[0]:
            self.best.load_state_dict(self.average.state_dict())
            worth_it = gain > max(error, _LEAST_GAIN)
            self.best.kept.copy_(torch.ones(()) if unjudged else errors.strengths * worth_it)
            best[:3] = gain, error, self.step
        if gain > best[3] + _WORTH_WAITING:
            best[3:] = gain, self.step
        self.standing.copy_(self.standing.new_tensor(best))

    def settle(self) -> None:
        fit, kept = self._fit, bool(self.best.kept.any())
        names = "forecast_gain", "forecast_gain_error", "forecast_steps"
        gain, error, step = self.standing[:3].tolist()
        fit.findings |= dict(zip(names, (gain, error, step * kept), strict=True))
        fit.final.forecast = self.best if kept else None
        if fit.validation is not None:
            fit.validation.forecast = self._first_copy() if kept else None

    def _first_copy(self) -> Forecaster:
        """The one that has not seen the validation subjects."""
        alone = self._new_network(1).to(self.best.kept.device)
        for target, source in zip(alone.stacks, self.best.stacks, strict=True):
            target.load_from(source, 0)
        alone.kept.copy_(self.best.kept)
        return alone

    def _score(self, fitted: Fitted, subjects: np.ndarray) -> float:
        """The law stays as it is in this stage."""
        if self._likelihood is None:
            self._likelihood = super()._score(fitted, subjects)
        return self._likelihood

    def on_train_end(self) -> None:
        self.settle()

    def _restore(self, state: State) -> None:
        super()._restore(state)
        self.settle()


def _too_early() -> InputError:
    return InputError("Fit the KernelFittingModule first, then make the ForecastModule of it.")
