"""The rivals' network, at the paper's size, and its optimiser."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

import torch
from torch import Tensor, nn

HIDDEN_LAYERS, WIDTH = 3, 30


class Perceptrons(nn.Module):
    """Independent ReLU networks evaluated together: [copies, rows, inputs] to [.., outputs]."""

    def __init__(self, inputs: int, outputs: int, copies: int, random: torch.Generator) -> None:
        super().__init__()
        shapes = list(pairwise([inputs, *[WIDTH] * HIDDEN_LAYERS, outputs]))
        self.weights = nn.ParameterList(
            torch.randn(copies, fan_in, fan_out, generator=random) / fan_in**0.5
            for fan_in, fan_out in shapes
        )
        self.biases = nn.ParameterList(torch.zeros(copies, 1, fan_out) for _, fan_out in shapes)

    def forward(self, rows: Tensor) -> Tensor:
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            rows = torch.baddbmm(bias, rows.relu() if layer else rows, weight)
        return rows


def descend(
    parameters: Iterable[Tensor], loss: Callable[[], Tensor], steps: int, rate: float
) -> Iterator[int]:
    """Adam with a warm-up and a cosine decay; yields the number of steps taken after each."""
    optimiser = torch.optim.Adam(parameters, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, rate, total_steps=steps, pct_start=0.05, cycle_momentum=False
    )
    for step in range(1, steps + 1):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
        schedule.step()
        yield step
