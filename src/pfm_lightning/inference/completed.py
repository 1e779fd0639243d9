"""Records completed by the model, as residuals in the user's units, and how those would move."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.data.panel import Panel
from pfm_lightning.inference.expectations import Expected, expected_cells, through_warp
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Purpose, Randomness
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.solver import unexplained
from pfm_lightning.parallel import each_of
from pfm_lightning.tasks.batches import Batch, batches, by_class
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.imputation import Changes, parameter_moves, variance_moves
from pfm_lightning.tasks.survival import outcome_moves

_MOST_DRAWS, _FEWEST_DRAWS, _DRAWN_CELLS = 128, 16, 2_000_000
# Where a mean hardly follows the latent one, as that of a rare yes, it counts as following this
# share of the usual slope.
_LEAST_SLOPE = 0.2

Result = TypeVar("Result")


@dataclass(frozen=True)
class _Mirrored:
    """Fixed normals of each subject's own, each with its mirror image."""

    fitted: Fitted
    batch: Batch

    def _pairs(self, purpose: Purpose, *shape: int) -> Tensor:
        generator = np.random.default_rng([purpose, self.batch.subjects[0]])
        half = generator.standard_normal((len(self.batch.subjects), *shape[:-1], shape[-1] // 2))
        return self.fitted.tensor(np.concatenate([half, -half], axis=-1))

    def normal(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        return self._pairs(purpose, self.batch.visits.shape[1], shocks, draws)

    def for_subject(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        return self._pairs(purpose, shocks, draws)


@dataclass(frozen=True)
class Completed:
    """`panel` has N visits, those that were missed included, and no clusters."""

    fitted: Fitted
    panel: Panel

    @cached_property
    def context(self) -> Context:
        return self.fitted.context_of(self.panel)

    @cached_property
    def expected(self) -> Expected:
        return expected_cells(self.fitted, self.context)

    @cached_property
    def unknown(self) -> Mask:
        """[N, p] the cells that are empty, or beyond a limit."""
        return np.isnan(self.panel.exact)

    @cached_property
    def _filled(self) -> tuple[Floats, Floats, Floats]:
        """[N, p] each cell, or its expectation given the record; and the slope and bend of that."""
        values, latent = self.panel.exact, np.zeros((2, *self.unknown.shape))
        draws = int(np.clip(_DRAWN_CELLS // values.size, _FEWEST_DRAWS, _MOST_DRAWS)) // 2 * 2
        for rows, drawn in self.each(partial(self._draw, draws=draws), draws, only_unknown=True):
            cells = self.fitted.observation.decode(drawn).mean(1)
            values[rows] = np.where(self.unknown[rows], cells, values[rows])
            latent[:, rows] = torch.stack([drawn.mean(1), drawn.std(1)]).cpu().numpy()
        slopes = np.zeros((2, *values.shape))
        if len(rows := np.flatnonzero(self.unknown.any(1))):
            spreads = np.where(self.unknown[rows], latent[1, rows], 1)
            slopes[:, rows] = through_warp(self.fitted, latent[0, rows], spreads)[1:3]
        return values, slopes[0] * self.unknown, slopes[1] * self.unknown

    def _wanted(self, batch: Batch) -> Mask:
        return batch.present & self.unknown[batch.visits].any(-1)

    def _draw(self, batch: Batch, label: int, draws: int) -> tuple[np.ndarray, Tensor]:
        wanted, error = self._wanted(batch), self.fitted.subject_model.parameter_error
        unshrunk = Changes(error.shift[..., None], 0 * error.loading_root[..., :1])
        random = _Mirrored(self.fitted, batch)
        return batch.visits[wanted], self.drawn(batch, label, wanted, draws, random, unshrunk)

    def drawn(
        self, batch: Batch, label: int, wanted: Mask, draws: int, random: Randomness, by: Changes
    ) -> Tensor:
        """[M, draws, p] latent values at the `wanted` visits, with the parameters changed."""
        fitted = self.fitted
        records = batch.records(fitted, label)[0]
        drawn = fitted.subject_model.law_of_means().draw_given(records, wanted, draws, True, random)
        drawn = drawn + parameter_moves(fitted, records, wanted, by, True)
        if self.panel.outcomes is not None:
            drawn = drawn + outcome_moves(fitted, batch, records, wanted)
        cells = records.visits, batch.values, batch.sides
        return fitted.observation.beyond_limits(*cells, wanted, drawn)

    def unexplained(self, batch: Batch, label: int, wanted: Mask, curves: Tensor) -> Tensor:
        """[M, p, S] how latent values there move when `curves` are added to the mean."""
        records = batch.records(self.fitted, label)[0]
        solver = records.solver(GaussianLaw(self.fitted.model).before_flow(records.visits)[1])
        return unexplained(solver, curves / self.at(batch, self.slopes), wanted, True)

    @cached_property
    def residuals(self) -> Floats:
        """[N, p] from the model's mean."""
        return self._filled[0] - self.expected.mean

    @cached_property
    def slopes(self) -> Floats:
        """[N, p] of the mean by the latent one."""
        slopes = self.expected.slope
        return np.maximum(slopes, _LEAST_SLOPE * slopes.mean(0) + 1e-300)

    @cached_property
    def _following(self) -> Floats:
        """A filled cell far out in a skewed tail moves more than the mean, which could leave the
        equations flat. That excess counts only in `shocked`."""
        return np.minimum(self._filled[1], self.slopes)

    def each(
        self, compute: Callable[[Batch, int], Result], width: int, only_unknown: bool = False
    ) -> Iterator[Result]:
        """`compute` of each batch and its class, where a cell takes about `width` numbers."""
        panel = self.panel
        # Whole records need far less, so they get batches of their own.
        lacking = np.bincount(panel.owners, self.unknown.any(1), len(panel)) > 0
        work = [
            (replace(batch, settled=True), label)
            for label, members in by_class(panel.labels, self.fitted.classes)
            for chosen in ([lacking] if only_unknown else [lacking, ~lacking])
            for batch in batches(panel, members[chosen[members]], width)
        ]
        return each_of(work, lambda own: compute(*own), "Means", self.fitted.model.device)

    def at(self, batch: Batch, table: Floats) -> Tensor:
        """[n, J, p, 1] from `table` [N, p]."""
        return self.fitted.tensor(table[batch.visits])[..., None]

    def _spread_out(self, wanted: Mask, values: Tensor) -> Tensor:
        """[n, J, ...] from those [M, ...] of the `wanted` visits."""
        whole = values.new_zeros(*wanted.shape, *values.shape[1:])
        whole[self.fitted.tensor(wanted)] = values
        return whole

    def taken_up(self, batch: Batch, label: int, curves: Tensor) -> Tensor:
        """[n, J, p, S] how far the residuals fall when `curves` are added to the mean.

        A filled cell goes along, as far as the subject's other cells do not hold it.
        """
        if not (wanted := self._wanted(batch)).any():
            return curves
        moves = self.unexplained(batch, label, wanted, curves)
        return curves - self._spread_out(wanted, moves) * self.at(batch, self._following)

    def shocked(self, batch: Batch, label: int) -> Tensor:
        """[n, J, p, R] how they rise with each shock to the model's parameters."""
        fitted, error, visits = (
            self.fitted,
            self.fitted.subject_model.parameter_error,
            batch.schedule(self.fitted, label),
        )
        design = error.orders.design(fitted.model.process, visits.context).unflatten(
            0, visits.shape
        )
        found = -torch.tensordot(design, error.mean_root, 1) * self.at(batch, self.expected.slope)
        if (wanted := self._wanted(batch)).any():
            records, changes = (
                batch.records(fitted, label)[0],
                Changes(error.mean_root, error.loading_root),
            )
            means = parameter_moves(fitted, records, wanted, changes, True).mT
            variances = variance_moves(fitted, records, wanted, error.loading_root)
            for moves, slopes in zip((means, variances), self._filled[1:], strict=True):
                found += self._spread_out(wanted, moves) * self.at(batch, slopes)
        return found
