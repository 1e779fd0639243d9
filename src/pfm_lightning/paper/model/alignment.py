"""Axes for the whitened values that follow the subjects through time.

Whitening fixes the values only up to a rotation at each time. With axes along which subjects
keep their place, a skewed or two-humped direction stays the same direction, and the flow can
learn it once from all times together.
"""

import torch
from torch import Tensor

from pfm_lightning.model.process.cholesky import covariance
from pfm_lightning.model.process.state_space import StateSpace

NODES = 33


def aligned_axes(white: StateSpace) -> Tensor:
    """[NODES, p, p] rotations, from a whitened process at NODES even times in [0, 1].

    Each makes the correlation with the node before it symmetric (orthogonal Procrustes).
    """
    nodes = torch.arange(NODES - 1, device=white.clock.device)
    neighbours = covariance(white.take(torch.stack([nodes, nodes + 1], dim=1)))[:, 0, :, 1]
    identity = torch.eye(neighbours.shape[-1], dtype=neighbours.dtype, device=neighbours.device)
    # The small identity leaves alone those directions in which nothing persists.
    left, _, right = torch.linalg.svd(neighbours + 0.01 * identity)
    axes = [identity]
    for turn in left @ right:
        # A reflection cannot be interpolated, and only arises where the process is all noise.
        axes.append(axes[-1] @ turn if torch.linalg.det(turn) > 0 else axes[-1])
    return axes[NODES // 2].T @ torch.stack(axes)


def axes_at(axes: Tensor, times: Tensor) -> Tensor:
    """[N, p, p] rotations at `times` [N], interpolated and made exactly orthogonal again."""
    position = times.clamp(0, 1) * (NODES - 1)
    node = position.long().clamp(max=NODES - 2)
    between = torch.lerp(axes[node], axes[node + 1], (position - node)[:, None, None])
    root = torch.linalg.cholesky_ex(between @ between.mT).L
    return torch.linalg.solve_triangular(root, between, upper=False)
