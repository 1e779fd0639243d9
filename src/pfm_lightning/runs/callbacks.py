"""What a run adds to each stage's trainer: progress, figures and checkpoints."""

import sys
from pathlib import Path
from typing import Any, cast

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import CheckpointIO

from pfm_lightning.console import Step
from pfm_lightning.runs.board import Board
from pfm_lightning.runs.run import Run
from pfm_lightning.stages.stage import Stage, full_precision
from pfm_lightning.storage import save_checkpoint

_TITLES = {
    "flow": "Stage 1, flow            ",
    "kernel": "Stage 2, kernel          ",
    "forecast": "Stage 3, forecasts       ",
}
# Each costs a share of a step that would show, and between processes it is an exchange.
_STEPS_BETWEEN_LOOKS = 10


def _stage(module: LightningModule) -> Stage:
    return cast(Stage, module.stage)


class StageProgress(Callback):
    """A bar on standard error that counts optimiser steps."""

    def __init__(self, stage: str) -> None:
        self._bar = Step(_TITLES[stage], lasting=True)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        stage = _stage(pl_module)
        if stage.step % _STEPS_BETWEEN_LOOKS == 0 or trainer.should_stop:
            loss = trainer.callback_metrics.get(f"train/{stage.name}_loss")
            most = stage.step if trainer.should_stop else stage.options.max_steps
            self._bar.update(stage.step, most, "" if loss is None else f"loss {loss:.3f}")

    def teardown(self, *_: Any, **__: Any) -> None:
        self._bar.close()

    on_exception = teardown


class ThinnedValidation(Callback):
    """Validates after epochs 1, 2, 3, 4, 6, 8, 12, 16, ... and the last, since curves flatten."""

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        due = trainer.should_stop or "1" not in f"{trainer.current_epoch + 1:b}"[2:]
        trainer.check_val_every_n_epoch = 1 if due else sys.maxsize


class HalfwayFigures(Callback):
    """Logs the flow's figures at the first validation after half of its steps."""

    def __init__(self) -> None:
        self._logged = False

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        stage = _stage(pl_module)
        halfway = 2 * stage.step >= stage.options.max_steps and not stage.finished
        if halfway and not self._logged and stage.validated and trainer.is_global_zero:
            self._logged, panel = True, stage.fits[0].cohort.panel
            with full_precision(stage.device):
                Board(None, trainer.loggers).draw(stage.name, stage.validated, panel, stage.step)


class Checkpoints(Callback):
    """Saves every few seconds, and before the run stops for a signal or its time limit."""

    def __init__(self, run: Run, stage: str) -> None:
        self._run, self._path, self._first_step = run, run.checkpoint(stage) or Path(), 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._run.termination.take_the_signal()
        self._first_step = _stage(pl_module).step

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, index: int
    ) -> None:
        stepped = (index + 1) % trainer.accumulate_grad_batches == 0
        if not stepped or _stage(pl_module).step % _STEPS_BETWEEN_LOOKS:
            return
        # Lightning resumes exactly neither an epoch's last batch, nor a scheduler's plateau.
        plateau = any(each.reduce_on_plateau for each in trainer.lr_scheduler_configs)
        if not (trainer.is_last_batch or trainer.should_stop or plateau):
            self._save_or_stop(trainer)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _stage(pl_module).step > self._first_step:
            self._save_or_stop(trainer)

    def _save_or_stop(self, trainer: Trainer) -> None:
        self._run.save_or_stop(lambda: trainer.save_checkpoint(self._path, weights_only=False))


class RunCheckpointIO(CheckpointIO):
    """A stage's checkpoint at `path` holds no pickle. Any other is left to the `usual` plugin."""

    def __init__(self, usual: CheckpointIO, path: Path | None, saved: dict[str, Any]) -> None:
        self._usual, self._path, self._saved = usual, path, saved

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *a: Any, **k: Any) -> None:
        if Path(path) == self._path:
            save_checkpoint(Path(path), checkpoint)
        else:
            self._usual.save_checkpoint(checkpoint, path, *a, **k)

    def load_checkpoint(self, path: Any, *a: Any, **k: Any) -> dict[str, Any]:
        return (
            self._saved if Path(path) == self._path else self._usual.load_checkpoint(path, *a, **k)
        )

    def remove_checkpoint(self, path: Any) -> None:
        self._usual.remove_checkpoint(path)

    def teardown(self) -> None:
        self._usual.teardown()
