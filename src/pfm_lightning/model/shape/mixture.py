"""Mixtures of Gaussians over k scores, whose shares and means follow covariates.

What a record says of the scores is Gaussian too, so all that depends on it is closed-form.
Shapes: n subjects, R blocks of C components, A = R·C, and d columns of a design, the first of ones.
Subjects come last, as `swept_inverse` has them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pfm_lightning.model.process.algebra import swept_inverse
from pfm_lightning.model.shape.tabulated import GAUSSIAN_SHARE, Posterior

# Few enough for a CPU's cache.
_AT_ONCE = 4096


def chunks_of(subjects: int, components: int) -> list[slice]:
    size = max(16, _AT_ONCE // components)
    return [slice(start, start + size) for start in range(0, subjects, size)]


class Evidence(NamedTuple):
    """A `Posterior`'s mean [k, n], what it has of precision beyond I [k, k, n], and a constant."""

    mean: Tensor
    precision: Tensor
    constant: Tensor

    @classmethod
    def of(cls, posterior: Posterior) -> "Evidence":
        mean = posterior.mean[:, 0].T.contiguous()
        precision, log_volume = swept_inverse(posterior.covariance.permute(1, 2, 0))
        precision.diagonal().sub_(1)
        return cls(mean, precision, (mean.square().sum(0) - log_volume) / 2)

    def take(self, subjects: Tensor | slice) -> "Evidence":
        return Evidence(*(part[..., subjects] for part in self))


class Components(NamedTuple):
    """Log-weights [A, n], means [A, k, n], and covariances: [A, k, k], or [A, k, k, n] a record."""

    logs: Tensor
    means: Tensor
    covariances: Tensor

    def take(self, subjects: slice) -> "Components":
        return self._replace(logs=self.logs[:, subjects], means=self.means[..., subjects])

    def given(self, evidence: Evidence) -> "Components":
        """The posterior. Its weights sum to the record's density over its Gaussian one."""
        precisions, log_volumes = swept_inverse(self.covariances.permute(1, 2, 0))
        covariances, log_gains = swept_inverse(
            evidence.precision[:, :, None] + precisions[..., None]
        )
        # Measured from the record's own mean, so that a sharp record loses no digits.
        offsets = self.means - evidence.mean
        pulls = precisions.permute(2, 0, 1) @ offsets
        linear = (pulls + evidence.mean).transpose(0, 1)
        moves = (covariances * linear).sum(1)
        twice = (moves * linear).sum(0) - (offsets * pulls).sum(1) - log_gains
        logs = self.logs + evidence.constant + (twice - log_volumes[:, None]) / 2
        means = moves.transpose(0, 1) + evidence.mean
        return Components(logs, means, covariances.permute(2, 0, 1, 3))

    def given_any(self, imputations: Sequence[Evidence]) -> "Components":
        """The weights and moments of the posterior, over `imputations` made without a mixture."""
        if (count := len(imputations)) == 1:
            return self.given(imputations[0])
        tiled = self._replace(logs=self.logs.tile(count), means=self.means.tile(count))
        every = Evidence(*(torch.cat(parts, -1) for parts in zip(*imputations, strict=True)))
        logs, means, errors = (part.unflatten(-1, (count, -1)) for part in tiled.given(every))
        weights = logs.softmax(1)[:, None]
        centres = (weights * means).sum(2)
        offsets = means - centres[:, :, None]
        errors = ((errors + offsets[:, None] * offsets[:, :, None]) * weights[:, None]).sum(3)
        return Components(logs.logsumexp(1) - math.log(count), centres, errors)

    def draws(self, normals: Tensor, choices: Tensor, tilt: Tensor | None = None) -> Tensor:
        """[n, k, S] from `normals` [n or 1, k, S], and further ones to choose by [n or 1, S].

        A draw's small `tilt` [n, k, S] weighs its law by exp(tilt·z).
        """
        logs = self.logs.T[..., None]
        logs = logs if tilt is None else logs + self.means.permute(2, 0, 1) @ tilt
        chosen = (torch.special.ndtr(choices)[:, None] > logs.softmax(1).cumsum(1)[:, :-1]).sum(1)
        rows = torch.arange(len(logs), device=logs.device)[:, None]
        if self.covariances.dim() == 3:
            roots = torch.linalg.cholesky_ex(self.covariances).L[chosen]
        else:
            roots = torch.linalg.cholesky_ex(self.covariances.permute(3, 0, 1, 2)).L[rows, chosen]
        steps = normals.mT if tilt is None else normals.mT + (roots * tilt.mT[..., None]).sum(2)
        return (self.means[chosen, :, rows] + (roots * steps[:, :, None]).sum(-1)).mT


class Mixture(NamedTuple):
    """The mean of R mixtures: log-odds [R, C, d], means [R, C, k, d], covariances [R, C, k, k]."""

    gates: Tensor
    means: Tensor
    covariances: Tensor

    def at(self, design: Tensor) -> Components:
        """For subjects with the `design` [d, n]."""
        logs = (self.gates @ design).log_softmax(1).flatten(0, 1) - math.log(len(self.gates))
        return Components(logs, self.means.flatten(0, 1) @ design, self.covariances.flatten(0, 1))

    def guarded(self, design: Tensor) -> Components:
        """With a little of N(0, I), so that no subject is much less likely than without one."""
        logs, means, covariances = self.at(design)
        share = torch.full_like(logs[:1], math.log(GAUSSIAN_SHARE))
        return Components(
            torch.cat([logs + math.log1p(-GAUSSIAN_SHARE), share]),
            torch.cat([means, torch.zeros_like(means[:1])]),
            torch.cat([covariances, torch.ones_like(covariances[:1, 0]).diag_embed()]),
        )
