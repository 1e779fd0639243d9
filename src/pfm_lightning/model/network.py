"""Many networks of one shape as one batched network."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, Self

import torch
from torch import Tensor, nn

Activation = Literal["relu", "silu"]


class NetworkStack(nn.Module, ABC):
    """E independent networks, which `forward` takes from [E, in, B] to [E, out, B]."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def initialise(self, generator: torch.Generator, as_correction: bool = False) -> None:
        """Draw the weights, leaving the global random state alone. A correction starts at zero."""

    @abstractmethod
    def single(self, copy: int, inputs: Tensor) -> Tensor:
        """[out, B] from [in, B] by one of the trained networks, in the precision of `inputs`."""

    @abstractmethod
    def joined(self, others: Sequence[Self]) -> Self:
        """A new stack of these networks and then those of `others`."""

    @abstractmethod
    def load_from(self, source: Self, start: int, only: Sequence[int] | None = None) -> None:
        """Take over the networks of `source` from number `start` on, or `only` some of those."""


class StackedMLP(NetworkStack):
    """E independent perceptrons of one shape. A step for all costs far less than E steps.

    The batch is the last dimension: with such narrow layers, matrix products are then up to
    three times as fast.
    """

    def __init__(self, copies: int, sizes: Sequence[int], activation: Activation) -> None:
        super().__init__()
        self.activation = activation
        self.weights = nn.ParameterList(torch.zeros(copies, b, a) for a, b in pairwise(sizes))
        self.biases = nn.ParameterList(torch.zeros(copies, size, 1) for size in sizes[1:])

    def __len__(self) -> int:
        return len(self.weights[0])

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        """Weights [E, out, in] and biases [E, out, 1] of each layer."""
        return list(zip(self.weights.parameters(), self.biases.parameters(), strict=True))

    @torch.no_grad()
    def initialise(self, generator: torch.Generator, as_correction: bool = False) -> None:
        """Draw the weights as `nn.Linear` does.

        A correction's first layer is drawn twice as large, since nearly linear units would take a
        thousand steps to find a shape such as two humps.
        """
        for weight, bias in self.layers():
            for tensor in (weight, bias):
                uniform = torch.rand(tensor.shape, generator=generator)
                tensor.copy_((2 * uniform - 1) / weight.shape[2] ** 0.5)
        if as_correction:
            for tensors in (self.weights, self.biases):
                tensors[0].mul_(2)
                tensors[-1].zero_()

    def activate(self, hidden: Tensor) -> Tensor:
        """Apply the nonlinearity."""
        return hidden.relu_() if self.activation == "relu" else nn.functional.silu(hidden)

    def forward(self, inputs: Tensor) -> Tensor:
        *hidden, (last_weight, last_bias) = self.layers()
        for weight, bias in hidden:
            inputs = self.activate(torch.baddbmm(bias, weight, inputs))
        return torch.baddbmm(last_bias, last_weight, inputs)

    def single(self, copy: int, inputs: Tensor) -> Tensor:
        for depth, (weight, bias) in enumerate(self.layers()):
            hidden = self.activate(inputs) if depth else inputs
            inputs = torch.addmm(bias[copy].to(inputs.dtype), weight[copy].to(inputs.dtype), hidden)
        return inputs

    def joined(self, others: Sequence[Self]) -> Self:
        stacked = copy.deepcopy(self)
        parameters = (network.parameters() for network in (stacked, self, *others))
        for target, *sources in zip(*parameters, strict=True):
            target.data = torch.cat([source.detach() for source in sources])
        return stacked.requires_grad_()

    @torch.no_grad()
    def load_from(self, source: Self, start: int, only: Sequence[int] | None = None) -> None:
        places = slice(None) if only is None else list(only)
        for target, tensor in zip(self.parameters(), source.parameters(), strict=True):
            target[places] = tensor[start : start + len(self)][places].to(target.device)
