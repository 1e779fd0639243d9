"""A mixture of Gaussians over all of a subject's leading scores, given covariates and class."""

from collections.abc import Iterator

import torch
from torch import Tensor

from pfm_lightning.model.resizable import Resizable
from pfm_lightning.model.shape.mixture import Components, Evidence, Mixture, chunks_of
from pfm_lightning.model.shape.tabulated import Posterior

SCORES = 8


class ScoreMixture(Resizable):
    """It takes the place of the scores' flows. Empty, it is unused.

    Attributes:
        weights: [NODES, p, SCORES] the principal components, as functionals of the curve.
        rotation: [SCORES, k] picks those that records say something of.
        columns: [d − 1] the places in `Context.inputs` of what the shape depends on.
    """

    weights: Tensor
    rotation: Tensor
    columns: Tensor
    gates: Tensor
    means: Tensor
    covariances: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.start_empty(*type(self).__annotations__)

    @property
    def known(self) -> bool:
        return bool(self.gates.numel())

    @property
    def estimate(self) -> Mixture:
        return Mixture(self.gates, self.means, self.covariances)

    def keep(self, mixture: Mixture | None) -> None:
        self.gates, self.means, self.covariances = mixture or [self.gates.new_zeros(0)] * 3

    def design(self, inputs: Tensor) -> Tensor:
        """[d, n] from the subjects' `inputs` [n, ·]."""
        return torch.nn.functional.pad(inputs[:, self.columns.long()], (1, 0), value=1.0).T

    def _given(self, posterior: Posterior, inputs: Tensor) -> Iterator[tuple[slice, Components]]:
        evidence, design = Evidence.of(posterior), self.design(inputs)
        for rows in chunks_of(len(inputs), self.gates[..., 0].numel()):
            yield rows, self.estimate.guarded(design[:, rows]).given(evidence.take(rows))

    def log_gain(self, posterior: Posterior, inputs: Tensor, copy: int, points: slice) -> Tensor:
        gains = [each.logs.logsumexp(0) for _, each in self._given(posterior, inputs)]
        return torch.cat(gains)[:, None]

    def moved(self, gaussian: Tensor, inputs: Tensor, copy: int, normals: Tensor) -> Tensor:
        return self.estimate.guarded(self.design(inputs)).draws(gaussian, normals[:, 1, 0])

    def draws_given(
        self,
        posterior: Posterior,
        inputs: Tensor,
        copy: int,
        normals: Tensor,
        draws: int,
        tilt: Tensor | None = None,
    ) -> Tensor:
        normals = normals[..., :draws].expand(len(inputs), -1, -1, -1)
        drawn = [
            each.draws(normals[rows, 0], normals[rows, 1, 0], None if tilt is None else tilt[rows])
            for rows, each in self._given(posterior, inputs)
        ]
        return torch.cat(drawn)

    def given(self, posterior: Posterior, inputs: Tensor, copy: int) -> Components:
        parts = zip(*(each for _, each in self._given(posterior, inputs)), strict=True)
        return Components(*(torch.cat(part, -1) for part in parts))

    def components(self, inputs: Tensor, copy: int, count: int) -> Components:
        return self.estimate.guarded(self.design(inputs))
