"""A batch of subjects as the model sees them under one class."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.model.panel_model import Frame, standard_log_density
from pfm_lightning.model.process import kalman
from pfm_lightning.model.process.kalman import StateSpace
from pfm_lightning.tasks.batches import Batch
from pfm_lightning.tasks.fitted import Fitted


class ClassRecords:
    """The model's pieces at a batch's visits, each computed when first needed.

    Warped and latent values are [n, J, S, p]: S versions of each record, which differ in the
    empty cells and in the places inside the intervals that whole numbers stand for.
    """

    def __init__(self, fitted: Fitted, batch: Batch, label: int) -> None:
        self.fitted, self.batch, self.label = fitted, batch, label
        self.context = batch.context(fitted, label)
        self.seen = fitted.tensor(batch.seen)
        self.measured = fitted.tensor(batch.measured)
        self.whole_visits = self.measured[..., None].expand_as(self.seen)

    def _padded(self, space: StateSpace) -> StateSpace:
        return StateSpace(*(part.unflatten(0, self.batch.visits.shape) for part in space))

    @cached_property
    def process(self) -> StateSpace:
        """The Gaussian process around its mean."""
        return self._padded(self.fitted.model.process.kernel(self.context))

    @cached_property
    def mean(self) -> Tensor:
        """[n, J, 1, p] the Gaussian process's mean."""
        return self.fitted.model.process.mean(self.context).view(*self.measured.shape, 1, -1)

    @cached_property
    def latent(self) -> StateSpace:
        """The latent process Z."""
        return self._padded(self.fitted.model.latent(self.context, self.label))

    def frame(self, where: np.ndarray) -> tuple[Frame, Tensor]:
        """The maps at the visits `where` [n, J] holds, and those visits' flat positions."""
        positions = self.fitted.tensor(np.flatnonzero(where))
        return Frame(self.fitted.model, self.context.take(positions), self.label), positions

    def encode(self, uniform: Floats | float) -> tuple[Tensor, Tensor]:
        """Warped values, and each version's log-Jacobian [n, S]."""
        warped, log_jacobian = self.fitted.encode(self.batch.values[:, :, None], uniform)
        return warped, log_jacobian.sum(1)

    def gaussian_log_likelihood(self, warped: Tensor, seen: Tensor) -> Tensor:
        """[n, S] log-density of the `seen` cells under the Gaussian process."""
        return kalman.log_likelihood(self.process, (warped - self.mean).mT, seen)

    def gaussian_draws(self, warped: Tensor, normals: Floats, noise: bool = True) -> Tensor:
        """Every cell drawn from the Gaussian process, given the measured ones."""
        residuals, shocks = (warped - self.mean).mT, self.fitted.tensor(normals)
        curve, error = kalman.condition(self.process, residuals, self.seen, shocks)
        return self.mean + (curve + error if noise else curve).mT

    def pull_back(self, warped: Tensor) -> tuple[Tensor, Tensor]:
        """Latent values of the measured visits, and log|det ∂z/∂x| [n, J, S]; zero elsewhere."""
        frame, positions = self.frame(self.batch.measured)
        flat = warped.flatten(0, 1)
        latent, log_det = torch.zeros_like(flat), torch.zeros_like(flat[..., 0])
        moved, change = frame.pull_back(flat[positions])
        latent[positions], log_det[positions] = moved, change.expand(-1, flat.shape[1])
        return latent.view(warped.shape), log_det.view(warped.shape[:3])

    def copula_log_likelihood(self, latent: Tensor, log_det: Tensor) -> Tensor:
        """[n, S] joint log-density of whole visits, tied together through Z."""
        return kalman.log_likelihood(self.latent, latent.mT, self.whole_visits) + log_det.sum(1)

    def anchor_log_ratio(self, warped: Tensor) -> Tensor:
        """[n, S] log of the mean, over the measured visits, of flow density over Gaussian density.

        Times the Gaussian process's density this is a density again: that of drawing one visit,
        picked at random, from the flow, and the others from the Gaussian process given it.
        """
        latent, log_det = self.pull_back(warped)
        root = torch.linalg.cholesky_ex(self.process.marginal()).L
        white = torch.linalg.solve_triangular(root, (warped - self.mean).mT, upper=False).mT
        spread = root.diagonal(dim1=2, dim2=3).log().sum(-1, keepdim=True)
        ratios = standard_log_density(latent) + log_det - standard_log_density(white) + spread
        ratios = ratios.masked_fill(~self.measured[..., None], -torch.inf)
        return ratios.logsumexp(1) - self.measured.sum(1, keepdim=True).to(ratios.dtype).log()
