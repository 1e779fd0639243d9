"""Records completed for the means, by expectations in the user's units.

They take the law without its flow, whose shape in the tails changes with the seed, and know how
follow-up ended.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.panel import Panel
from pfm_lightning.model.laws.subject import SubjectLaw
from pfm_lightning.model.process.context import Context
from pfm_lightning.tasks.batches import Batch
from pfm_lightning.tasks.expectations import Expected, expected_cells, through_warp
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.parameters import (
    Changes,
    added_curves,
    unshrunk,
    variance_moves,
)
from pfm_lightning.tasks.posterior import Posterior, at_visits, each_posterior
from pfm_lightning.tasks.randomness import MirroredRandomness

_MOST_DRAWS, _FEWEST_DRAWS, _DRAWN_CELLS = 64, 16, 2_000_000
_FLAT = 1e-6

Result = TypeVar("Result")


@dataclass(frozen=True)
class Completed:
    """`panel` has N visits, those that were missed included, and no clusters.

    `key` seeds the draws that the expectations are taken over.
    """

    fitted: Fitted
    panel: Panel
    key: tuple[int, ...] = ()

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

    def fill(
        self, positions: Ints, draw: Callable[[Posterior, Mask], Tensor], draws: int, into: Floats
    ) -> None:
        """Put what `draw` gives `into` the rows of those `positions` that have an unknown cell."""
        fitted, lacking = self.fitted, np.flatnonzero(self.unknown[positions].any(1))
        law, asked = SubjectLaw(fitted.subject_model), positions[lacking]
        for _, rows, found in at_visits(fitted, self.panel, asked, draw, "Means", draws, law=law):
            into[lacking[rows]] = found

    @cached_property
    def given_record(self) -> Floats:
        """[3, N, p] an unknown cell's expectation, and its latent mean and standard deviation."""
        fitted, unknown = self.fitted, self.unknown
        draws = int(np.clip(_DRAWN_CELLS // unknown.size, _FEWEST_DRAWS, _MOST_DRAWS)) // 2 * 2

        def moments(posterior: Posterior, wanted: Mask) -> Tensor:
            random = MirroredRandomness(fitted, posterior.batch, self.key)
            drawn = posterior.draw(wanted, draws, True, random, unshrunk(fitted), outcomes=True)
            cells = fitted.tensor(fitted.observation.decode(drawn).mean(1))
            return torch.stack([cells, drawn.mean(1), drawn.std(1)], dim=1)

        found = np.zeros((len(unknown), 3, unknown.shape[1]))
        self.fill(np.arange(len(found)), moments, draws, found)
        return found.swapaxes(0, 1)

    @cached_property
    def _filled(self) -> tuple[Floats, Floats, Floats]:
        """[N, p] each cell, or its expectation given the record; and the slope and bend of that."""
        (cells, means, spreads), unknown = self.given_record, self.unknown
        slopes = np.zeros((2, *unknown.shape))
        if len(rows := np.flatnonzero(unknown.any(1))):
            spreads = np.where(unknown[rows], spreads[rows], 1)
            slopes[:, rows] = through_warp(self.fitted, means[rows], spreads)[1:3]
        return np.where(unknown, cells, self.panel.exact), slopes[0] * unknown, slopes[1] * unknown

    @cached_property
    def residuals(self) -> Floats:
        """[N, p] from the model's mean."""
        return self._filled[0] - self.expected.mean

    @cached_property
    def _usual_slopes(self) -> Floats:
        """[N, p] of the mean by the latent one. If they differed between visits, a change at one
        could come back many times as large at another, and leave the equations flat."""
        return np.broadcast_to(self.expected.slope.mean(0) + 1e-300, self.unknown.shape)

    @cached_property
    def _following(self) -> Floats:
        """[N, p] a filled cell moves no more than the mean. The excess counts only in `shocked`."""
        return self._usual_slopes * (self._filled[1] / (self.expected.slope + 1e-300)).clip(max=1)

    def each(self, compute: Callable[[Posterior], Result], width: int) -> Iterator[Result]:
        """`compute` of each batch, where a cell takes about `width` numbers."""
        # Whole records need far less, so they get batches of their own.
        lacking = np.bincount(self.panel.owners, self.unknown.any(1), len(self.panel))[:, None] > 0
        for among in lacking, ~lacking:
            yield from each_posterior(self.fitted, self.panel, compute, "Means", width, among)

    def at(self, batch: Batch, table: Floats) -> Tensor:
        """[n, J, p, 1] from `table` [N, p]."""
        return self.fitted.tensor(table[batch.visits])[..., None]

    def _wanted(self, batch: Batch) -> Mask:
        return batch.present & self.unknown[batch.visits].any(-1)

    def _spread_out(self, wanted: Mask, values: Tensor) -> Tensor:
        """[n, J, p, S] from those [M, S, p] of the `wanted` visits."""
        whole = values.new_zeros(*wanted.shape, *values.mT.shape[1:])
        whole[self.fitted.tensor(wanted)] = values.mT
        return whole

    def unexplained(self, posterior: Posterior, curves: Tensor, wanted: Mask) -> Tensor:
        """[M, S, p] how latent values there move when `curves` are added to the mean."""
        return posterior.unexplained(curves / self.at(posterior.batch, self._usual_slopes), wanted)

    def taken_up(self, posterior: Posterior, curves: Tensor) -> Tensor:
        """[n, J, p, S] how far the residuals fall when `curves` are added to the mean.

        A filled cell goes along, as far as the subject's other cells do not hold it.
        """
        if not (wanted := self._wanted(posterior.batch)).any():
            return curves
        moves = self._spread_out(wanted, self.unexplained(posterior, curves, wanted))
        return curves - moves * self.at(posterior.batch, self._following)

    def shocked(self, posterior: Posterior) -> Tensor:
        """[n, J, p, R + 2] how they rise with each shock to the model's parameters."""
        model, batch, visits = self.fitted.subject_model, posterior.batch, posterior.visits
        error = model.parameter_error
        design = error.orders.design(model.process, visits.context).unflatten(0, visits.shape)
        found = -torch.tensordot(design, error.mean_root, 1) * self.at(batch, self.expected.slope)
        further = found.new_zeros(*found.shape[:3], 2)
        if (wanted := self._wanted(batch)).any():
            further = self._of_scale(posterior, wanted)
            records, shocks = posterior.records, Changes(error.mean_root, error.loading_root)
            means = posterior.unexplained(added_curves(model, records, shocks), wanted)
            variances = variance_moves(model, records, wanted, error.loading_root)
            for moves, slopes in zip((means, variances), self._filled[1:], strict=True):
                found += self._spread_out(wanted, moves) * self.at(batch, slopes)
        return torch.cat([found, further], dim=-1)

    def _of_scale(self, posterior: Posterior, wanted: Mask) -> Tensor:
        """[n, J, p, 2] how filled cells move with the error of the transformation, and with that
        of the variance which a record leaves.

        The first skews the latent values and keeps their mean and variance. Both are as large as in
        a normal sample that is worth more than the subjects, and less than their values.
        """
        batch, (residuals, space, _) = posterior.batch, posterior.gaussian
        parts = *self.given_record[1:], *self._filled[1:], self._worth
        mean, spread, slope, bend, worth = (self.at(batch, part) for part in parts)
        variance, seen = space.variances()[..., None], self.at(batch, (~self.unknown).astype(float))
        skewed = seen * (residuals.nan_to_num() ** 2 - variance) / variance.sqrt()
        carried = -self._spread_out(wanted, posterior.unexplained(skewed, wanted))
        apart = mean - self.fitted.model.process.mean(posterior.visits.context).view_as(mean)
        tilt = 2 * bend * spread**2
        # Far below a floor, the slope is only rounding error.
        held = slope.maximum(_FLAT * self.at(batch, self._usual_slopes))
        own = slope * (apart**2 + spread**2 - variance) + tilt * (2 * apart + tilt / held)
        bends = self.fitted.tensor(
            np.array([[not each.graded] for each in self.fitted.schema.domains])
        )
        by_warp = bends * (slope * carried - own / variance.sqrt()) / (6 * worth).sqrt()
        return torch.cat([by_warp, tilt / (2 * worth).sqrt()], dim=-1)

    @cached_property
    def _worth(self) -> Floats:
        """[N, p]."""
        counts = (~self.unknown).sum(0).clip(1)
        return np.broadcast_to(
            np.sqrt(counts * counts.clip(max=len(self.panel))), self.unknown.shape
        )

    def moved(self, positions: Ints, curves: Callable[[Context], Tensor]) -> Floats:
        """[M, p] how far the filled cells there move when `curves` [·, p] are added to the mean."""

        def moves(posterior: Posterior, wanted: Mask) -> Tensor:
            added = curves(posterior.visits.context).unflatten(0, wanted.shape)[..., None]
            return self.unexplained(posterior, added, wanted)[:, 0]

        found, following = np.zeros(self.unknown[positions].shape), self._following[positions]
        self.fill(positions, moves, 1, found)
        return found * following
