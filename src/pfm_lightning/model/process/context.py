"""What the model knows about a visit besides its values."""

from typing import NamedTuple

import torch
from torch import Tensor


class Context(NamedTuple):
    """N visits: `times` [N], `covariates` [N, c], class `contrasts` [N, classes − 1] and, if they
    are to count, the subjects' `clusters` [N]."""

    times: Tensor
    covariates: Tensor
    contrasts: Tensor
    clusters: Tensor | None = None

    @property
    def inputs(self) -> Tensor:
        """[N, c + classes − 1] all that a term can be a function of."""
        return torch.cat([self.covariates, self.contrasts], dim=1)

    def take(self, visits: Tensor | slice) -> "Context":
        """The context of some of the visits."""
        clusters = None if self.clusters is None else self.clusters[visits]
        return Context(
            self.times[visits], self.covariates[visits], self.contrasts[visits], clusters
        )


def class_contrasts(frequencies: Tensor) -> Tensor:
    """[K, K − 1] codes of the classes, with mean 0 and covariance I under `frequencies`."""
    root = frequencies.sqrt()[:, None]
    others = torch.eye(len(frequencies), dtype=root.dtype, device=root.device)[:, 1:]
    return torch.linalg.qr(torch.cat([root, others], dim=1)).Q[:, 1:] / root
