"""Records completed for the means, in the user's units: by expectations, or by imputations.

Both take the law without its flow, whose shape in the tails changes with the seed, and know how
follow-up ended.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.detection import imposed
from pfm_lightning.data.panel import Panel
from pfm_lightning.inference.expectations import Expected, expected_cells, through_warp
from pfm_lightning.model.laws.subject import SubjectLaw
from pfm_lightning.model.process.context import Context
from pfm_lightning.tasks.assumptions import Leavers
from pfm_lightning.tasks.batches import Batch
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.parameters import (
    Changes,
    added_curves,
    parameter_changes,
    parameter_shocks,
    variance_moves,
)
from pfm_lightning.tasks.posterior import Posterior, at_visits, each_posterior
from pfm_lightning.tasks.randomness import MirroredRandomness, SubjectRandomness

_MOST_DRAWS, _FEWEST_DRAWS, _DRAWN_CELLS = 64, 16, 2_000_000
# Where a mean hardly follows the latent one, as that of a rare yes, it counts as following this
# share of the usual slope.
_LEAST_SLOPE = 0.2

Result = TypeVar("Result")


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

    def fill(
        self, positions: Ints, draw: Callable[[Posterior, Mask], Tensor], draws: int, into: Floats
    ) -> None:
        """Put what `draw` gives `into` the rows of those `positions` that have an unknown cell."""
        fitted, lacking = self.fitted, np.flatnonzero(self.unknown[positions].any(1))
        law, asked = SubjectLaw(fitted.subject_model), positions[lacking]
        for _, rows, found in at_visits(fitted, self.panel, asked, draw, "Means", draws, law=law):
            into[lacking[rows]] = found

    @cached_property
    def _filled(self) -> tuple[Floats, Floats, Floats]:
        """[N, p] each cell, or its expectation given the record; and the slope and bend of that."""
        fitted, unknown = self.fitted, self.unknown
        error = fitted.subject_model.parameter_error
        draws = int(np.clip(_DRAWN_CELLS // unknown.size, _FEWEST_DRAWS, _MOST_DRAWS)) // 2 * 2
        unshrunk = Changes(error.shift[..., None], 0 * error.loading_root[..., :1])

        def moments(posterior: Posterior, wanted: Mask) -> Tensor:
            random = MirroredRandomness(fitted, posterior.batch, ())
            drawn = posterior.draw(wanted, draws, True, random, unshrunk, outcomes=True)
            cells = fitted.tensor(fitted.observation.decode(drawn).mean(1))
            return torch.stack([cells, drawn.mean(1), drawn.std(1)], dim=1)

        found, slopes = np.zeros((len(unknown), 3, unknown.shape[1])), np.zeros((2, *unknown.shape))
        self.fill(np.arange(len(found)), moments, draws, found)
        if len(rows := np.flatnonzero(unknown.any(1))):
            spreads = np.where(unknown[rows], found[rows, 2], 1)
            slopes[:, rows] = through_warp(fitted, found[rows, 1], spreads)[1:3]
        values = np.where(unknown, found[:, 0], self.panel.exact)
        return values, slopes[0] * unknown, slopes[1] * unknown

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
        return posterior.unexplained(curves / self.at(posterior.batch, self.slopes), wanted)

    def taken_up(self, posterior: Posterior, curves: Tensor) -> Tensor:
        """[n, J, p, S] how far the residuals fall when `curves` are added to the mean.

        A filled cell goes along, as far as the subject's other cells do not hold it.
        """
        if not (wanted := self._wanted(posterior.batch)).any():
            return curves
        moves = self._spread_out(wanted, self.unexplained(posterior, curves, wanted))
        return curves - moves * self.at(posterior.batch, self._following)

    def shocked(self, posterior: Posterior) -> Tensor:
        """[n, J, p, R] how they rise with each shock to the model's parameters."""
        model, batch, visits = self.fitted.subject_model, posterior.batch, posterior.visits
        error = model.parameter_error
        design = error.orders.design(model.process, visits.context).unflatten(0, visits.shape)
        found = -torch.tensordot(design, error.mean_root, 1) * self.at(batch, self.expected.slope)
        if (wanted := self._wanted(batch)).any():
            records, shocks = posterior.records, Changes(error.mean_root, error.loading_root)
            means = posterior.unexplained(added_curves(model, records, shocks), wanted)
            variances = variance_moves(model, records, wanted, error.loading_root)
            for moves, slopes in zip((means, variances), self._filled[1:], strict=True):
                found += self._spread_out(wanted, moves) * self.at(batch, slopes)
        return found


class Imputations:
    """Multiple imputations around the corrected means, under assumptions about the `leavers`.

    All assumptions share their random numbers, so that they differ by nothing else. Arrays
    [·, 2, S, p] have the model's latent values, and how far the correction would move them.
    """

    def __init__(self, leavers: Leavers, draws: int, seed: int) -> None:
        self.leavers, self.draws, self.seed, fitted = leavers, draws, seed, leavers.fitted
        self.observed, self._reference = (
            Completed(fitted, replace(arm, clusters=None))
            for arm in (leavers.panel, leavers.in_reference)
        )
        # [p, K·C, S] each draw's own correction, which goes with its parameters.
        correction, generator = fitted.subject_model.correction, np.random.default_rng(seed)
        normals = fitted.tensor(generator.standard_normal((*correction.root.shape[:2], draws)))
        found = correction.response @ parameter_shocks(fitted, draws, seed)
        found = (found + correction.coefficients[..., None]).flatten(1, 2)
        self._coefficients = found + correction.root @ normals
        self._at_random = self._draw(leavers.panel)

    def _completed(self, arm: Panel) -> Completed:
        return self.observed if arm is self.leavers.panel else self._reference

    def _corrections(self, context: Context) -> Tensor:
        """[N, p, S] in the user's units."""
        model = self.leavers.fitted.subject_model
        columns = model.correction.columns(model.process, context)
        design = model.correction.hats(context.times)[..., None] * columns[:, None, None]
        return torch.einsum("nad,ads->nas", design.flatten(2), self._coefficients)

    def _draw(self, arm: Panel) -> Floats:
        fitted, completed, draws = self.leavers.fitted, self._completed(arm), self.draws
        parameters = parameter_changes(fitted, draws, self.seed)

        def draw(posterior: Posterior, wanted: Mask) -> Tensor:
            random = SubjectRandomness(fitted, posterior.batch, (self.seed,))
            latent = posterior.draw(wanted, draws, True, random, parameters, outcomes=True)
            curves = self._corrections(posterior.visits.context).unflatten(0, wanted.shape)
            return torch.stack([latent, completed.unexplained(posterior, curves, wanted)], dim=1)

        # The slopes are found once, before any thread asks.
        found = np.zeros((len(self.leavers.positions), 2, draws, completed.slopes.shape[1]))
        completed.fill(self.leavers.positions, draw, draws, found)
        return found

    def _curves(self, arm: Panel) -> Floats:
        leavers = self.leavers
        corrections = self._corrections(leavers.context(arm)).mT.cpu().numpy()
        moves = corrections / self._completed(arm).slopes[leavers.needed, None]
        return np.stack([leavers.mean_curves(arm, self.draws, self.seed), moves], axis=1)

    def values(self, kind: str) -> Floats:
        """[M, S, p] measured or imputed. The correction is added in the user's units, as it is to
        the means, so an imputed yes/no is not exactly 0 or 1."""
        leavers = self.leavers
        fitted, panel, positions = leavers.fitted, leavers.panel, leavers.positions
        assumed = leavers.assuming(kind, self._at_random, self._draw, self._curves)
        latent, moves = assumed.swapaxes(0, 1)
        unknown, most = self.observed.unknown[positions], self.observed.slopes[positions]
        if kind != "mar":
            most = np.where(leavers.changed[:, None], self._reference.slopes[positions], most)
        slopes = through_warp(fitted, latent.mean(1), np.where(unknown, latent.std(1), 1))[1]
        values = fitted.observation.decode(fitted.tensor(latent))
        values += moves * np.minimum(slopes, most)[:, None]
        values = imposed(fitted.schema.domains, panel, positions, values)
        return np.where(unknown[:, None], values, panel.exact[positions, None])
