"""A block of a linear predictor: some columns, each times a curve over time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor, nn

from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.priors import Block, Prior, coefficients
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.resizable import Resizable

Target = Literal["mean", "log_spread", "log_scale", "log_noise"]


class Term(Resizable, ABC):
    """A subclass in any module of this package is part of every new model.

    Attributes:
        name: What saved models call it, for good.
        target: What it adds to: each feature's mean, or the log of a standard deviation: the
            feature's whole one, that of its serial correlation and noise, or of all noise.
        orders: The functions of the time basis that a curve has; None for a constant.
        prior: That of its `coefficients`.
    """

    name: ClassVar[str]
    target: ClassVar[Target]
    orders: ClassVar[slice | None] = None
    prior: ClassVar[Prior] = Prior()

    def __init__(self, shape: Architecture, basis_orders: int) -> None:
        super().__init__()
        orders = 1 if self.orders is None else len(range(basis_orders)[self.orders])
        entries = 1 if self.target == "log_noise" else shape.features
        self.coefficients = coefficients(self.columns(shape), orders, entries)

    @abstractmethod
    def columns(self, shape: Architecture) -> int:
        """How many columns `design` has, which may be none."""

    @abstractmethod
    def design(self, context: Context) -> Tensor:
        """[N, columns] at N visits, with a mean square of about 1."""

    def expanded(self, context: Context, basis: Tensor, orders: slice | None = None) -> Tensor:
        """[N, columns, orders] what the coefficients multiply, or those of other `orders` would."""
        design = self.design(context)[:, :, None]
        if self.orders is None:
            return design
        first = self.orders.start or 0
        return design * basis[:, None, orders or slice(first, first + self.coefficients.shape[1])]

    def keep_orders(self, count: int) -> None:
        """Drop the later functions of time, as when few distinct times leave them all zero."""
        self.coefficients = nn.Parameter(self.coefficients.detach()[:, :count].clone())

    def forward(self, context: Context, basis: Tensor) -> Tensor:
        """[N, entries] what it adds, where the time basis is `basis` [N, ·]."""
        return self.expanded(context, basis).flatten(1) @ self.coefficients.flatten(0, 1)


class Source(NamedTuple):
    """A covariate or the label, with its `columns` of `Context.inputs`."""

    name: str
    columns: tuple[int, ...]
    numeric: bool
    varies: bool = False


class Candidate(NamedTuple):
    """Columns that join a `SpareTerm` together, each defined by a row of `recipes`."""

    sources: tuple[Source, ...]
    recipes: Tensor


class SpareTerm(Term):
    """It has no columns until they are asked for, and so costs nothing where they are not.

    Attributes:
        written: How `gaussian.terms` names it, with a gap for each source.
        recipes: One a column. It starts with the place of an input for each source.
    """

    written: ClassVar[str]
    recipes: Tensor

    def __init__(self, shape: Architecture, basis_orders: int) -> None:
        super().__init__(shape, basis_orders)
        self.start_empty("recipes")

    @staticmethod
    def read(context: Context) -> Tensor:
        """[N, ...] the inputs of its columns."""
        return context.inputs

    @staticmethod
    @abstractmethod
    def candidates(sources: Sequence[Source], inputs: Tensor) -> Iterator[Candidate]:
        """All that could be added, scaled to visits with these `inputs`."""

    @staticmethod
    @abstractmethod
    def columns_of(recipes: Tensor, inputs: Tensor) -> Tensor:
        """[N, len(recipes)]."""

    def columns(self, shape: Architecture) -> int:
        return 0

    def design(self, context: Context) -> Tensor:
        return self.columns_of(self.recipes, self.read(context))

    def texts(self, sources: Sequence[Source]) -> list[str]:
        """What it has, as `written`."""
        names = {place: source.name for source in sources for place in source.columns}
        places = (row[: self.written.count("{}")] for row in self.recipes.long().tolist())
        return [*dict.fromkeys(self.written.format(*map(names.get, row)) for row in places)]

    def add(self, recipes: Tensor) -> None:
        """Further columns, whose coefficients start at zero."""
        self.recipes = torch.cat([self.recipes, recipes])
        longer = nn.functional.pad(self.coefficients.detach(), (0, 0, 0, 0, 0, len(recipes)))
        self.coefficients = nn.Parameter(longer)


class Terms(nn.Module):
    """Some terms, by name and in the order given."""

    def __init__(self, terms: list[Term]) -> None:
        super().__init__()
        for term in terms:
            self.add_module(term.name, term)
        self.all = terms

    @property
    def used(self) -> list[Term]:
        return [term for term in self.all if len(term.coefficients)]

    def blocks(self) -> list[Block]:
        return [Block(term.name, term.coefficients, term.prior) for term in self.used]

    def total(self, target: Target, context: Context, basis: Tensor) -> Tensor:
        """[N, entries or 1] the linear predictor of `target`."""
        parts = (term(context, basis) for term in self.used if term.target == target)
        return sum(parts, basis.new_zeros(len(basis), 1))


def ones(context: Context) -> Tensor:
    """[N, 1] the design of a curve that everyone shares."""
    return torch.ones_like(context.times)[:, None]
