"""A fitted model is one stochastic process, which can score, draw, and draw given a record.

Values are on the law's own scale; `model.observation` leads there from the user's. Shapes: n
subjects, J visits, p features, S parallel versions or draws.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, Protocol, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Ints, Mask
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.layout import Layout
from pfm_lightning.model.process.solver import Solver, solver_of
from pfm_lightning.model.process.state_space import StateSpace

Found = TypeVar("Found")


class Purpose(IntEnum):
    """Each use of randomness has a stream of its own, so skipping one moves no other."""

    PATH = 0
    CELL = 1
    FILL = 2
    CLASS = 3
    SCORES = 4
    GROUP = 5
    PARAMETERS = 6
    EVENT = 7
    FORECAST = 8


class Randomness(Protocol):
    """Where a law gets its random numbers."""

    def normal(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        """[n or 1, J, shocks, draws] standard normals."""

    def for_subject(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        """[n or 1, shocks, draws] standard normals that belong to no visit."""


@dataclass(frozen=True)
class _Remembering:
    """What is found of it is kept, so it must not outlive a change of the model."""

    _memory: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def once(self, key: Hashable, compute: Callable[[], Found]) -> Found:
        if key not in self._memory:
            self._memory[key] = compute()
        return cast(Found, self._memory[key])


@dataclass(frozen=True)
class Visits(_Remembering):
    """When n subjects of class `label` are seen. `context` has their n·J visits, in order."""

    context: Context
    label: int
    shape: tuple[int, int]

    def tensor(self, array: np.ndarray) -> Tensor:
        """`array` on the visits' device."""
        return torch.tensor(array, device=self.context.times.device)

    def positions(self, where: np.ndarray) -> Tensor:
        """The places in `context` of the visits where `where` [n, J] holds."""
        return self.tensor(np.flatnonzero(where))

    def at(self, values: Tensor, where: np.ndarray) -> Tensor:
        """[M, ...] of `values` [n, J, ...] where `where` [n, J] holds."""
        return values.flatten(0, 1).index_select(0, self.positions(where))

    def by_subject(self, space: StateSpace) -> StateSpace:
        """A process at the n·J visits as one at [n, J]."""
        return StateSpace(*(part.unflatten(0, self.shape) for part in space))


@dataclass(frozen=True)
class Records(_Remembering):
    """Visits with `values` [n, J, S, p] in the cells that are `seen` [n, J, p].

    A cell that is only known to lie in an interval either differs between the S versions of its
    record, or has `site_var` [n, J, p]: further variance that is no part of the law. The masks stay
    on the host, so that choosing a branch never waits for a device. Under a mixture, each draw
    may have a `tilt` [n, k, draws]: a weight of exp(tilt·z) on the scores z.
    """

    visits: Visits
    values: Tensor
    seen: np.ndarray
    site_var: Tensor | None = None
    tilt: Tensor | None = None

    @cached_property
    def measured(self) -> np.ndarray:
        """[n, J] the visits with a seen cell."""
        return np.asarray(self.seen.any(-1))

    @cached_property
    def gaps(self) -> np.ndarray:
        """[n] the subjects with an empty cell inside a measured visit."""
        return np.asarray((self.measured & ~self.seen.all(-1)).any(-1))

    @cached_property
    def layout(self) -> Layout:
        """Slots for at least the seen cells. The whole grid spares copying nearly full ones."""
        layout = Layout(self.seen, self.values.device)
        return Layout(np.ones_like(self.seen), layout.device) if layout.gridded else layout

    def solver(self, space: StateSpace) -> Solver:
        """For the seen cells, with their `site_var`, under the process `space` at these visits."""
        # The space is kept too, so that its id is not given to another.
        return self.once(id(space), lambda: (solver_of(space, self.seen, self.site_var), space))[0]

    def noisy_values(self, draws: int, random: Randomness) -> Tensor:
        """The values with noise of variance `site_var`, as conditioning a prior draw needs them."""
        if self.site_var is None:
            return self.values
        normals = random.normal(Purpose.CELL, self.site_var.shape[-1], draws)
        return self.values + (self.site_var.sqrt()[..., None] * normals).mT

    def filled(self, values: Tensor) -> "Records":
        """These records with `values` in every cell of their measured visits."""
        return Records(self.visits, values, self.measured[..., None].repeat(self.seen.shape[2], 2))


class Law(ABC):
    """The distribution of a subject's values at any times, given its class and covariates.

    Attributes:
        has_flow: Whether a flow is part of it.
        independent: Whether its features are.
        cost: Roughly what a visit costs, in visits of a Gaussian process with few features.
        caveats: What a reader of the report should know about it.
    """

    has_flow = independent = False
    cost = 1.0
    caveats: tuple[str, ...] = ()

    @abstractmethod
    def score(self, records: Records, fillings: int) -> Tensor:
        """[n, S] log-density of the seen cells.

        A law that cannot integrate empty cells out exactly tries as many fixed `fillings` of them.
        Then S is their number, and the density is the mean over S.
        """

    @abstractmethod
    def draw(self, visits: Visits, draws: int, noise: bool, random: Randomness) -> Tensor:
        """[n, J, draws, p] values of new subjects, or without `noise` the curves beneath them."""

    @abstractmethod
    def draw_given(
        self, records: Records, wanted: np.ndarray, draws: int, noise: bool, random: Randomness
    ) -> Tensor:
        """[M, draws, p] values at the M visits where `wanted` [n, J] holds, given the records."""

    @abstractmethod
    def before_flow(self, visits: Visits) -> tuple[Tensor, StateSpace]:
        """The mean [n, J, 1, p] and the covariance of the Gaussian process that the flow bends."""

    @property
    def at_one_time(self) -> "Law":
        """The law that gives the density of a single visit."""
        return self

    @property
    def between_classes(self) -> "Law":
        """The law by which classes are compared."""
        return self

    def are_few(self, visits: Ints) -> Mask:
        """Where so many wanted `visits` of a subject are drawn without the rest of its path."""
        return np.zeros(visits.shape, dtype=bool)

    def draw_roughly(self, visits: Visits, draws: int, random: Randomness) -> Tensor:
        """`draw` with noise, at whatever lower accuracy is much quicker."""
        return self.draw(visits, draws, True, random)

    def estimate_score(self, records: Records, probes: Tensor) -> Tensor:
        """[n, k] estimates of `score` for single whole visits, from `probes` [n, k, p] of ±1.

        They vary only where the exact score would need the trace of a flow's Jacobian.
        """
        return self.score(records, 1).expand(-1, probes.shape[1])
