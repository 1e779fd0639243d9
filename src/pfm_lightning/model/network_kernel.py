"""The paper's kernel A(s)A(t)ᵀ with a network for A, and the nugget that makes it invertible."""

import torch
from torch import Tensor, nn

from pfm_lightning.model.kalman import StateSpace
from pfm_lightning.model.network import StackedMLP

# Up to here, elementwise products beat a batch of tiny matrix products.
_FEW_FEATURES = 6


class NetworkKernel(nn.Module):
    """C(s, t) = A(s)A(t)ᵀ + σ²I·1{same visit}, with `copies` separate networks for A."""

    nugget: Tensor

    def __init__(self, features: int, rank: int, copies: int, width: int, depth: int) -> None:
        super().__init__()
        self.features = features
        self.network = StackedMLP(copies, [1, *[width] * depth, features * rank], "relu")
        # Until it is trained: unit variance, half of it shared between a subject's visits.
        self.network.biases[-1].data += 0.5**0.5 * torch.eye(features, rank).view(-1, 1)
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


def moment_loss(latent: Tensor, factors: Tensor) -> Tensor:
    """[E] the mean of ‖z₁z₂ᵀ − A₁A₂ᵀ‖²_F for z [E, p, 2, B] and A [E, p, r, 2, B] of B pairs."""
    left, right = factors.unbind(3)
    if factors.shape[1] <= _FEW_FEATURES:
        modelled = (left[:, :, None] * right[:, None]).sum(3)
    else:
        modelled = torch.einsum("earb,ecrb->eacb", left, right)
    misses = torch.addcmul(modelled, latent[:, :, None, 0], latent[:, None, :, 1], value=-1)
    return misses.square().sum((1, 2, 3)) / latent.shape[3]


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
