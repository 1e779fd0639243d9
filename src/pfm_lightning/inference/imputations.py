"""Multiple imputations around the corrected means, under assumptions about those who left."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.detection import imposed
from pfm_lightning.data.panel import Panel
from pfm_lightning.inference.completed import Completed
from pfm_lightning.inference.expectations import through_warp
from pfm_lightning.model.process.context import Context
from pfm_lightning.tasks.assumptions import Leavers
from pfm_lightning.tasks.batches import Batch
from pfm_lightning.tasks.imputation import Changes, parameter_changes, parameter_shocks
from pfm_lightning.tasks.randomness import SubjectRandomness


class _Drawn(NamedTuple):
    """[M, S, p] the model's latent values, and how far the correction would move them."""

    latent: Floats
    moves: Floats


@dataclass(frozen=True)
class Imputations:
    """All assumptions share their random numbers, so that they differ by nothing else."""

    leavers: Leavers
    draws: int
    seed: int

    @cached_property
    def own(self) -> Completed:
        return self._completed(self.leavers.panel)

    @cached_property
    def _reference(self) -> Completed:
        return self._completed(self.leavers.in_reference)

    def _completed(self, panel: Panel) -> Completed:
        return Completed(self.leavers.fitted, replace(panel, clusters=None))

    @cached_property
    def _changes(self) -> Changes:
        return cast(Changes, parameter_changes(self.leavers.fitted, self.draws, self.seed))

    @cached_property
    def _coefficients(self) -> Tensor:
        """[p, K, C, S] each draw's own correction, which goes with its parameters."""
        fitted = self.leavers.fitted
        correction, generator = fitted.subject_model.correction, np.random.default_rng(self.seed)
        normals = fitted.tensor(generator.standard_normal((*correction.root.shape[:2], self.draws)))
        found = correction.response @ parameter_shocks(fitted, self.draws, self.seed)
        return (
            found + correction.coefficients[..., None] + (correction.root @ normals).view_as(found)
        )

    def _corrections(self, context: Context) -> Tensor:
        """[N, p, S] in the user's units."""
        model = self.leavers.fitted.subject_model
        hats, columns = (
            model.correction.hats(context.times),
            model.correction.columns(model.process, context),
        )
        design = (hats[..., None] * columns[:, None, None]).flatten(2)
        return torch.einsum("nad,ads->nas", design, self._coefficients.flatten(1, 2))

    def _draw(self, completed: Completed) -> _Drawn:
        fitted, positions = self.leavers.fitted, self.leavers.positions
        rows = np.full(len(completed.unknown), -1)
        rows[positions] = np.where(completed.unknown[positions].any(1), range(len(positions)), -1)
        found = np.zeros((2, len(positions), self.draws, completed.unknown.shape[1]))

        def draw(batch: Batch, label: int) -> None:
            if (wanted := batch.present & (rows[batch.visits] >= 0)).any():
                random = SubjectRandomness(fitted, batch, (self.seed,))
                latent = completed.drawn(batch, label, wanted, self.draws, random, self._changes)
                curves = self._corrections(batch.schedule(fitted, label).context)
                moves = completed.unexplained(
                    batch, label, wanted, curves.unflatten(0, batch.visits.shape)
                )
                found[:, rows[batch.visits[wanted]]] = torch.stack([latent, moves.mT]).cpu().numpy()

        # Found once, before any thread asks.
        _ = completed.slopes, self._changes, self._coefficients
        for _ in completed.each(draw, self.draws, only_unknown=True):
            pass
        return _Drawn(*found)

    @cached_property
    def _at_random(self) -> _Drawn:
        return self._draw(self.own)

    def _assuming(self, kind: str) -> _Drawn:
        leavers, (latent, moves) = self.leavers, self._at_random
        if kind == "mar" or not leavers.changed.any():
            return self._at_random
        if kind == "copy_reference":
            copied = self._draw(self._reference)
            return _Drawn(*np.where(leavers.changed[:, None, None], copied, self._at_random))
        curves = [
            self._corrections(context).mT.cpu().numpy() / arm.slopes[leavers.needed, None]
            for context, arm in zip(leavers.contexts, (self.own, self._reference), strict=True)
        ]
        return _Drawn(
            leavers.following(kind, latent, leavers.mean_curves(self._changes)),
            leavers.following(kind, moves, curves),
        )

    @torch.no_grad()
    def values(self, kind: str) -> Floats:
        """[M, S, p] measured or imputed. The correction is added in the user's units, as it is to
        the means, so an imputed yes/no is not exactly 0 or 1."""
        leavers, (latent, moves) = self.leavers, self._assuming(kind)
        fitted, panel, positions = leavers.fitted, leavers.panel, leavers.positions
        unknown, most = self.own.unknown[positions], self.own.slopes[positions]
        if kind != "mar":
            most = np.where(leavers.changed[:, None], self._reference.slopes[positions], most)
        slopes = through_warp(fitted, latent.mean(1), np.where(unknown, latent.std(1), 1))[1]
        values = fitted.observation.decode(fitted.tensor(latent))
        values += moves * np.minimum(slopes, most)[:, None]
        values = imposed(fitted.schema.domains, panel, positions, values)
        return np.where(unknown[:, None], values, panel.exact[positions, None])
