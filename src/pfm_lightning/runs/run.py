"""One fit's processes, and what they show and save."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from pfm_lightning.config.settings import Settings
from pfm_lightning.fit.cohort_fit import CohortFit
from pfm_lightning.fit.process import mean_log_likelihood
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.parallel import flushes_denormals
from pfm_lightning.runs.board import Board
from pfm_lightning.runs.run_folder import RunFolder
from pfm_lightning.runs.termination import EXIT_CODE, Termination, time_limit
from pfm_lightning.storage.unfinished import run_checkpoints

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

_SMALL_CELLS = 100_000
# With only these, a fit on one CPU needs no trainer until it has a network to train.
_WITHOUT_A_TRAINER = {
    *("accelerator", "devices", "logger", "max_time", "enable_progress_bar", "log_every_n_steps"),
    *("precision", "gradient_clip_val", "accumulate_grad_batches"),
}


def accelerator_for(trainer: Mapping[str, Any], cells: int) -> Any:
    """A small fit is quicker on a CPU. `auto` never takes Apple's MPS, which has no float64."""
    if (given := trainer.get("accelerator", "auto")) != "auto":
        return given
    worth_it = cells >= _SMALL_CELLS or str(trainer.get("devices", 1)) != "1"
    return "cuda" if worth_it and torch.cuda.is_available() else "cpu"


@contextmanager
def _tuned(cells: int) -> Iterator[None]:
    """Tune torch for a table of `cells`; afterwards all is as it was."""
    threads, flushed = torch.get_num_threads(), flushes_denormals()
    try:
        # On small matrices, threads spend longer waiting for each other than computing.
        torch.set_num_threads(1 if cells < _SMALL_CELLS else threads)
        # Adam's moments for idle units decay into denormal numbers, which are very slow.
        torch.set_flush_denormal(True)
        yield
    finally:
        torch.set_flush_denormal(flushed)
        torch.set_num_threads(threads)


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
        # Read before the processes meet, and so before the leader can write newer ones.
        self.saved = run_checkpoints(folder.checkpoints(), settings) if folder else {}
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
        options, logger = self.settings.trainer, self.settings.trainer.get("logger")
        alone = options.get("devices", 1) == 1 and "WORLD_SIZE" not in os.environ
        plain = options.keys() <= _WITHOUT_A_TRAINER and isinstance(logger, bool | None)
        return not (alone and plain and accelerator_for(options, self.cells) == "cpu")

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Take the signals and the folder, and start further processes."""
        with _tuned(self.cells), ExitStack() as held:
            if self._needs_a_trainer():
                from pfm_lightning.runs.trainers import make_trainer, quietly

                held.enter_context(quietly())
                self.trainer = make_trainer(self.settings.trainer, None, [], self.cells)
                self.group = ProcessGroup(self.trainer.global_rank, self.trainer.world_size)
            trainer, folder = self.trainer, self.folder
            held.enter_context(self.termination.watching([trainer.strategy] if trainer else []))
            if folder:
                held.enter_context(folder.opened(writer=self.is_leader))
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
        from pfm_lightning.fit.validation import accuracy, density_error, wasserstein

        fitted, subjects = fit.export(fit.validation or fit.final), fit.cohort.validation_subjects
        with torch.no_grad():
            for measure in (density_error, wasserstein, accuracy):
                self.board.log(measure(self.group, fitted, fit.cohort), 0)
            if len(subjects):
                score = mean_log_likelihood(fitted, fit, subjects, self.group)
                self.board.log({"val/log_likelihood": score}, 0)

    def checkpoint(self, part: str) -> Path | None:
        return self.out / "checkpoints" / f"{part}.checkpoint" if self.out else None

    def save_or_stop(self, save: Callable[[], None]) -> None:
        """`save` every few seconds, and before a signal or the time limit stops the run.

        All processes must call it, and do the same.
        """
        stop, now = self.termination.is_due, time.monotonic()
        due = now >= self._saved_at + self.seconds_between_saves
        if self.group.size > 1:
            votes = self.group.total(torch.tensor([due, stop], device=self.device).int())
            due, stop = map(bool, votes.tolist())
        if stop:
            self.termination.request()
        if self.out and (due or stop):
            self._saved_at = now
            save()
        if stop:
            raise SystemExit(EXIT_CODE)
