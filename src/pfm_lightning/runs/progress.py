"""The callbacks that a run adds to each stage: a progress bar and checkpoints."""

import math
import time
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from pfm_lightning.console import Step
from pfm_lightning.runs.termination import EXIT_CODE, Termination
from pfm_lightning.storage import save_checkpoint
from pfm_lightning.training.stage import Stage

_TITLES = {
    "gaussian": "Stage 1, Gaussian process",
    "flow": "Stage 1, flow            ",
    "kernel": "Stage 2, kernel          ",
    "forecast": "Stage 3, forecasts       ",
}


class StageProgress(Callback):
    """Bars on standard error that count optimiser steps, one for each part of a stage."""

    def __init__(self) -> None:
        self.steps: dict[str, Step] = {}

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._show(cast(Stage, pl_module), "preparing")

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        stage = cast(Stage, pl_module)
        if math.isfinite(stage.loss) or stage.finished:
            self._show(
                stage, f"loss {stage.loss:.3f}" if math.isfinite(stage.loss) else "not needed"
            )

    def _show(self, stage: Stage, note: str) -> None:
        part, done, most = stage.progress
        self.steps.setdefault(part, Step(_TITLES[part], lasting=True)).update(done, most, note)

    def teardown(self, *_: Any, **__: Any) -> None:
        for step in self.steps.values():
            step.close()

    on_exception = teardown


class Checkpoints(Callback):
    """Saves after a block or a Gaussian round, unless it has done so within the last `seconds`."""

    seconds = 3.0

    def __init__(self, path: Path | None, termination: Termination) -> None:
        self.path, self.termination, self._saved = path, termination, 0.0

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.path and trainer.is_global_zero:
            save_checkpoint(self.path, cast(Stage, pl_module).snapshot())
            self._saved = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        stage = cast(Stage, pl_module)
        # All processes must stop at the same batch, whichever of them had the signal.
        stop = stage.group.total(torch.tensor(int(self.termination.is_due), device=stage.device))
        if stop:
            self.termination.request()
        due = (
            stage.block_ended or not stage.step
        ) and time.monotonic() >= self._saved + self.seconds
        if due or stop or trainer.should_stop:
            self.on_fit_start(trainer, pl_module)
        if stop:
            raise SystemExit(EXIT_CODE)
