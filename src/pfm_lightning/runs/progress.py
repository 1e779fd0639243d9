"""The callbacks that a run adds to each stage: a progress bar and checkpoints."""

from pathlib import Path
from typing import Any, cast

from lightning.pytorch import Callback, LightningModule, Trainer
from rich.progress import Progress

from pfm_lightning.console import progress_bar
from pfm_lightning.model.storage import save_checkpoint
from pfm_lightning.training.stage import Stage


class StageProgress(Callback):
    """A bar on standard error that counts optimiser steps."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.bar: Progress | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.is_global_zero:
            self.bar = progress_bar()
            self.task = self.bar.add_task(self.title, total=None, note="preparing")
            self.bar.start()

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        stage = cast(Stage, pl_module)
        if self.bar is not None:
            # A stage that stops early is complete, not stuck.
            total = stage._step if trainer.should_stop else stage._options.max_steps
            note = f"loss {stage._loss:.3f}" if stage._loss == stage._loss else "not needed"
            self.bar.update(self.task, completed=stage._step, total=total, note=note)

    def teardown(self, *_: Any, **__: Any) -> None:
        if self.bar is not None:
            self.bar.stop()

    on_exception = teardown


class Checkpoints(Callback):
    """Saves after every block, so whatever ends the process loses one block at most."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            save_checkpoint(self.path, cast(Stage, pl_module)._snapshot())

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self.on_fit_start(trainer, pl_module)
