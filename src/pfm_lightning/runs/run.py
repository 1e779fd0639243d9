"""One fit's processes, and what they show and save."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from pfm_lightning.config.settings import Settings
from pfm_lightning.fitting.cohort_fit import CohortFit
from pfm_lightning.fitting.process import mean_log_likelihood
from pfm_lightning.fitting.ranks import ProcessGroup
from pfm_lightning.runs.board import Board
from pfm_lightning.runs.environment import accelerator_for
from pfm_lightning.runs.run_folder import RunFolder
from pfm_lightning.runs.termination import EXIT_CODE, Termination, time_limit
from pfm_lightning.storage import load_checkpoint

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

_PARTS = "process", "flow", "kernel", "forecast"
# With only these, a fit on one CPU needs no trainer until it has a network to train.
_WITHOUT_A_TRAINER = {
    *("accelerator", "devices", "logger", "max_time", "enable_progress_bar", "log_every_n_steps"),
    *("precision", "gradient_clip_val", "accumulate_grad_batches"),
}


class Run:
    """Lightning is slow to import, so it is asked only for what one plain process cannot do.

    Attributes:
        saved: The checkpoints to go on from, by part of the fit.
        trainer: The one that has started the processes, if any was needed. It trains nothing.
    """

    seconds_between_saves = 3.0

    def __init__(self, settings: Settings, folder: RunFolder | None, cells: int) -> None:
        self.settings, self.folder, self.cells = settings, folder, cells
        self.out = folder.path if folder else None
        self.termination = Termination(time_limit(settings.trainer, bool(folder)))
        self.group, self.device = ProcessGroup(), torch.device("cpu")
        self.saved: dict[str, dict[str, Any]] = {}
        self.board, self.shows_progress = Board(None, []), False
        self.trainer: Trainer | None = None
        self._saved_at = time.monotonic()

    @property
    def is_leader(self) -> bool:
        return self.group.rank == 0

    @property
    def logs(self) -> bool:
        """Whether the leader has a logger. All processes know it."""
        logger = self.settings.trainer.get("logger", True)
        return bool(self.out if logger is True else logger)

    def _needs_a_trainer(self) -> bool:
        options = self.settings.trainer
        alone = options.get("devices", 1) == 1 and "WORLD_SIZE" not in os.environ
        plain = options.keys() <= _WITHOUT_A_TRAINER and options.get("logger") in (
            None,
            True,
            False,
        )
        return not (alone and plain and accelerator_for(options, self.cells) == "cpu")

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Take the signals and the folder, read the checkpoints, and start further processes."""
        with ExitStack() as held:
            if self._needs_a_trainer():
                from pfm_lightning.runs.trainers import make_trainer, quietly

                held.enter_context(quietly())
                self.trainer = make_trainer(self.settings.trainer, None, [], self.cells)
                self.group = ProcessGroup(self.trainer.global_rank, self.trainer.world_size)
            trainer, folder = self.trainer, self.folder
            held.enter_context(self.termination.watching([trainer.strategy] if trainer else []))
            if folder:
                held.enter_context(folder.opened(writer=self.is_leader))
                # Read before the processes meet, and so before the leader can write a newer one.
                paths = {part: self.checkpoint(part) for part in _PARTS}
                self.saved = {
                    k: load_checkpoint(v) for k, v in paths.items() if v and folder.has(v)
                }
            if trainer:
                if trainer.strategy.launcher is not None:
                    trainer.strategy.launcher.launch(lambda: None)
                trainer.strategy.setup_environment()
                self.device = trainer.strategy.root_device
            if self.is_leader and self.logs:
                self.board = Board(self.out, trainer.loggers if trainer else [])
                held.callback(self.board.close)
            yield

    def log_start(self, fit: CohortFit) -> None:
        """The validation figures before any network, as step 0. All processes must call it."""
        if not self.logs:
            return
        # Imported here, so that a fit without a logger does not wait for torchmetrics.
        from pfm_lightning.fitting.validation import accuracy, density_error, wasserstein

        fitted, subjects = fit.export(fit.validation or fit.final), fit.cohort.validation_subjects
        with torch.no_grad():
            for measure in (density_error, wasserstein, accuracy):
                self.board.log(measure(self.group, fitted, fit.cohort), 0)
            if len(subjects):
                score = mean_log_likelihood(fitted, fit, subjects, self.group)
                self.board.log({"val/log_likelihood": score}, 0)

    def checkpoint(self, part: str) -> Path | None:
        return self.out / "checkpoints" / f"{part}.checkpoint" if self.out else None

    def is_time_to(self) -> tuple[bool, bool]:
        """Whether to save, and whether to stop. All processes must ask, and get one answer."""
        stop, now = self.termination.is_due, time.monotonic()
        save = self.out is not None and now >= self._saved_at + self.seconds_between_saves
        if self.group.size > 1:
            votes = self.group.total(torch.tensor([save, stop], device=self.device).int())
            save, stop = map(bool, votes.tolist())
        if stop:
            self.termination.request()
        if save:
            self._saved_at = now
        return self.out is not None and (save or stop), stop

    def stop(self) -> None:
        raise SystemExit(EXIT_CODE)

    def wait_for_all(self) -> None:
        if self.trainer is not None:
            self.trainer.strategy.barrier()
