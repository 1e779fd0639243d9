"""What the subjects of a site, school or family share: a part of their random effects.

The kernel stays that of a subject whose cluster is not known. Its r random effects are N(0, I), and
the sum of the cluster's, which are N(0, Ω), and the subject's own.
"""

import torch
from torch import Tensor

from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.scores import root
from pfm_lightning.model.resizable import Resizable


class ClusterEffects(Resizable):
    """It is empty until it is estimated. Any cluster but the first G is taken as new.

    Attributes:
        covariance: [r, r] Ω.
        means: [G, r] those of the known clusters' effects.
        errors: [G, r, r] their covariances.
    """

    covariance: Tensor
    means: Tensor
    errors: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.start_empty("covariance", "means", "errors")

    def matter_in(self, context: Context) -> bool:
        return context.clusters is not None and len(self.means) > 0

    @staticmethod
    def _of(table: Tensor, new: Tensor, clusters: Tensor | None) -> Tensor:
        assert clusters is not None
        return torch.cat([table, new[None]])[clusters.clamp(max=len(table))]

    def shifts(self, clusters: Tensor | None) -> Tensor:
        """[N, r, 1] the mean of the random effects, given these `clusters`."""
        return self._of(self.means, 0 * self.covariance[0], clusters)[..., None]

    def roots(self, clusters: Tensor | None) -> Tensor:
        """[N, r, r] roots of their covariance."""
        identity = torch.eye(len(self.covariance)).to(self.covariance)
        roots = torch.linalg.cholesky_ex(identity - self.covariance + self.errors).L
        return self._of(roots, identity, clusters)

    def settle(self, clusters: Tensor, normals: Tensor) -> None:
        """From now on the known clusters are these G, with effects drawn by `normals` [G, r, 1]."""
        errors = self._of(self.errors, self.covariance, clusters)
        self.means = (self.shifts(clusters) + root(errors) @ normals)[..., 0]
        self.errors = torch.zeros_like(errors)
