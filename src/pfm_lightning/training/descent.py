"""Optimiser steps under Lightning's controls, which manual optimisation would leave to us."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from pfm_lightning.config.networks import OwnNetwork
from pfm_lightning.config.settings import Settings
from pfm_lightning.errors import InputError
from pfm_lightning.fitting.samplers import seeded
from pfm_lightning.fitting.state import State, prefixed, section
from pfm_lightning.model.network import NetworkStack
from pfm_lightning.model.own_network import global_seed

# A trainer's options, and the values with which it does not refuse manual optimisation.
GRADIENT_OPTIONS = {
    "gradient_clip_val": None,
    "gradient_clip_algorithm": None,
    "accumulate_grad_batches": 1,
}


class Descent(LightningModule):
    """Only the networks run under autocast. Everything else keeps full precision.

    Attributes:
        step: Optimiser steps so far, after `steps_before` in the earlier stages.
        resume_from: A `snapshot` to go on from, once the data are there.
        watched: A user's callback or profiler may be looking at every step.
    """

    settings: Settings

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.step = self.steps_before = 0
        self.resume_from: State | None = None
        self.watched = True
        self._gradients: dict[str, Any] = dict(GRADIENT_OPTIONS)
        self._watched_by_schedulers: list[float] = []
        self._optimiser: Optimizer | None = None
        self._reduced_precision: torch.dtype | None = None

    def configure_callbacks(self) -> list[Callback]:
        """The last hook before Lightning would refuse the trainer's `GRADIENT_OPTIONS`."""
        self._gradients = {name: getattr(self.trainer, name) for name in GRADIENT_OPTIONS}
        vars(self.trainer).update(GRADIENT_OPTIONS)
        return []

    def teardown(self, stage: str) -> None:
        vars(self.trainer).update(self._gradients)

    def on_train_start(self) -> None:
        # A stage without gradient steps gets a stand-in from Lightning, which has no weights.
        self._optimiser = next((own for own in self.trainer.optimizers if own.param_groups), None)

    @property
    def accumulated(self) -> int:
        """How many minibatches a step takes."""
        return int(self._gradients["accumulate_grad_batches"])

    def _network_precision(self) -> torch.autocast:
        dtype = self._reduced_precision
        return torch.autocast(self.device.type, dtype, dtype is not None, cache_enabled=False)

    def _optimisation(self, weights: Iterable[Tensor], rate: float, decay: float) -> Any:
        """What `configure_optimizers` returns: the user's, or AdamW; as a resumed run left them."""
        own, saved = self.settings.optimisation, self.resume_from or {}
        if "optimizer" in own:
            optimiser = _built("optimizer", own["optimizer"], list(weights), lr=rate)
            if not isinstance(optimiser, Optimizer) or isinstance(optimiser, torch.optim.LBFGS):
                raise InputError("Option 'optimizer' must be a torch optimiser other than LBFGS.")
        else:
            # A fused optimiser takes float16's gradients still scaled, which cannot be clipped.
            fused = not self._gradients["gradient_clip_val"]
            optimiser = torch.optim.AdamW(weights, rate, weight_decay=decay, fused=fused)
        schedulers = [_built("lr_scheduler", own[k], optimiser) for k in own if k == "lr_scheduler"]
        if slots := section("optimiser", saved):
            state = optimiser.state_dict()
            each = ((k, section(str(k), slots)) for k in state["param_groups"][0]["params"])
            optimiser.load_state_dict(state | {"state": {k: slot for k, slot in each if slot}})
        # Going through its steps again restores any scheduler, without a pickle.
        self._watched_by_schedulers = saved.get("scheduled", torch.zeros(0)).tolist()
        for scheduler in schedulers:
            for value in self._watched_by_schedulers:
                _advance(scheduler, value)
        self._optimiser = optimiser
        return {"optimizer": optimiser, "lr_scheduler": schedulers[0]} if schedulers else optimiser

    def _minibatches(self, example: tuple[Tensor, ...]) -> Iterable[tuple[Tensor, ...]]:
        """A step's arrays as those of its `accumulated` minibatches."""
        return zip(*(part.chunk(self.accumulated, -1) for part in example), strict=True)

    def _descend(
        self, examples: Iterable[tuple[Tensor, ...]], losses: Callable[..., Tensor]
    ) -> Iterator[Tensor]:
        """One optimiser step on the summed `losses` [E] of each of `examples`; yields those."""
        # Lightning's hooks around a step cost a third as much as the step itself. They are needed
        # to average or scale gradients, and wherever a user's code may be watching.
        trainer, parts = self.trainer, self.accumulated
        direct = not self.watched and trainer.world_size == 1 and self._reduced_precision is None
        optimiser: Any = self._optimiser if direct else self.optimizers()
        backward = Tensor.backward if direct else self.manual_backward
        for step, example in enumerate(examples, self.step):
            optimiser.zero_grad()
            # A user's network may draw numbers of its own, as dropout does.
            key, found = (self.settings.seed, trainer.global_rank, self.steps_before + step), []
            with (
                global_seed(seeded(*key), self.device) if self.settings.networks else nullcontext()
            ):
                for minibatch in self._minibatches(example) if parts > 1 else [example]:
                    loss = losses(*minibatch)
                    backward(loss.sum() / parts if parts > 1 else loss.sum())
                    found.append(loss.detach())
            if direct:
                self.on_before_optimizer_step(optimiser)
            optimiser.step()
            self._schedule("step", step + 1, found[0])
            yield torch.stack(found).mean(0) if parts > 1 else found[0]

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if not (limit := self._gradients["gradient_clip_val"]):
            return
        for stack in (part for part in self.modules() if isinstance(part, NetworkStack)):
            if self._gradients["gradient_clip_algorithm"] != "value":
                stack.clip(limit)
            elif trained := [own for own in stack.parameters() if own.grad is not None]:
                torch.nn.utils.clip_grad_value_(trained, limit)

    def _schedule(self, interval: str, count: int, loss: Tensor | float) -> None:
        """Step the schedulers that are due after `count` steps or blocks, by their `interval`."""
        for config in self.trainer.lr_scheduler_configs:
            if config.interval == interval and count % config.frequency == 0:
                value = math.nan
                if isinstance(config.scheduler, ReduceLROnPlateau):
                    monitor = getattr(config.scheduler, "monitor", "")
                    value = float(
                        torch.as_tensor(self.trainer.callback_metrics.get(monitor, loss)).mean()
                    )
                _advance(config.scheduler, value)
                self._watched_by_schedulers += [value] * (interval == "epoch")

    @property
    def learning_rate(self) -> float | None:
        return None if self._optimiser is None else float(self._optimiser.param_groups[0]["lr"])

    def _optimiser_state(self) -> State:
        state: State = {}
        for slot, values in (
            self._optimiser.state_dict()["state"] if self._optimiser else {}
        ).items():
            numbers = {k: torch.as_tensor(v) for k, v in values.items() if v is not None}
            state |= prefixed(f"optimiser.{slot}", numbers)
        if self._watched_by_schedulers:
            state["scheduled"] = torch.tensor(self._watched_by_schedulers, dtype=torch.float64)
        return state


def _advance(scheduler: Any, watched: float) -> None:
    scheduler.step(*[watched] * isinstance(scheduler, ReduceLROnPlateau))


def _built(role: str, own: OwnNetwork, first: Any, **defaults: Any) -> Any:
    """The user's object. It gets those `defaults` that it takes, and that no one has set."""
    taken, preset = inspect.signature(own.builder).parameters, getattr(own.builder, "keywords", {})
    arguments = {k: v for k, v in defaults.items() if k in taken and k not in preset}
    try:
        return own.builder(first, **arguments | dict(own.init_args))
    except (TypeError, ValueError) as error:
        raise InputError(f"Option '{role}': cannot make {own.class_path}: {error}.") from error
