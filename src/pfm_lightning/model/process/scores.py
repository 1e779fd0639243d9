"""A subject's leading principal-component scores z, as linear functionals of its whole curve."""

import math

import torch
from torch import Tensor

from pfm_lightning.model.process.algebra import signed
from pfm_lightning.model.process.cholesky import covariance
from pfm_lightning.model.process.state_space import Dynamics, StateSpace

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


def state_links(nodes: StateSpace, weights: Tensor, space: StateSpace) -> Tensor:
    """[n, J, d, k] the covariance of z with the state of `space`, where z has covariance I.

    `space` is the process of `nodes` at [n, J] visits; it may have further rough columns.
    """
    static, rough, smooth = (part.mT @ weights for part in nodes[:3])

    def links(clock: Tensor, further: int) -> Tensor:
        decay = (-(clock[..., :1] - nodes.clock[:, 0]).abs()).exp()
        lag = math.sqrt(3) * (clock[..., -1:] - nodes.clock[:, -1])
        fade, shape = (-lag.abs()).exp(), clock.shape[:-1]
        parts = [
            static.sum(0).expand(*shape, -1, -1),
            torch.tensordot(decay, rough, 1),
            rough.new_zeros(*shape, further, rough.shape[-1]),
            torch.tensordot((1 + lag.abs()) * fade, smooth, 1),
            torch.tensordot(-lag * fade, smooth, 1),
        ]
        return torch.cat(parts, dim=-2)

    loadings = torch.cat([static, rough, smooth, 0 * smooth], dim=1)
    variances, axes = torch.linalg.eigh((loadings.mT @ links(nodes.clock, 0)).sum(0))
    # A score that the process does not have is left as noise of its own.
    whitener = axes * (variances.clamp(min=0) + 1e-9) ** -0.5 @ axes.T
    return links(space.clock, space.rough.shape[-1] - nodes.rough.shape[-1]) @ whitener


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
