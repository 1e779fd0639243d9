"""The vector field v(u, t, x), its training target, and its divergence."""

import math
from typing import Literal

import torch
from torch import Tensor

from pfm_lightning.model.network import StackedMLP

Path = Literal["straight", "spherical"]


def bridge(path: Path, noise: Tensor, data: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """The point at `u` on the path from `noise` to `data`, and its velocity.

    The spherical path keeps a standard Gaussian as it is, so there the best field for data
    that are already Gaussian is zero.
    """
    if path == "straight":
        return torch.lerp(noise, data, u), data - noise
    cos, sin = torch.cos(math.pi / 2 * u), torch.sin(math.pi / 2 * u)
    return cos * noise + sin * data, math.pi / 2 * (cos * data - sin * noise)


def field_inputs(points: Tensor, u: Tensor, conditions: Tensor) -> Tensor:
    """The network's input: `points` [..., p], `u` [..., 1] and `conditions` [..., k]."""
    return torch.cat([points, u - 0.5, conditions], dim=-1)


def envelope(path: Path, u: Tensor) -> Tensor:
    """The factor on the network's output. Between centred laws, v is 0 at a sphere's two ends."""
    return torch.ones_like(u) if path == "straight" else torch.sin(math.pi * u)


class Velocity:
    """One network of a stack as a field on N points with fixed `conditions` [N, k]."""

    def __init__(self, network: StackedMLP, copy: int, path: Path, conditions: Tensor) -> None:
        like = conditions.dtype
        (first, bias), *rest = [(w[copy].to(like), b[copy].to(like)) for w, b in network.layers()]
        features = rest[-1][0].shape[1]
        self.network, self.path, self.rest = network, path, rest
        self.entry, self.drift = first[:features], first[features]
        self.fixed = torch.addmm(bias, conditions, first[features + 1 :])

    def _run(self, u: Tensor, points: Tensor, slopes: list[Tensor] | None = None) -> Tensor:
        hidden = torch.addmm(self.fixed, points, self.entry).add_((u - 0.5) * self.drift)
        for weight, bias in self.rest:
            if slopes is None:
                hidden = self.network.activate(hidden)
            elif self.network.activation == "relu":
                hidden = hidden.relu_()
                slopes.append(hidden.sign())
            else:
                gate = hidden.sigmoid()
                hidden = hidden * gate
                slopes.append(torch.lerp(hidden, gate.new_ones(()), gate))
            hidden = torch.addmm(bias, hidden, weight)
        return hidden * envelope(self.path, u)

    def __call__(self, u: Tensor, points: Tensor) -> Tensor:
        """v at `points` [N, p]."""
        return self._run(u, points)

    def with_divergence(
        self, u: Tensor, points: Tensor, probes: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """v and its divergence [N, 1], or Hutchinson's estimates [N, k] from `probes` [N, k, p].

        The Jacobian is W₀D₁W₁…D_L W_L with diagonal slopes D, so no autograd is needed.
        """
        slopes: list[Tensor] = []
        velocity = self._run(u, points, slopes)
        weights = [weight for weight, _ in self.rest]
        if probes is None:
            trace = _exact_trace(self.entry, weights, slopes)[:, None]
        else:
            tangents = probes @ self.entry
            for slope, weight in zip(slopes, weights, strict=True):
                tangents = (tangents * slope[:, None]) @ weight
            trace = (tangents * probes).sum(-1)
        return velocity, trace * envelope(self.path, u)


def _exact_trace(entry: Tensor, weights: list[Tensor], slopes: list[Tensor]) -> Tensor:
    loop = weights[-1] @ entry
    if len(slopes) == 1:
        return slopes[0] @ loop.diagonal()
    if len(slopes) == 2:
        # With two hidden layers the cost does not depend on p.
        return ((slopes[0] @ (weights[0] * loop.T)) * slopes[1]).sum(-1)
    shape = (len(slopes[0]), *entry.shape)
    tangents = (slopes[0] @ (entry.T[:, :, None] * weights[0][:, None]).flatten(1)).view(shape)
    for slope, weight in zip(slopes[1:-2], weights[1:-2], strict=True):
        tangents = (tangents * slope[:, None]) @ weight
    back = slopes[-1] @ (weights[-1][:, :, None] * weights[-2].T[:, None]).flatten(1)
    return (tangents.mul_(back.view(shape)).sum(1) * slopes[-2]).sum(-1)
