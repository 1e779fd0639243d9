"""The splines of a latent kernel, of a process that only fills empty cells, and of format 1.

Their knots are even, so they swing between the visits of an uneven schedule. See `natural_basis`.
"""

import torch
from torch import Tensor, nn

SPLINES = 24
ORDERS = 16


def _b_splines(times: Tensor) -> Tensor:
    """[N, SPLINES] cubic B-splines with even knots on [0, 1]."""
    centres = torch.arange(SPLINES, dtype=times.dtype, device=times.device) - 1
    distance = (times[:, None] * (SPLINES - 3) - centres).abs()
    return ((2 - distance).clamp(min=0) ** 3 - 4 * (1 - distance).clamp(min=0) ** 3) / 6


class TimeBasis(nn.Module):
    """Splines that are orthonormal over the visit times and sorted by roughness.

    In this (Demmler-Reinsch) basis, smoothing a curve is shrinking its later coefficients.
    Outside [0, 1] every function keeps its value at the nearest end.
    """

    coefficients: Tensor
    orders, loading_orders, term_shares, resolution = ORDERS, 8, (1.0, 1.0, 1.0), 0.0

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("coefficients", torch.zeros(SPLINES, ORDERS, dtype=torch.float64))

    def adapt(self, times: Tensor) -> None:
        """Orthonormalise over `times` [N]."""
        seen = _b_splines(times)
        even = _b_splines(torch.linspace(0, 1, 200, dtype=times.dtype, device=times.device))
        # The even share keeps the functions bounded where nobody was seen.
        gram = 0.8 * seen.T @ seen / len(seen) + 0.2 * even.T @ even / len(even)
        identity = torch.eye(SPLINES, dtype=times.dtype, device=times.device)
        first, second, third = (identity.diff(n=order, dim=0) for order in (1, 2, 3))
        # The small terms sort constant, line and parabola, which third differences cannot.
        roughness = third.T @ third + 1e-3 * second.T @ second + 1e-6 * first.T @ first
        whitener = torch.linalg.inv(torch.linalg.cholesky(gram))
        vectors = torch.linalg.eigh(whitener @ roughness @ whitener.T).eigenvectors
        coefficients = whitener.T @ vectors[:, :ORDERS]
        self.coefficients.copy_(coefficients * coefficients[-1].sign())

    def forward(self, times: Tensor) -> Tensor:
        """[N, ORDERS] values at `times` [N]."""
        return _b_splines(times.clamp(0, 1)) @ self.coefficients
