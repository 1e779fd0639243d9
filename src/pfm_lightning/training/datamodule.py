"""The LightningDataModule."""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from pfm_lightning.config.settings import resolve
from pfm_lightning.errors import InputError
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.networks.batches import Draw, Pairs, Records, side_by_side
from pfm_lightning.fit.networks.draws import Feed
from pfm_lightning.fit.samplers import Stream, Subjects, all_records, uniform_visits
from pfm_lightning.fit.standardised import standardised_visits
from pfm_lightning.ingest.suspects import refuse_far_repeats
from pfm_lightning.stages.stage import Stage, group_of


@dataclass
class Loader:
    """Each pass yields the `length` batches of a new `epoch()`."""

    length: int
    epoch: Callable[[], Iterable[Any]]

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        return itertools.islice(self.epoch(), self.length)


class PanelDataModule(LightningDataModule):
    """A long table or a simulation, split by subject, and the samplers that training draws from.

    Its batches serve any module. The three `sample_` methods choose what is in them; override those
    to train on something else.

    Args:
        table: A DataFrame or a path. Without it, `path`, `rdataset` or `simulate` must be given.
        preset: Decides `denoise`, `detect_domains` and `detect_errors`, unless they are given.
        seed: Seed of the split and the batches. By default that of `seed_everything`, or 0.
        batch_size: Over all devices together. By default the stage's, or else the preset's flow's.
        options: Any key of the config's `data` section, such as `subject`, `time` and `features`.
    """

    def __init__(
        self,
        table: Any = None,
        *,
        preset: str = "default",
        seed: int | None = None,
        batch_size: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        given = {"data": options, "flow.batch_size": batch_size}
        self._table, self._settings = table, resolve(preset, seed, given)
        self.batch_size = batch_size
        self.cohorts: list[Cohort] = []

    @classmethod
    def holding(cls, cohorts: Sequence[Cohort]) -> Self:
        """A data module of cohorts that are already read, to be trained as one stack."""
        module = cls()
        module.cohorts = list(cohorts)
        return module

    def setup(self, stage: str | None = None) -> None:
        """Read and split the table, once."""
        if not self.cohorts:
            cohort = Cohort.read(self._table, self._settings.data, self._settings.seed)
            refuse_far_repeats(cohort.schema, cohort.everyone)
            self.cohorts = [cohort]

    def sample_visits(
        self, subjects: Subjects, size: int, generator: torch.Generator
    ) -> Sequence[Tensor]:
        """For the flow: `size` subjects, and a visit of each."""
        return uniform_visits(subjects, size, 1, generator)

    def sample_pairs(
        self, subjects: Subjects, size: int, generator: torch.Generator
    ) -> Sequence[Tensor]:
        """For the moment loss: `size` subjects, and two visits of each, which may be the same."""
        return uniform_visits(subjects, size, 2, generator)

    def sample_records(self, subjects: Subjects, generator: torch.Generator) -> Tensor:
        """For a likelihood: the subjects whose records it adds up, with any repeats."""
        return all_records(subjects, generator)

    def train_dataloader(self) -> Loader:
        """`Visits` of the training subjects; for a stage in training, what its networks take."""
        trainer = self.trainer if self.trainer and not self.trainer.state.stopped else None
        stage = getattr(trainer.lightning_module, "stage", None) if trainer else None
        if not (trainer and isinstance(stage, Stage)):
            return self._of_training_subjects(pairs=False)
        stage.prepare(trainer)
        if not stage.trains:
            return Loader(1, lambda: [Records(torch.zeros(0))])
        accumulated = trainer.accumulate_grad_batches
        feed = stage.feed(self, group_of(trainer), accumulated)

        def epoch() -> Iterator[Any]:
            # It holds no position of its own, so a resumed run neither skips nor repeats a batch.
            while True:
                yield from feed.batches(stage.step)

        return Loader(min(stage.options.check_every, stage.options.max_steps) * accumulated, epoch)

    def pair_dataloader(self) -> Loader:
        """`Pairs` of visits within the training subjects."""
        return self._of_training_subjects(pairs=True)

    def val_dataloader(self) -> Loader:
        """The validation subjects, as one batch of `Records`."""
        self.setup()
        return Loader(1, lambda: [Records(torch.from_numpy(self.cohorts[0].validation_subjects))])

    def test_dataloader(self) -> Loader:
        """All validation subjects, also where they are too many to score during training."""
        self.setup()
        if not len(subjects := np.flatnonzero(self.cohorts[0].folds == 0)):
            raise InputError("No subject is held out to test on. Set validation_fraction above 0.")
        return Loader(1, lambda: [Records(torch.from_numpy(subjects))])

    def predict_dataloader(self) -> Loader:
        """All subjects, in order of their ids."""
        self.setup()
        return Loader(1, lambda: [Records(torch.arange(len(self.cohorts[0].panel)))])

    def _of_training_subjects(self, pairs: bool) -> Loader:
        """An epoch has about as many rows as they have visits."""
        self.setup()
        cohort, seed = self.cohorts[0], self._settings.seed
        panel, table = standardised_visits(cohort, seed)
        subjects = Subjects(panel, np.flatnonzero((cohort.folds != 0) & (panel.counts > 0)))
        size = self.batch_size or self._settings.flow.batch_size
        trainer = self.trainer if self.trainer and not self.trainer.state.stopped else None

        def assemble(draws: list[Draw], step: int) -> Iterable[Any]:
            first, *second = (
                (batch._replace(runs=0) for batch in side_by_side([table], draws, which))
                for which in range(1 + pairs)
            )
            return map(Pairs, first, *second) if pairs else first

        sample = self.sample_pairs if pairs else self.sample_visits
        shape = 1 + pairs, panel.values.shape[1], size, sys.maxsize
        feed = Feed([Stream(subjects, (seed, pairs))], sample, *shape, assemble, group_of(trainer))
        length, passes = -(-int(subjects.counts.sum()) // size), itertools.count()

        def epoch() -> Iterator[Any]:
            first = length * (trainer.current_epoch if trainer else next(passes))
            return (feed.batches(step)[0] for step in range(first, first + length))

        return Loader(length, epoch)
