"""The paper's kernel A(s)A(t)ᵀ with a network for A, and the nugget that makes it invertible."""

from typing import Any

import torch
from torch import Tensor, nn

from pfm_lightning.model.network import NetworkStack, StackedMLP
from pfm_lightning.model.process.state_space import StateSpace


class NetworkKernel(nn.Module):
    """C(s, t) = A(s)A(t)ᵀ + σ²I·1{same visit}, with A from a stack of networks."""

    nugget: Tensor

    def __init__(self, features: int, network: NetworkStack) -> None:
        super().__init__()
        self.features, self.network = features, network
        if isinstance(network, StackedMLP):
            # Until it is trained: unit variance, half of it shared between a subject's visits.
            bias = network.biases[-1].data
            bias += 0.5**0.5 * torch.eye(features, bias.shape[1] // features).view(-1, 1)
        self.register_buffer("nugget", torch.tensor(0.5, dtype=torch.float64))

    def forward(self, times: Tensor, copy: int) -> StateSpace:
        """The kernel at `times` [N]."""
        outputs = self.network.single(copy, kernel_inputs(times)[None])
        factors = outputs.T.unflatten(1, (self.features, -1))
        identity = torch.eye(self.features, dtype=times.dtype, device=times.device)
        noise = (self.nugget.sqrt() * identity).expand(len(times), -1, -1)
        absent = factors[..., :0]
        return StateSpace(factors, absent, absent, noise, times.new_zeros(len(times), 2))


def kernel_inputs(times: Tensor) -> Tensor:
    """The network's input at `times`."""
    return times.clamp(0, 1) - 0.5


class _MomentLoss(torch.autograd.Function):
    """The p × r products as a few elementwise steps over the batch.

    Batched products of such tiny matrices, and their autograd, take several times as long.
    """

    @staticmethod
    def forward(ctx: Any, latent: Tensor, factors: Tensor) -> Tensor:
        misses = -latent[:, :, None, 0] * latent[:, None, :, 1]
        for column in factors.unbind(2):
            misses.addcmul_(column[:, :, None, 0], column[:, None, :, 1])
        ctx.save_for_backward(misses, factors)
        return torch.linalg.vector_norm(misses.flatten(1), dim=1) ** 2 / latent.shape[3]

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[None, Tensor]:
        misses, factors = ctx.saved_tensors
        misses = misses * (2 * outer[0] / misses.shape[3]).view(-1, 1, 1, 1)
        gradient = torch.zeros_like(factors)
        left, right = gradient.unbind(3)
        for feature, row in enumerate(factors.unbind(1)):
            left.addcmul_(misses[:, :, feature, None], row[:, None, :, 1])
            right.addcmul_(misses[:, feature, :, None], row[:, None, :, 0])
        return None, gradient


def moment_loss(latent: Tensor, factors: Tensor) -> Tensor:
    """[E] the mean of ‖z₁z₂ᵀ − A₁A₂ᵀ‖²_F for z [E, p, 2, B] and A [E, p, r, 2, B] of B pairs."""
    loss: Tensor = _MomentLoss.apply(latent, factors)
    return loss


def nugget_profile(factors: Tensor, latent: Tensor, owners: Tensor, nuggets: Tensor) -> Tensor:
    """The log-likelihood, up to a constant, of `latent` [N, p] for each of `nuggets` [G].

    `factors` is [N, p, r], and `owners` [N] numbers the subjects. By Woodbury's identity one
    r × r eigendecomposition a subject serves every nugget.
    """
    rank, subjects = factors.shape[-1], int(owners.max()) + 1
    gram = factors.new_zeros(subjects, rank, rank).index_add_(0, owners, factors.mT @ factors)
    loaded = (latent[:, None] @ factors)[:, 0]
    spread, axes = torch.linalg.eigh(gram)
    along = (gram.new_zeros(subjects, rank).index_add_(0, owners, loaded)[:, None] @ axes) ** 2
    shifted = spread.clamp(min=0).flatten() + nuggets[:, None]
    distance = (latent.square().sum() - (along.flatten() / shifted).sum(1)) / nuggets
    volume = shifted.log().sum(1) + (latent.numel() - spread.numel()) * nuggets.log()
    return -(distance + volume) / 2
