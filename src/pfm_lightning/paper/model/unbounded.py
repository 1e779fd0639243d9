"""`Domain.encode` and `Domain.decode` for tensors, so that gradients reach the user's units.

A flow of single visits has no point masses, so decoding does not look for any.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.domains import Domain

_LARGEST_EXPONENT = 700.0


def to_unbounded(
    domains: Sequence[Domain], cells: Tensor, uniform: Floats
) -> tuple[Tensor, Tensor]:
    """Values [N, S, p] on the real line and log-Jacobians [N, S], of `cells` [N, p].

    `uniform` [S, p] places S versions of each cell that stands for an interval.
    """
    columns = map(_encode, domains, cells.T[..., None], uniform.T)
    unbounded, log_jacobians = zip(*columns, strict=True)
    return torch.stack(unbounded, dim=-1), torch.stack(log_jacobians).sum(0)


def from_unbounded(domains: Sequence[Domain], unbounded: Tensor) -> Tensor:
    """[N, p] in the user's units, with nothing rounded."""
    return torch.stack([*map(_decode, domains, unbounded.T)], dim=1)


def _encode(domain: Domain, values: Tensor, uniform: Floats) -> tuple[Tensor, Tensor]:
    start, end = domain.ends(values.numpy(force=True))
    spread = values.new_tensor(start + (end - start) * uniform)
    if not domain.levels:
        # An interval moves with its value. Levels count by rank, which has no derivative.
        spread = spread + (values - values.detach())
    if domain.lower is None and domain.upper is None:
        return spread, torch.zeros_like(spread)
    unbounded, log_slopes = torch.zeros_like(spread), []
    for sign, edge, margin in zip((1, -1), domain.edges, domain.margins, strict=True):
        if math.isfinite(edge):
            distance = sign * (spread - edge)
            beyond = distance <= 0
            logarithm = torch.where(beyond, 2 * margin - distance, distance).log()
            tamed = torch.where(beyond, 2 * math.log(margin) - logarithm, logarithm)
            unbounded = unbounded + sign * tamed
            log_slopes.append(-logarithm)
    log_widths = values.new_tensor(np.log(np.where(end > start, end - start, 1.0)))
    return unbounded, torch.stack(log_slopes).logsumexp(0) + log_widths


def _decode(domain: Domain, unbounded: Tensor) -> Tensor:
    if domain.lower is None and domain.upper is None:
        values = unbounded
    else:
        values = _between_edges(domain, unbounded).clamp(domain.lower, domain.upper)
    if not domain.levels:
        return values
    levels = values.new_tensor(domain.levels)
    below = values.long().clamp(0, len(levels) - 2)
    return torch.lerp(levels[below], levels[below + 1], values - below)


def _between_edges(domain: Domain, unbounded: Tensor) -> Tensor:
    (low, high), exponent = domain.edges, unbounded.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    if domain.upper is None:
        return low + exponent.exp()
    if domain.lower is None:
        return high - (-exponent).exp()
    # From the nearer edge, which keeps the digits of values close to it.
    above, below = (high - low) * exponent.sigmoid(), (high - low) * (-exponent).sigmoid()
    return torch.where(exponent < 0, low + above, high - below)
