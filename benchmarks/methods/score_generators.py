"""Generators of vectors. Each learns from white FPCA scores [n, K] and returns [count, K]."""

from collections import deque
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from benchmarks.methods.networks import Perceptrons, descend

STEPS, BATCH, LEARNING_RATE = 3000, 256, 1e-2
SAMPLING_STEPS = 500

Field = Callable[[Tensor, Tensor], Tensor]
Path = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def gaussian(scores: np.ndarray, count: int, seed: int, steps: int) -> np.ndarray:
    """Draws with the scores' mean and covariance; there is nothing to train."""
    covariance = np.atleast_2d(np.cov(scores.T))
    return np.random.default_rng(seed).multivariate_normal(scores.mean(0), covariance, count)


def flow_matching(scores: np.ndarray, count: int, seed: int, steps: int) -> np.ndarray:
    """Straight paths from noise to data (Lipman et al. 2022), followed by Euler steps."""

    def path(data: Tensor, noise: Tensor, progress: Tensor) -> tuple[Tensor, Tensor]:
        return torch.lerp(noise, data, progress), data - noise

    random = torch.Generator().manual_seed(seed)
    velocity = _learn(scores, path, steps, random)
    points = torch.randn(count, scores.shape[1], generator=random)
    for progress in (torch.arange(SAMPLING_STEPS) + 0.5) / SAMPLING_STEPS:
        points += velocity(points, progress.expand(count, 1)) / SAMPLING_STEPS
    return points.double().numpy()


def diffusion(scores: np.ndarray, count: int, seed: int, steps: int) -> np.ndarray:
    """Denoising diffusion (Ho et al. 2020) with a cosine schedule and ancestral sampling.

    The network predicts cos·noise − sin·data and not the noise, which would make a network 30
    wide spend itself on copying its input.
    """

    def path(data: Tensor, noise: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        cos, sin = torch.cos(level * torch.pi / 2), torch.sin(level * torch.pi / 2)
        return cos * data + sin * noise, cos * noise - sin * data

    random = torch.Generator().manual_seed(seed)
    predict = _learn(scores, path, steps, random)
    points = torch.randn(count, scores.shape[1], generator=random)
    levels = torch.linspace(1, 0, SAMPLING_STEPS + 1)
    cos, sin = torch.cos(levels * torch.pi / 2), torch.sin(levels * torch.pi / 2)
    for now in range(SAMPLING_STEPS):
        clean = cos[now] * points - sin[now] * predict(points, levels[now].expand(count, 1))
        kept = cos[now] / cos[now + 1]
        share = (1 - kept**2) / sin[now] ** 2
        mean = share * cos[now + 1] * clean + kept * (sin[now + 1] / sin[now]) ** 2 * points
        points = mean + share.sqrt() * sin[now + 1] * torch.randn(points.shape, generator=random)
    return points.double().numpy()


SCORE_GENERATORS = {
    "gaussian-scores": gaussian,
    "diffusion": diffusion,
    "flow-matching": flow_matching,
}


def _learn(scores: np.ndarray, path: Path, steps: int, random: torch.Generator) -> Field:
    """Regress the target of `path` on its point and its position in [0, 1]."""
    data = torch.tensor(scores, dtype=torch.float32)
    network = Perceptrons(data.shape[1] + 1, data.shape[1], 1, random)

    def field(points: Tensor, position: Tensor) -> Tensor:
        return network(torch.cat([points, 4 * position - 2], 1)[None])[0]

    def loss() -> Tensor:
        batch = data[torch.randint(len(data), (BATCH,), generator=random)]
        position = torch.rand(BATCH, 1, generator=random)
        points, target = path(batch, torch.randn(batch.shape, generator=random), position)
        return (field(points, position) - target).square().mean()

    deque(descend(network.parameters(), loss, steps, LEARNING_RATE), maxlen=0)
    network.requires_grad_(False)
    return field
