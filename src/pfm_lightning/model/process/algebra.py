"""Small steps of linear algebra that several fits share."""

import torch
from torch import Tensor


def signed(axes: Tensor) -> Tensor:
    """Eigenvectors have no sign of their own, so each column's largest entry is made positive."""
    return axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()


def inverse_of(matrices: Tensor) -> Tensor:
    """Of positive definite matrices. One that is not gives nonsense, and no error."""
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(matrices).L)
