"""What the model knows about a visit besides its values."""

from typing import NamedTuple

import torch
from torch import Tensor


class Context(NamedTuple):
    """N visits: `times` [N], `covariates` [N, c], class `contrasts` [N, classes − 1] and, if they
    are to count, the subjects' `clusters` [N].

    Their `history` has the time of entry. With time-varying covariates, each covariate's latest
    step [N, c] follows, and then the time since that step [N, c].

    `beyond` [N] is how far curves go on past the fitted times; negative before them. None holds
    them at their ends.
    """

    times: Tensor
    covariates: Tensor
    contrasts: Tensor
    clusters: Tensor | None = None
    history: Tensor | None = None
    beyond: Tensor | None = None

    @property
    def entries(self) -> Tensor:
        """[N] NaN for a subject without a visit."""
        return self.times if self.history is None else self.history[:, 0]

    @property
    def steps(self) -> Tensor:
        """[N, 2, c] the latest step of each covariate, and the time since."""
        if self.history is None or self.history.shape[1] == 1:
            return self.covariates.new_zeros(len(self.times), 2, self.covariates.shape[1])
        return self.history[:, 1:].unflatten(1, (2, -1))

    @property
    def inputs(self) -> Tensor:
        """[N, c + classes − 1] the covariates and the class."""
        return torch.cat([self.covariates, self.contrasts], dim=1)

    def take(self, visits: Tensor | slice) -> "Context":
        """The context of some of the visits."""
        return Context._make(None if part is None else part[visits] for part in self)


def class_contrasts(frequencies: Tensor) -> Tensor:
    """[K, K − 1] codes of the classes, with mean 0 and covariance I under `frequencies`."""
    root = frequencies.sqrt()[:, None]
    others = torch.eye(len(frequencies), dtype=root.dtype, device=root.device)[:, 1:]
    return torch.linalg.qr(torch.cat([root, others], dim=1)).Q[:, 1:] / root
