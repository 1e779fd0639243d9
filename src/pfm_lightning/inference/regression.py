"""The regression of completed residuals on the covariates at each knot, which corrects the means.

With nothing missing at planned visits it is least squares, visit by visit. Filled cells move with
the coefficients, so that the model supplies only how a subject's values go together. Shapes: N
visits, p features, K knots and C columns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Ints
from pfm_lightning.inference.completed import Completed
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.correction import RIDGE, Correction, Equations
from pfm_lightning.model.process.solver import solver_of
from pfm_lightning.parallel import added_up
from pfm_lightning.tasks.batches import Batch
from pfm_lightning.tasks.posterior import Posterior
from pfm_lightning.tasks.residuals import summed

_REFINEMENTS = 8
# The share of a value's variance that the weights take as noise, whatever the model says.
_LEAST_NOISE = 0.05


@dataclass(frozen=True)
class Regression:
    """`units` [N] has the independent unit of each visit of the `completed` records.

    Those may be a part of the records whose `whole` equations are known.
    """

    completed: Completed
    units: Ints
    correction: Correction
    whole: Equations | None = None

    @cached_property
    def columns(self) -> Tensor:
        """[N, C]."""
        return self.correction.columns(self.completed.fitted.model.process, self.context)

    @cached_property
    def context(self) -> Context:
        """That of the visits, without what the correction has `averaged`."""
        fitted, panel = self.completed.fitted, self.completed.panel
        if not self.correction.averages:
            return self.completed.context
        plan, owners = panel.varying if self.correction.averages == 1 else None, panel.owners
        known = panel.covariates[owners], panel.labels[owners], plan
        return fitted.context(panel.times, *known, history=panel.entries[owners, None])

    def _hats(self, visits: Tensor) -> Tensor:
        """[n·J, p, K] at some `visits` [n, J]. For all of a large cohort's they would be large."""
        return self.correction.hats(self.completed.context.times[visits.flatten()])

    @cached_property
    def _typical(self) -> Tensor:
        """[2, p] the share of a value's variance that is not linear in the latent one, and the
        share of it that a cluster has in common."""
        if self.whole is not None:
            return self.whole.shares.to(self.columns)
        fitted, expected = self.completed.fitted, self.completed.expected
        model = fitted.subject_model
        space, shared = (
            model.kernel_at(model.scores.nodes, 0),
            model.process.kernel.clusters,
        )
        latent = space.variances().mean(0)
        ratio = (expected.slope**2).mean(0) / (expected.square - expected.mean**2).mean(0).clip(
            1e-300
        )
        linear = (fitted.tensor(ratio) * latent).clamp(0.1, 1 - _LEAST_NOISE)
        if not len(shared.covariance):
            return torch.stack([1 - linear, 0 * linear])
        common = (space.factors @ shared.covariance * space.factors).sum(-1).mean(0)
        return torch.stack([1 - linear, linear * common / latent])

    def instruments(self, feature: int) -> Tensor:
        """[N, C] the columns times the subjects' weights. Without those, clusters weigh as in a
        mixed model, by taking off a part of their mean."""
        panel, tensor = self.completed.panel, self.completed.fitted.tensor
        if panel.weights is not None:
            return self.columns * tensor(panel.weights[panel.owners, None])
        # A cluster's mean of a covariate tells how long it has held, which is to be averaged over.
        if self.correction.averages == 1 or not (share := float(self._typical[1][feature])):
            return self.columns
        units, each = tensor(self.units), tensor(1 / panel.counts[panel.owners])[:, None]
        sizes = summed(each, units)
        means = summed(each * self.columns, units) * share / (1 + (sizes - 1) * share)
        return self.columns - means[units]

    @cached_property
    def _instruments(self) -> list[Tensor]:
        return [self.instruments(feature) for feature in range(len(self.correction.knots))]

    def _weights(self, batch: Batch) -> Tensor:
        """[n, J, p, K·C] by which residuals enter the equations: those of generalised least squares
        for each feature alone, under one covariance for all subjects."""
        fitted, (records, count), features = (
            self.completed.fitted,
            batch.visits.shape,
            len(self.correction.knots),
        )
        visits = fitted.tensor(batch.visits)
        space = fitted.subject_model.kernel_at(self.completed.context.times[visits.flatten()], 0)

        def apart(values: Tensor) -> Tensor:
            """[n·p, J, 1, ·] from [n·J, p, ·]: each feature's values are a record of their own."""
            return values.unflatten(0, (records, count)).transpose(1, 2).flatten(0, 1)[:, :, None]

        # Only the correlations count, so that every value weighs about 1.
        bent = self._typical[0].expand(visits.numel(), -1)[..., None]
        space = space._replace(noise=space.noise.norm(dim=-1, keepdim=True))
        space = space.mapped(((1 - bent) / space.variances()[..., None]).sqrt().mul).mapped(apart)
        clock = apart(space.clock[:, None].expand(-1, features, -1))[:, :, 0]
        seen = batch.present.repeat(features, 0)[..., None]
        solver = solver_of(space._replace(clock=clock), seen, apart(bent)[..., 0])
        instruments = torch.stack([each[visits.flatten()] for each in self._instruments], dim=1)
        design = (self._hats(visits)[..., None] * instruments[:, :, None]).flatten(2)
        return solver.weights(apart(design)).view(records, features, count, -1).transpose(1, 2)

    def _curves(self, batch: Batch) -> Tensor:
        """[n, J, p, p·K·C] what each coefficient adds to the mean."""
        visits = self.completed.fitted.tensor(batch.visits)
        hats = self._hats(visits).unflatten(0, visits.shape)
        design = (hats[..., None] * self.columns[visits][:, :, None, None]).flatten(3)
        return (design[:, :, :, None] * torch.eye(design.shape[2]).to(design)[..., None]).flatten(3)

    @property
    def _width(self) -> int:
        return self.correction.knots.numel() * self.columns.shape[1]

    def equations(self) -> Equations:
        """Linear ones for the coefficients, which add up over the records."""
        completed = self.completed

        def sums(posterior: Posterior) -> list[Tensor]:
            batch = posterior.batch
            weights = self._weights(batch).flatten(0, 1).permute(1, 2, 0)
            parts = (
                completed.taken_up(posterior, self._curves(batch)),
                completed.at(batch, completed.residuals),
                completed.shocked(posterior),
            )
            return [(weights @ x.flatten(0, 1).transpose(0, 1)).flatten(0, 1) for x in parts]

        # Found once, before any thread asks.
        _ = completed.residuals, self._instruments
        shocks = completed.fitted.subject_model.parameter_error.mean_root.shape[-1]
        derivative, *sides = added_up(completed.each(sums, (self._width + shocks) // 2))
        parts = derivative, torch.cat(sides, dim=1), self._typical
        # The model may move to another device, and these would stay behind.
        return Equations(*(part.cpu() for part in parts))

    def scores(self, coefficients: Tensor) -> Tensor:
        """[units, p·K·C] each unit's part of the equations, at `coefficients` [p, K, C]."""
        completed, tensor = self.completed, self.completed.fitted.tensor

        def of_batch(posterior: Posterior) -> tuple[np.ndarray, Tensor]:
            batch = posterior.batch
            visits = tensor(batch.visits)
            by_knot = torch.tensordot(self.columns[visits.flatten()], coefficients, ([1], [2]))
            curves = (self._hats(visits) * by_knot).sum(-1).view(*visits.shape, -1, 1)
            moved = completed.taken_up(posterior, curves)
            residuals = completed.at(batch, completed.residuals) - moved
            return self.units[batch.visits[:, 0]], (self._weights(batch) * residuals).sum(
                1
            ).flatten(1)

        found = coefficients.new_zeros(self.units.max() + 1, self._width)
        for units, scores in completed.each(of_batch, self._width // 4):
            found.index_add_(0, tensor(units), scores)
        return found


def solve(equations: Equations, correction: Correction) -> tuple[Tensor, Tensor]:
    """The inverse of the derivative, and the coefficients [p, K, C, 1 + R] for each side."""
    derivative, sides, _ = (part.to(correction.knots) for part in equations)
    inverse = torch.linalg.inv(derivative + RIDGE * torch.eye(len(derivative)).to(derivative))
    found, determined = inverse @ sides, inverse @ derivative
    # Where the data determine a coefficient, the ridge must leave no trace: it would pass a share
    # of one huge value on to the other visits.
    for _ in range(_REFINEMENTS):
        rest = inverse @ (sides[:, :1] - derivative @ found[:, :1])
        found[:, :1] += determined @ (determined @ rest)
    return inverse, found.view(*correction.knots.shape, -1, sides.shape[1])
