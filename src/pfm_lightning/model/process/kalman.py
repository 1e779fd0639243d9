"""Exact Gaussian-process likelihood and conditioning, at a cost linear in the visits.

Shapes are those of `state_space`. `blur` [n, J, p] is further, independent variance of the seen
cells, by which a cell that is only known to lie in an interval is imitated.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from pfm_lightning.model.process.state_space import Dynamics, StateSpace


def standard_log_density(points: Tensor) -> Tensor:
    """log N(0, I) over the last dimension."""
    return -0.5 * (points.square().sum(-1) + points.shape[-1] * math.log(2 * math.pi))


class _Update(NamedTuple):
    observe: Tensor  # [n, p, d], zero in the rows of unseen cells
    gain: Tensor  # [n, p, d], covariance of the whitened innovation with the state
    whitener: Tensor  # [n, p, p]
    innovation: Tensor  # [n, p, S], whitened


def _filter(
    space: StateSpace, dynamics: Dynamics, values: Tensor, seen: Tensor, blur: Tensor | None
) -> Iterator[_Update]:
    subjects, visits, features, states = dynamics.observe.shape
    keep = seen[..., None].to(values.dtype)
    observe, noise = dynamics.observe * keep, space.noise * keep
    # An unseen cell becomes an observation of zero with unit noise, which changes nothing.
    extra = 1 - keep[..., 0] if blur is None else torch.where(seen, blur, 1)
    noise = noise @ noise.mT + torch.diag_embed(extra)
    values = torch.where(seen[..., None], values, 0)
    identity = torch.eye(features, dtype=values.dtype, device=values.device)
    mean = values.new_zeros(subjects, states, values.shape[-1])
    # The state's covariance is I − explained, which spares adding the shocks' covariance.
    explained = values.new_zeros(subjects, states, states)
    for visit in range(visits):
        here = observe[:, visit]
        if visit:
            mean = dynamics.advance(visit, mean)
            explained = dynamics.advance(visit, dynamics.advance(visit, explained).mT)
        cross = here - here @ explained
        root = torch.linalg.cholesky_ex(torch.baddbmm(noise[:, visit], cross, here.mT)).L
        whitener = torch.linalg.solve_triangular(root, identity, upper=False)
        gain, innovation = whitener @ cross, whitener @ (values[:, visit] - here @ mean)
        yield _Update(here, gain, whitener, innovation)
        mean = torch.baddbmm(mean, gain.mT, innovation)
        explained = torch.baddbmm(explained, gain.mT, gain)


def log_likelihood(
    space: StateSpace, values: Tensor, seen: Tensor, blur: Tensor | None = None
) -> Tensor:
    """[n, S] log-density of the cells of `values` [n, J, p, S] where `seen` [n, J, p] holds."""
    total = -0.5 * math.log(2 * math.pi) * seen.sum((1, 2))[:, None].to(values.dtype)
    for update in _filter(space, Dynamics(space), values, seen, blur):
        log_scale = update.whitener.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        total = total + log_scale - 0.5 * update.innovation.square().sum(1)
    return total


def whiten(
    space: StateSpace, values: Tensor, seen: Tensor, blur: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Σ^(−1/2)·values as [n, J·p, S], and the log-density [n, 1] of a record of zeros."""
    total, white = -0.5 * math.log(2 * math.pi) * seen.sum((1, 2))[:, None].to(values.dtype), []
    for update in _filter(space, Dynamics(space), values, seen, blur):
        total = total + update.whitener.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        white.append(update.innovation)
    return torch.cat(white, dim=1), total


def precisions(
    space: StateSpace, values: Tensor, seen: Tensor, blur: Tensor
) -> tuple[Tensor, Tensor]:
    """Σ⁻¹·values and the diagonal of Σ⁻¹, both [n, J, p], which predict a cell from all others."""
    dynamics = Dynamics(space)
    updates = list(_filter(space, dynamics, values[..., None], seen, blur))
    later = values.new_zeros(len(values), dynamics.observe.shape[-1], 1)
    spread = later * later.mT  # the covariance of `later`
    weights, diagonal = torch.empty_like(values), torch.empty_like(values)
    for visit, update in reversed(list(enumerate(updates))):
        weight = update.whitener.mT @ (update.innovation - update.gain @ later)
        gain = update.whitener.mT @ update.gain
        reach = gain @ spread
        inverse = update.whitener.mT @ update.whitener + reach @ gain.mT
        weights[:, visit], diagonal[:, visit] = weight[..., 0], inverse.diagonal(dim1=1, dim2=2)
        change = update.observe.mT @ (inverse @ update.observe / 2 - reach)
        spread = dynamics.retreat(visit, dynamics.retreat(visit, spread + change + change.mT).mT)
        later = dynamics.retreat(visit, torch.baddbmm(later, update.observe.mT, weight))
    return weights, diagonal


def draw(space: StateSpace, normals: Tensor) -> tuple[Tensor, Tensor]:
    """Prior draws of the smooth curve and of the noise, [n, J, p, S] each.

    `normals` is [n or 1, J, `space.shocks`, S].
    """
    dynamics = Dynamics(space)
    states = dynamics.observe.shape[-1]
    state, curve = torch.zeros_like(normals[:, 0, :states]), []
    for visit in range(normals.shape[1]):
        state = dynamics.advance(visit, state) + dynamics.shock(visit, normals[:, visit, :states])
        curve.append(dynamics.observe[:, visit] @ state)
    return torch.stack(curve, dim=1), space.noise @ normals[:, :, states:]


def condition(
    space: StateSpace, values: Tensor, seen: Tensor, normals: Tensor
) -> tuple[Tensor, Tensor]:
    """Draws of curve and noise at every cell, given that they add up to `values` where `seen`.

    A prior draw is moved by the conditional mean of what it missed (Matheron's rule).
    """
    curve, noise = draw(space, normals)
    return regress(space, values - curve - noise, seen, None, curve, noise)[:2]


def regress(
    space: StateSpace,
    misses: Tensor,
    seen: Tensor,
    blur: Tensor | None,
    curve: Tensor,
    noise: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """`curve` and `noise`, each moved by its conditional mean given `misses`; and Σ⁻¹·misses."""
    dynamics, curve = Dynamics(space), curve.clone()
    updates = list(_filter(space, dynamics, misses, seen, blur))
    later = curve.new_zeros(len(curve), dynamics.observe.shape[-1], curve.shape[-1])
    weights = torch.empty_like(curve)
    for visit, update in reversed(list(enumerate(updates))):
        weights[:, visit] = update.whitener.mT @ (update.innovation - update.gain @ later)
        later = torch.baddbmm(later, update.observe.mT, weights[:, visit])
        curve[:, visit] += dynamics.observe[:, visit] @ later
        later = dynamics.retreat(visit, later)
    earlier = torch.zeros_like(later)
    for visit, update in enumerate(updates):
        earlier = dynamics.advance(visit, earlier)
        curve[:, visit] += dynamics.observe[:, visit] @ earlier
        earlier = torch.baddbmm(earlier, update.observe.mT, weights[:, visit])
    return curve, noise + space.noise @ (space.noise.mT @ weights), weights
