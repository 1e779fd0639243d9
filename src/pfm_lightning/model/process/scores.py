"""A subject's leading principal-component scores z, as linear functionals of its whole curve."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pfm_lightning.model.process.algebra import signed
from pfm_lightning.model.process.cholesky import covariance
from pfm_lightning.model.process.state_space import Dynamics, StateSpace, matern

NODES = 16


def principal_functionals(nodes: StateSpace, count: int) -> Tensor:
    """[NODES, p, k] weights on the curve at `nodes` [NODES], with every feature counting alike."""
    curve = nodes._replace(noise=0 * nodes.noise)
    spread = curve.marginal().diagonal(dim1=1, dim2=2).mean(0).sqrt()[:, None]
    scaled = curve.mapped(lambda loadings: loadings / spread)
    joint = covariance(StateSpace(*(part[None] for part in scaled))).flatten(3).flatten(0, 2)
    variances, axes = (part[..., -count:].flip(-1) for part in torch.linalg.eigh(joint))
    axes = signed(axes)
    weights = axes / variances.clamp(min=1e-9 * variances[0]).sqrt()
    return weights.view(NODES, -1, count) / spread


def curve_links(nodes: StateSpace, weights: Tensor, space: StateSpace) -> Tensor:
    """[n, J, p, F] the covariance of the curves in `space` with F sums of those at `nodes`.

    `nodes` is [n or 1, Q] and `weights` [Q, p, F]. Further rough columns are independent.
    """
    static, rough, smooth = (part.mT @ weights for part in nodes[:3])
    gaps = (space.clock[:, :, None, [0, -1]] - nodes.clock[:, None]).abs()
    shared = space.rough[..., : rough.shape[2]]
    total = space.factors @ static.sum(1)[:, None]
    for loadings, part, lagged in (
        (shared, rough, (-gaps[..., 0]).exp()),
        (space.smooth, smooth, matern(gaps[..., 1])),
    ):
        total = total + loadings @ (lagged @ part.flatten(2)).unflatten(2, part.shape[2:])
    return total


class Functionals(NamedTuple):
    """k scores, as sums with `weights` [NODES, p, k] of a curve at the `nodes` [1, NODES].

    A `space` is the process of `nodes` at [n, J] visits; it may have further rough columns.
    """

    nodes: StateSpace
    weights: Tensor

    @classmethod
    def whitened(cls, nodes: StateSpace, weights: Tensor) -> "Functionals":
        """With covariance I, for `nodes` [NODES]."""
        nodes = StateSpace(*(part[None] for part in nodes))
        covariance = weights.flatten(0, 1).T @ curve_links(nodes, weights, nodes)[0].flatten(0, 1)
        variances, axes = torch.linalg.eigh(covariance)
        # A score that the process does not have is left as noise of its own.
        return cls(nodes, weights @ (axes * (variances.clamp(min=0) + 1e-9) ** -0.5 @ axes.T))

    def turned(self, rotation: Tensor) -> "Functionals":
        return self._replace(weights=self.weights @ rotation)

    def links(self, space: StateSpace) -> Tensor:
        """[n, J, p, k] their covariance with the values."""
        return curve_links(self.nodes, self.weights, space)

    def state_links(self, space: StateSpace) -> Tensor:
        """[n, J, d, k] their covariance with the state."""
        static, rough, smooth = (part[0].mT @ self.weights for part in self.nodes[:3])
        clock, nodes, shape = space.clock, self.nodes.clock[0], space.clock.shape[:-1]
        lag = math.sqrt(3) * (clock[..., -1:] - nodes[:, -1])
        decay, fade = (-(clock[..., :1] - nodes[:, 0]).abs()).exp(), (-lag.abs()).exp()
        parts = [
            static.sum(0).expand(*shape, -1, -1),
            torch.tensordot(decay, rough, 1),
            rough.new_zeros(*shape, space.rough.shape[-1] - rough.shape[1], rough.shape[2]),
            torch.tensordot((1 + lag.abs()) * fade, smooth, 1),
            torch.tensordot(-lag * fade, smooth, 1),
        ]
        return torch.cat(parts, dim=-2)


def root(covariances: Tensor) -> Tensor:
    """The symmetric root of covariances that rounding may have left a little indefinite."""
    variances, axes = torch.linalg.eigh(covariances)
    return axes * variances.clamp(min=0).sqrt()[..., None, :] @ axes.mT


def scores_of_draw(space: StateSpace, links: Tensor, normals: Tensor, further: Tensor) -> Tensor:
    """[n, k, S] the scores of the curves that `kalman.draw` makes of `normals`.

    `further` [n, k, S] normals stand for the curve between the visits.
    """
    loadings = Dynamics(space).unshock(links).flatten(1, 2)
    identity = torch.eye(links.shape[-1], dtype=links.dtype, device=links.device)
    shocks = normals[:, :, : links.shape[2]].flatten(1, 2)
    return loadings.mT @ shocks + root(identity - loadings.mT @ loadings) @ further
