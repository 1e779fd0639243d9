"""Algorithm 1 of the paper as a plain PyTorch loop: the yardstick for speed."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

STEPS, BATCH, WIDTH = 20_000, 500, 30
_SOLVER_STEPS = 32


def _network(inputs: int, outputs: int) -> nn.Sequential:
    hidden = [
        layer for size in (inputs, WIDTH, WIDTH) for layer in (nn.Linear(size, WIDTH), nn.ReLU())
    ]
    return nn.Sequential(*hidden, nn.Linear(WIDTH, outputs))


def _train(network: nn.Module, loss: Callable[[], Tensor], steps: int) -> None:
    optimiser = torch.optim.Adam(network.parameters(), lr=1e-3)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()


def plain_fit(table: pd.DataFrame, steps: int = STEPS) -> tuple[nn.Module, nn.Module]:
    """The vector field and the kernel factor. Nothing is denoised, validated or logged."""
    table = table.sort_values(["id", "time"])
    values = torch.tensor(table.drop(columns=["id", "time"]).to_numpy(np.float32))
    values, features = (values - values.mean(0)) / values.std(0), values.shape[1]
    times = torch.tensor(table[["time"]].to_numpy(np.float32))
    counts = torch.tensor(table.groupby("id").size().to_numpy())
    starts = counts.cumsum(0) - counts
    field, factor = _network(features + 2, features), _network(1, features**2)

    def visits(each: int) -> Tensor:
        subjects = torch.randint(len(counts), (BATCH,))
        return starts[subjects] + (torch.rand(each, BATCH) * counts[subjects]).long()

    def flow_loss() -> Tensor:
        chosen, u, noise = visits(1)[0], torch.rand(BATCH, 1), torch.randn(BATCH, features)
        data = values[chosen]
        velocity = field(torch.cat([u, times[chosen], torch.lerp(noise, data, u)], dim=1))
        return (velocity - (data - noise)).square().sum(1).mean()

    _train(field, flow_loss, steps)
    latent = values.clone()
    with torch.no_grad():
        for step in range(_SOLVER_STEPS):
            u = torch.full_like(times, 1 - (step + 0.5) / _SOLVER_STEPS)
            latent -= field(torch.cat([u, times, latent], dim=1)) / _SOLVER_STEPS

    def moment_loss() -> Tensor:
        pairs = visits(2)
        left, right = factor(times[pairs]).view(2, BATCH, features, features)
        first, second = latent[pairs]
        return (first[:, :, None] * second[:, None] - left @ right.mT).square().sum((1, 2)).mean()

    _train(factor, moment_loss, steps)
    return field, factor
