"""Where the tasks get a law's random numbers."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.model.laws.interface import Purpose, Visits
from pfm_lightning.tasks.batches import Batch
from pfm_lightning.tasks.fitted import Fitted

# The places in each interval, or the fillings of each empty cell, that a density tries.
VERSIONS = 64


def stratified(visits: int, features: int) -> Floats:
    """[1, J, S, p] a Latin hypercube whose first visits do not depend on J."""
    ranks = np.random.default_rng(0).random((1, visits, VERSIONS, features)).argsort(axis=2)
    return (ranks + 0.5) / VERSIONS


def subject_generator(subject: object, key: tuple[int, ...]) -> np.random.Generator:
    """The stream of one subject's id."""
    digest = hashlib.blake2b(f"{[int(part) for part in key]}{subject}".encode(), digest_size=16)
    return np.random.default_rng(int.from_bytes(digest.digest()))


@dataclass(frozen=True)
class SubjectRandomness:
    """Numbers that never depend on who else is in the table. A subject's are seeded by `key`, its
    id and, `by_covariates`, those too."""

    fitted: Fitted
    batch: Batch
    key: tuple[int, ...]
    by_covariates: bool = False

    def normal(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        numbers = self._by_visit("standard_normal", purpose, shocks, draws)
        return torch.from_numpy(numbers).to(self.fitted.model.device)

    def for_subject(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        numbers = np.empty((len(self.batch.subjects), shocks, draws))
        for row, name in zip(numbers, self._names, strict=True):
            subject_generator(name, (*self.key, purpose)).standard_normal(out=row)
        return torch.from_numpy(numbers).to(self.fitted.model.device)

    def uniform(self, purpose: Purpose, draws: int, features: int) -> Floats:
        """[n, J, draws, features] numbers between 0 and 1."""
        return self._by_visit("random", purpose, draws, features)

    def _by_visit(self, kind: str, purpose: Purpose, *shape: int) -> Floats:
        batch, numbers = self.batch, np.full((*self.batch.visits.shape, *shape), 0.5)
        for row, count, name in zip(numbers, batch.present.sum(1), self._names, strict=True):
            getattr(subject_generator(name, (*self.key, purpose)), kind)(out=row[:count])
        return numbers

    @cached_property
    def _names(self) -> list[str]:
        panel, subjects = self.batch.panel, self.batch.subjects
        rows = (panel.covariates[subjects].round(6) + 0.0).tolist()
        pairs = zip(panel.ids[subjects], rows, strict=True)
        return [f"{name}{row if self.by_covariates else ''}" for name, row in pairs]


class MirroredRandomness(SubjectRandomness):
    """For averages: each number comes with its mirror image, and a whole batch shares a stream."""

    def _pairs(self, purpose: Purpose, *shape: int) -> Tensor:
        generator = np.random.default_rng([*self.key, purpose, self.batch.subjects[0]])
        half = generator.standard_normal((len(self.batch.subjects), *shape[:-1], shape[-1] // 2))
        return self.fitted.tensor(np.concatenate([half, -half], axis=-1))

    def normal(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        return self._pairs(purpose, self.batch.visits.shape[1], shocks, draws)

    def for_subject(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        return self._pairs(purpose, shocks, draws)


@dataclass(frozen=True)
class SharedRandomness:
    """The same numbers for every subject, seeded by `key`."""

    visits: Visits
    key: tuple[int, ...]

    def normal(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        generator = np.random.default_rng([*self.key, purpose])
        return self.visits.tensor(
            generator.standard_normal((1, self.visits.shape[1], shocks, draws))
        )

    def for_subject(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        return self.normal(purpose, shocks, draws)[:, 0]


@dataclass(frozen=True)
class EvenRandomness:
    """Sobol points for `rows` subjects, the same at every time: few draws give smooth curves."""

    visits: Visits
    rows: int

    def normal(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        sobol = torch.quasirandom.SobolEngine(shocks, scramble=True, seed=purpose)
        uniform = sobol.draw(self.rows * draws, dtype=torch.float64).clamp(1e-6, 1 - 1e-6)
        if purpose != Purpose.PATH:
            # Two Sobol sequences are independent only once one of them is shuffled.
            uniform = uniform[np.random.default_rng(purpose).permutation(len(uniform))]
        normals = torch.special.ndtri(uniform).view(self.rows, 1, draws, shocks).mT
        times = self.visits.shape[0] // self.rows
        return normals.repeat(times, 1, 1, 1).to(self.visits.context.times.device)

    def for_subject(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        return self.normal(purpose, shocks, draws)[:, 0]
