"""Where the fit of a Gaussian process starts."""

import torch
from torch import nn

from pfm_lightning.model.process.algebra import signed
from pfm_lightning.model.process.gaussian import GaussianProcess
from pfm_lightning.model.process.visit_fits import Sample


@torch.no_grad()
def initialise(warp: nn.Module, process: GaussianProcess, sample: Sample, orders: int) -> None:
    """A mean of the first `orders`, and loadings from the principal axes of what it leaves."""
    kernel, total = process.kernel, sample.extent.total
    seen = ~sample.values.isnan()
    warped = warp(sample.values.nan_to_num())[0] * seen
    basis = kernel.basis(sample.context.times)[:, :orders]
    gram = total(torch.einsum("nm,na,nk->amk", basis, seen.to(basis.dtype), basis))
    ridge = torch.eye(orders, dtype=basis.dtype, device=basis.device)
    process.trend[0, :orders] = torch.linalg.solve(gram + ridge, total(warped.T @ basis)).T
    residuals = (warped - basis @ process.trend[0, :orders]) * seen
    counts = total(seen.sum(0).to(basis.dtype)).clamp(min=1).sqrt()
    variances, axes = torch.linalg.eigh(total(residuals.T @ residuals) / counts / counts[:, None])
    axes = signed(axes)
    principal = (axes * variances.clamp(min=1e-4).sqrt()).T.flip(0)
    features = len(principal)
    for column in range(len(kernel.loadings)):
        # Zero is a saddle, so surplus factors start as small slopes, parabolas and so on.
        order, axis = divmod(column, features)
        kernel.loadings[column, order] = 0.8 * 0.3**order * principal[axis]
    columns = kernel.columns()
    shares = principal.new_tensor(kernel.basis.term_shares).clamp(max=1).sqrt()
    columns += 0.2 * principal[: columns.shape[1]] * shares[:, None, None]
    kernel.log_variances.add_((0.5 * variances[0].clamp(min=1e-2)).log())
