"""Small steps of linear algebra that several fits share."""

import torch
from torch import Tensor


def signed(axes: Tensor) -> Tensor:
    """Eigenvectors have no sign of their own, so each column's largest entry is made positive."""
    return axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()


def inverse_of(matrices: Tensor) -> Tensor:
    """Of positive definite matrices. One that is not gives nonsense, and no error."""
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(matrices).L)


def swept_inverse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Of positive definite `matrices` [k, k, ...], and their log-determinants.

    For many small ones, this layout is several times as quick as LAPACK's.
    """
    matrices = matrices.clone(memory_format=torch.contiguous_format)
    log_volumes = torch.zeros_like(matrices[0, 0])
    for place in range(len(matrices)):
        row = matrices[place].clone()
        scaled = row / row[place]
        matrices.addcmul_(row[:, None], scaled, value=-1)
        matrices[place] = matrices[:, place] = scaled
        matrices[place, place] = -1 / row[place]
        log_volumes += row[place].log()
    return matrices.neg_(), log_volumes
