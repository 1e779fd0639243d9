"""The LightningDataModule."""

from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from pfm_lightning.config.settings import resolve
from pfm_lightning.training.cohort import Cohort


class PanelDataModule(LightningDataModule):
    """A long table or a simulation, split by subject.

    The whole cohort lives on the device and the modules index their own batches from it, which
    is several times quicker than a loader. So the loaders only keep time: an epoch is one block
    of `check_every` optimiser steps.

    Args:
        table: A DataFrame or a path. Without it, `path`, `rdataset` or `simulate` must be given.
        preset: Decides `denoise` and `detect_domains`, unless they are given.
        seed: Seed of the split.
        options: Any key of the config's `data` section, such as `subject`, `time` and `features`.
    """

    def __init__(
        self, table: Any = None, *, preset: str = "default", seed: int = 0, **options: Any
    ) -> None:
        super().__init__()
        self._table, self._settings = table, resolve(preset, seed, {"data": options})
        self._cohorts: list[Cohort] = []

    def setup(self, stage: str | None = None) -> None:
        """Read and split the table, once."""
        if not self._cohorts:
            self._cohorts = [Cohort.read(self._table, self._settings.data, self._settings.seed)]

    def train_dataloader(self) -> DataLoader[int]:
        return _one_tick()

    def val_dataloader(self) -> DataLoader[int]:
        return _one_tick()


def _one_tick() -> DataLoader[int]:
    # With a generator of its own, a loader leaves the global random state alone.
    ticks: Any = [0]
    return DataLoader(ticks, generator=torch.Generator())


def holding(cohorts: Sequence[Cohort]) -> PanelDataModule:
    """A data module of cohorts that are already read, to be trained as one stack."""
    module = PanelDataModule()
    module._cohorts = list(cohorts)
    return module
