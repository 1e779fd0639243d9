"""Stage three: the copies of the flow of forecasts, each of which leaves out a fold."""

import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch

from pfm_lightning.config.settings import Settings
from pfm_lightning.errors import InputError
from pfm_lightning.fit.cohort_fit import CohortFit
from pfm_lightning.fit.networks.batches import Draw, Visits
from pfm_lightning.fit.networks.draws import Feed, dealt
from pfm_lightning.fit.networks.patience import Patience
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.fit.samplers import Stream, Subjects, seeded
from pfm_lightning.fit.state import State
from pfm_lightning.forecast.fitting.cases import KINDS, Cases
from pfm_lightning.forecast.fitting.objective import HeldOut, Predictions
from pfm_lightning.forecast.model.network import Forecaster
from pfm_lightning.stages.stage import Stage, full_precision

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

_STAGE, _STEPS_A_REVIEW = 3, 200
_MOST_HELD_OUT, _CELLS_AT_ONCE = 1000, 40_000
# Shares of the CRPS: the least that is worth a flow, and the least that prolongs training.
_LEAST_GAIN, _WORTH_WAITING = 0.005, 0.001


class ForecastStage(Stage):
    """`network` is trained, and the model gets the `best` that its running `average` has been."""

    name, steps_a_review = "forecast", _STEPS_A_REVIEW
    network: Forecaster
    average: Forecaster
    best: Forecaster

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._patience = Patience(settings.forecast.patience, _STEPS_A_REVIEW)
        # The best held-out gain, its error and its step; and the latest gain.
        self._standing = [0.0] * 4

    def follow(self, kernel: Stage, cohort: int) -> None:
        """Begin on a copy of one cohort's models after stage two."""
        if not kernel.fits or kernel.fits[cohort].decisions is None:
            raise _too_early()
        kernel.settle()
        self.steps_before = kernel.steps_before + kernel.step
        self.begin([kernel.fits[cohort].copy(self.settings)])
        self._fit.decisions = kernel.fits[cohort].decisions

    def setup(self, trainer: "Trainer") -> None:
        if not self.fits:
            raise _too_early()
        super().setup(trainer)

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
        self._averaged = [*self.average.parameters()], [*self.network.parameters()]

    @property
    def finished(self) -> bool:
        return super().finished or self._patience.is_spent(self.step)

    def _cases(self, group: ProcessGroup) -> Cases:
        if "cases" not in self._cache:
            with full_precision(self.device):
                self._cache["cases"] = Cases(self._fit, group)
        return cast(Cases, self._cache["cases"])

    def _left_out(self, cases: Cases) -> list[np.ndarray]:
        folds = self._fit.cohort.folds[cases.subjects]
        return [cases.subjects[folds == fold][:_MOST_HELD_OUT] for fold in self._fit.forecast_folds]

    def _streams(self, cases: Cases) -> list[Stream]:
        panel, seed = self._fit.cohort.panel, self.settings.seed
        return [
            Stream(Subjects(panel, np.setdiff1d(cases.subjects, left_out)), (seed, _STAGE, k, 0))
            for k, left_out in enumerate(self._left_out(cases))
        ]

    def _predictions(self, draws: list[Draw], step: int) -> Iterator[Predictions]:
        """Half of the normals are the flow's noise, and half place each cell in its interval."""
        cases = self._cache["cases"]
        subject, visits, kinds, normals, u, _ = (
            torch.stack(parts, 1).to(self.device) for parts in zip(*draws, strict=True)
        )
        hidden = cases.records.series.offsets[subject] + visits[..., 0]
        noise, places = normals.mT.chunk(2, 2)
        uniform = torch.special.ndtr(places).movedim(2, 0).flatten(1)
        with full_precision(self.device):
            found = cases.examples(hidden.flatten(), kinds.flatten() % KINDS, uniform)[:4]
        each = (part.unflatten(-1, hidden.shape).movedim((-3, -2), (0, 1)) for part in found)
        return map(Predictions, *each, noise, u.mT)

    def feed(self, data: Any, group: ProcessGroup, accumulated: int) -> Feed:
        streams, features = self._streams(self._cases(group)), self._fit.shape.features
        size = data.batch_size or self.options.batch_size or self._fit.forecast_batch
        # Several steps' at once, since a small batch costs nearly as much as a larger one.
        steps = max(_CELLS_AT_ONCE * group.size // (len(streams) * features * size), 1)
        shape = 1, 2 * features, size, self.options.max_steps
        return Feed(
            streams, data.sample_visits, *shape, self._predictions, group, accumulated, steps
        )

    @torch.compiler.disable
    def laid_out(self, batch: Predictions | Visits) -> Predictions:
        """A batch of visits as each copy's predictions of them."""
        if isinstance(batch, Predictions):
            return batch
        streams = self._streams(self._cases(ProcessGroup()))
        draws = [dealt([batch], stream, 2 * self._fit.shape.features)[0] for stream in streams]
        return next(self._predictions(draws, self.step))

    def _keep_average(self) -> None:
        for target, source in zip(self.average.buffers(), self.network.buffers(), strict=True):
            target.copy_(source)

    def _review(self, group: ProcessGroup) -> None:
        if "held out" not in self._cache:
            cases = self._cases(group)
            self._cache["held out"] = HeldOut(cases, self._left_out(cases), group)
        self._keep_average()
        errors = self._cache["held out"].errors(self.average)
        gain, error = errors.gain
        self._standing[3] = gain
        if not self._patience.steps or gain > self._standing[0]:
            self.best.load_state_dict(self.average.state_dict())
            self.best.kept.copy_(errors.strengths * (gain > max(error, _LEAST_GAIN)))
            self._standing[:3] = gain, error, self.step
        self._patience.note(self.step, gain, _WORTH_WAITING)

    def _gains(self) -> dict[str, float]:
        return {"forecast_gain": self._standing[3]}

    def _settle(self, group: ProcessGroup) -> None:
        fit, (gain, error, step, _) = self._fit, self._standing
        if self.step and not self._patience.steps:
            # Without patience the last step is kept, whatever it gains.
            self._keep_average()
            self.best.load_state_dict(self.average.state_dict())
            self.best.kept.fill_(1)
            step = self.step
        kept, names = bool(self.best.kept.any()), ("gain", "gain_error", "steps")
        found = zip(names, (gain, error, float(step * kept)), strict=True)
        fit.findings |= {f"forecast_{name}": value for name, value in found}
        fit.final.forecast = self.best if kept else None
        if fit.validation is not None:
            fit.validation.forecast = self._first_copy() if kept else None

    def _first_copy(self) -> Forecaster:
        """The one that has not seen the validation subjects."""
        alone = self._new_network(1).to(self.device)
        for target, source in zip(alone.stacks, self.best.stacks, strict=True):
            target.load_from(source, 0)
        alone.kept.copy_(self.best.kept)
        return alone

    def _progress(self) -> State:
        standing = torch.tensor(self._standing, dtype=torch.float64)
        return {"standing": standing, "patience": self._patience.snapshot()}

    def _restore_progress(self, state: State) -> None:
        self._standing = state["standing"].tolist()
        self._patience.restore(state["patience"])


def _too_early() -> InputError:
    return InputError("Fit the KernelFittingModule first, then make the ForecastModule of it.")
