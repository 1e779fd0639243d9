"""What the three stages do around their steps: prepare, average, review, log and score."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from pfm_lightning.config.settings import Settings
from pfm_lightning.config.stages import FlowOptions, ForecastOptions, KernelOptions
from pfm_lightning.errors import InputError
from pfm_lightning.fit.networks.batches import Records
from pfm_lightning.fit.networks.draws import Feed
from pfm_lightning.fit.process import mean_log_likelihood
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.stages.state import StageState
from pfm_lightning.tasks.density import log_likelihood
from pfm_lightning.tasks.fitted import Fitted

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

# The running average forgets with weight 4/step, so it spans the last quarter or so of training.
_AVERAGE_RATE = 4.0


def group_of(trainer: "Trainer | None") -> ProcessGroup:
    return ProcessGroup(trainer.global_rank, trainer.world_size) if trainer else ProcessGroup()


def unbuilt() -> InputError:
    return InputError("This module has seen no data yet. Give it data=, or fit it.")


@contextmanager
def full_precision(device: torch.device, gradients: bool = False) -> Iterator[None]:
    """No autocast; and no inference mode, which a field's divergence by autograd rules out."""
    with (
        torch.autocast(device.type, enabled=False),
        torch.inference_mode(False),
        torch.set_grad_enabled(gradients),
    ):
        yield


class Stage(StageState):
    """What a module does besides its loss, in the order of Lightning's hooks.

    Attributes:
        validated: The model that the latest validation scored.
    """

    steps_a_review: int | None = None

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.validated: Fitted | None = None
        self._averaged: tuple[list[Tensor], list[Tensor]] | None = None
        self._losses: list[Tensor] = []
        self._random_states: list[Tensor] = []

    @property
    def options(self) -> FlowOptions | KernelOptions | ForecastOptions:
        options: FlowOptions | KernelOptions | ForecastOptions = getattr(self.settings, self.name)
        return options

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    @property
    def trains(self) -> bool:
        """Whether these settings give it a network to train."""
        return self.options.max_steps > 0

    @property
    def finished(self) -> bool:
        return not self.trains or self.step >= self.options.max_steps

    def setup(self, trainer: "Trainer") -> None:
        """`attach` the trainer's data."""
        data, self._cache = getattr(trainer, "datamodule", None), {}
        if hasattr(data, "cohorts"):
            self.attach(getattr(data, "cohorts", []))
        elif not (self.fits and self.fits[0].has_data):
            raise InputError("Give the trainer a PanelDataModule: trainer.fit(module, datamodule).")

    def prepare(self, trainer: "Trainer | None", data: Any = None) -> None:
        """Fit what needs no network, unless that is done, to the trainer's or the given `data`."""
        self._follow_device()
        with full_precision(self.device, gradients=True):
            self._prepare(trainer, data or getattr(trainer, "datamodule", None))

    def _follow_device(self) -> None:
        """The models are no submodules, so they have not moved with the networks."""
        if self._cache.get("device") != self.device:
            self._cache = {"device": self.device}
            with full_precision(self.device):
                for fit in self.fits:
                    fit.move_to(self.device)

    def feed(self, data: Any, group: ProcessGroup, accumulated: int) -> Feed:
        """The batches of each step, as the data module's samplers choose them."""
        raise NotImplementedError

    def laid_out(self, batch: Any) -> Any:
        """Any batch of the data module's, as the networks take it."""
        raise NotImplementedError

    def _prepare(self, trainer: "Trainer | None", data: Any) -> None:
        pass

    def _review(self, group: ProcessGroup) -> None:
        """See what held-out subjects gain from the networks as they now are."""

    def _settle(self, group: ProcessGroup) -> None:
        raise NotImplementedError

    def settle(self, trainer: "Trainer | None" = None) -> None:
        """Make the models what they would be if training ended now.

        With a `trainer`, all its processes must call this.
        """
        if self.fits:
            self._follow_device()
            with full_precision(self.device):
                self._settle(group_of(trainer))

    def _generators(self) -> list[torch.Generator]:
        device = self.device
        cuda = [torch.cuda.default_generators[device.index or 0]] if device.type == "cuda" else []
        return [torch.default_generator, *cuda]

    @torch.compiler.disable
    def before_batch(self, trainer: "Trainer", batch: Any, index: int) -> None:
        """Seed the step, so that dropout and the like differ by process and repeat on resuming."""
        generators, part = self._generators(), index % trainer.accumulate_grad_batches
        self._random_states = self._random_states or [each.get_state() for each in generators]
        key = self.settings.seed, self.steps_before + self.step, part, trainer.global_rank
        for each in generators:
            each.manual_seed(hash(key) % 2**63)
        self._cache["batch"] = batch

    @torch.compiler.disable
    def note(self, loss: Tensor) -> None:
        """Keep a batch's loss for the next mean that is logged."""
        self._losses.append(loss.detach())

    @torch.compiler.disable
    def after_step(self, trainer: "Trainer") -> dict[str, float]:
        """Average and review the networks. It returns what to log, if a log is due."""
        for each, state in zip(self._generators(), self._random_states, strict=False):
            each.set_state(state)
        self._random_states, self._cache["batch"] = [], None
        if not self.trains:
            return {}
        self.step += 1
        if self._averaged:
            with torch.no_grad():
                torch._foreach_lerp_(*self._averaged, min(1.0, _AVERAGE_RATE / self.step))
        taken, every = trainer.global_step + 1, cast(Any, trainer).log_every_n_steps
        last = self.step >= self.options.max_steps or taken == trainer.max_steps
        reviewed = self.steps_a_review and (last or self.step % self.steps_a_review == 0)
        logged = last or trainer.is_last_batch or (every and taken % every == 0)
        if not (reviewed or logged):
            return {}
        metrics = self._mean_loss(trainer)
        if reviewed:
            with full_precision(self.device):
                self._review(group_of(trainer))
        if not (logged or self.finished):
            return {}
        self._losses, rate = [], float(trainer.optimizers[0].param_groups[0]["lr"])
        return metrics | {f"train/{self.name}_learning_rate": rate} | self._place(trainer)

    def _mean_loss(self, trainer: "Trainer") -> dict[str, float]:
        if not self._losses:
            return {}
        loss = (
            group_of(trainer).total(torch.stack(self._losses).float().mean()) / trainer.world_size
        )
        if not loss.isfinite():
            raise InputError(
                f"The {self.name} loss became NaN or infinite by step {self.step}. Lower "
                f"{self.name}.learning_rate (now {self.options.learning_rate:g}), use "
                "trainer.precision 32, or look for extreme values in the features."
            )
        return {f"train/{self.name}_loss": float(loss)}

    def _place(self, trainer: "Trainer") -> dict[str, float]:
        """Lightning plots against a metric called step. This one counts on through all stages."""
        return {"step": self.steps_before + self.step} if trainer.state.fn == "fit" else {}

    @torch.compiler.disable
    def scores(self, trainer: "Trainer", batch: Records, prefix: str) -> dict[str, float]:
        """How the model that has not seen the batch's subjects explains them."""
        self.prepare(trainer)
        self.settle(trainer)
        fit, subjects = self.fits[0], batch.subjects.cpu().numpy()
        with full_precision(self.device):
            self.validated, found = fit.export(fit.validation or fit.final), self._gains()
            if len(subjects):
                group = group_of(trainer)
                found["log_likelihood"] = mean_log_likelihood(self.validated, fit, subjects, group)
        return {f"{prefix}/{name}": value for name, value in found.items()} | self._place(trainer)

    def _gains(self) -> dict[str, float]:
        """What the latest review found."""
        return {}

    @torch.compiler.disable
    def log_likelihoods(self, trainer: "Trainer", batch: Records) -> Tensor:
        """[n] of the batch's subjects' records, under the final model."""
        self.prepare(trainer)
        self.settle(trainer)
        fit, subjects = self.fits[0], batch.subjects.cpu().numpy()
        with full_precision(self.device):
            found = log_likelihood(fit.export(fit.final), fit.cohort.panel.select(subjects))
        return torch.from_numpy(found)

    def final_model(self) -> Fitted:
        """After stage two, the model as it is saved."""
        if not self.fits or self.fits[0].decisions is None:
            raise InputError("Fit the KernelFittingModule before you save its model.")
        self.settle()
        return self.fits[0].export(self.fits[0].final)

    def complete(self, checkpoint: dict[str, Any], trainer: "Trainer") -> None:
        """Give a Lightning checkpoint the settled models."""
        self.settle(trainer)
        self.refresh(checkpoint)
