"""The callbacks that a run adds to each stage: a progress bar and checkpoints."""

import math
from pathlib import Path
from typing import Any, cast

from lightning.pytorch import Callback, LightningModule, Trainer
from rich.progress import Progress, TaskID

from pfm_lightning.console import progress_bar
from pfm_lightning.model.storage import save_checkpoint
from pfm_lightning.training.stage import Stage

_TITLES = {
    "gaussian": "Stage 1, Gaussian process",
    "flow": "Stage 1, flow            ",
    "kernel": "Stage 2, kernel          ",
}


class StageProgress(Callback):
    """Bars on standard error that count optimiser steps, one for each part of a stage."""

    def __init__(self) -> None:
        self.bar: Progress | None = None
        self.tasks: dict[str, TaskID] = {}

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            self.bar = progress_bar()
            self._show(cast(Stage, pl_module), "preparing")
            self.bar.start()

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        stage = cast(Stage, pl_module)
        if math.isfinite(stage.loss) or stage.finished:
            self._show(
                stage, f"loss {stage.loss:.3f}" if math.isfinite(stage.loss) else "not needed"
            )

    def _show(self, stage: Stage, note: str) -> None:
        if self.bar is not None:
            part, done, most = stage.progress
            if part not in self.tasks:
                self.tasks[part] = self.bar.add_task(_TITLES[part], note=note)
            self.bar.update(self.tasks[part], completed=done, total=most, note=note)

    def teardown(self, *_: Any, **__: Any) -> None:
        if self.bar is not None:
            self.bar.stop()

    on_exception = teardown


class Checkpoints(Callback):
    """Saves after every block or Gaussian round, so whatever ends the process loses one at most."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            save_checkpoint(self.path, cast(Stage, pl_module).snapshot())

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        stage = cast(Stage, pl_module)
        if stage.block_ended or not stage.step or trainer.received_sigterm:
            self.on_fit_start(trainer, pl_module)
