"""The LightningDataModule."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from pfm_lightning.config.settings import resolve
from pfm_lightning.fitting.batches import (
    STEPS_A_DRAW,
    Batch,
    RecordBatch,
    Request,
    Stream,
    VisitRequest,
)
from pfm_lightning.fitting.cohort import Cohort
from pfm_lightning.fitting.samplers import Subjects, uniform_visits


class PanelDataModule(LightningDataModule):
    """A long table or a simulation, split by subject, and the samplers that training draws from.

    The module in training says which kind of batch it needs next, and for which subjects. The
    three `sample_` methods choose among those; override them to train on something else.

    Args:
        table: A DataFrame or a path. Without it, `path`, `rdataset` or `simulate` must be given.
        preset: Decides `denoise`, `detect_domains` and `detect_errors`, unless they are given.
        seed: Seed of the split.
        options: Any key of the config's `data` section, such as `subject`, `time` and `features`.
    """

    def __init__(
        self, table: Any = None, *, preset: str = "default", seed: int = 0, **options: Any
    ) -> None:
        super().__init__()
        self._table, self._settings = table, resolve(preset, seed, {"data": options})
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
            self.cohorts = [Cohort.read(self._table, self._settings.data, self._settings.seed)]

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
        return torch.arange(len(subjects))

    def train_dataloader(self) -> DataLoader[Batch]:
        """An epoch's batches for the module in training; on its own, one batch of visits."""
        self.setup()
        module = self.trainer.lightning_module if self.trainer else None
        requests = getattr(module, "requests", self._some_visits)
        return _loader(lambda: (request.draw(self) for request in requests()))

    def val_dataloader(self) -> DataLoader[Batch]:
        """One batch, with the validation subjects of each cohort."""
        self.setup()
        held_out = (torch.from_numpy(cohort.validation_subjects) for cohort in self.cohorts)
        batches: Any = [RecordBatch(tuple(held_out))]
        return DataLoader(batches, None, collate_fn=_as_it_is, generator=torch.Generator())

    def _some_visits(self) -> Iterator[Request]:
        cohort, size = self.cohorts[0], self._settings.flow.batch_size
        subjects = Subjects(cohort.panel, np.flatnonzero(cohort.folds != 0))
        streams, features = [Stream(subjects, (self._settings.seed,))], cohort.panel.values.shape[1]
        yield VisitRequest(streams, range(STEPS_A_DRAW), STEPS_A_DRAW, size, features, [1])


class _Epochs(IterableDataset[Batch]):
    """It holds no position of its own, so a resumed run can neither skip nor repeat a batch."""

    def __init__(self, batches: Callable[[], Iterable[Batch]]) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[Batch]:
        return iter(self.batches())


def _as_it_is(batch: Any) -> Any:
    return batch


def _loader(batches: Callable[[], Iterable[Batch]]) -> DataLoader[Batch]:
    # With a generator of its own, a loader leaves the global random state alone.
    return DataLoader(_Epochs(batches), None, collate_fn=_as_it_is, generator=torch.Generator())
