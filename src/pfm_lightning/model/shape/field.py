"""The vector field v(u, t, x), its training target, and its divergence."""

import math
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from pfm_lightning.model.network import NetworkStack, StackedMLP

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


def matching_loss(field: Tensor, target: Tensor, weights: Tensor) -> Tensor:
    """The loss of every flow: the weighted sum of the field's squared errors."""
    return (weights * (field - target).square()).sum()


def field_inputs(points: Tensor, u: Tensor, conditions: Tensor) -> Tensor:
    """The network's input: `points` [..., p, B], `u` [..., 1, B] and `conditions` [..., k, B]."""
    return torch.cat([points, u - 0.5, conditions], dim=-2)


def envelope(path: Path, u: Tensor) -> Tensor:
    """The factor on the network's output. Between centred laws, v is 0 at a sphere's two ends."""
    return torch.ones_like(u) if path == "straight" else torch.sin(math.pi * u)


class Velocity:
    """One network of a stack as a field on N points [p, N] with fixed `conditions` [k, N]."""

    keeps_graph = False

    def __init__(self, network: NetworkStack, copy: int, path: Path, conditions: Tensor) -> None:
        self.network, self.copy, self.path, self.conditions = network, copy, path, conditions

    def __call__(self, u: Tensor, points: Tensor) -> Tensor:
        """v at `points`."""
        inputs = field_inputs(points, u.expand(1, points.shape[1]), self.conditions)
        return self.network.single(self.copy, inputs) * envelope(self.path, u)

    def with_divergence(
        self, u: Tensor, points: Tensor, probes: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """v and its divergence [1, N], or Hutchinson's estimates [k, N] from `probes` [k, p, N]."""
        with torch.inference_mode(False), torch.enable_grad():
            points = points.clone().requires_grad_()
            velocity = self(u.clone(), points)
            axes = torch.eye(len(points), dtype=points.dtype, device=points.device)
            directions = axes[..., None].expand(-1, *points.shape) if probes is None else probes
            back = partial(torch.autograd.grad, retain_graph=True, create_graph=self.keeps_graph)
            along = [(back(velocity, points, way)[0] * way).sum(0) for way in directions.clone()]
        traces, velocity = torch.stack(along), velocity if self.keeps_graph else velocity.detach()
        return velocity, traces.sum(0, keepdim=True) if probes is None else traces


class DifferentiableVelocity(Velocity):
    """The same with a divergence that can itself be differentiated."""

    keeps_graph = True


def velocity_of(network: NetworkStack, copy: int, path: Path, conditions: Tensor) -> Velocity:
    """The field of one network. Only our own perceptron is known well enough to bypass."""
    if type(network) is StackedMLP:
        return _PerceptronVelocity(network, copy, path, conditions)
    return Velocity(network, copy, path, conditions)


class _PerceptronVelocity(Velocity):
    """The same from the weights. The Jacobian is W_L D_L … W₁D₁W₀ with diagonal slopes D."""

    network: StackedMLP

    def __init__(self, network: StackedMLP, copy: int, path: Path, conditions: Tensor) -> None:
        super().__init__(network, copy, path, conditions)
        like = conditions.dtype
        (first, bias), *rest = [(w[copy].to(like), b[copy].to(like)) for w, b in network.layers()]
        features = len(rest[-1][0])
        self.rest = rest
        self.entry, self.drift = first[:, :features], first[:, features, None]
        self.fixed = torch.addmm(bias, first[:, features + 1 :], conditions)

    def _run(self, u: Tensor, points: Tensor, slopes: list[Tensor] | None = None) -> Tensor:
        hidden = (self.fixed + (u - 0.5) * self.drift).addmm_(self.entry, points)
        for weight, bias in self.rest:
            if slopes is None:
                hidden = self.network.activate(hidden)
            elif self.network.activation == "relu":
                slopes.append(hidden.relu_().sign())
            else:
                gate = hidden.sigmoid()
                slopes.append(torch.lerp(hidden.mul_(gate), gate.new_ones(()), gate))
            hidden = torch.addmm(bias, weight, hidden)
        return hidden * envelope(self.path, u)

    def __call__(self, u: Tensor, points: Tensor) -> Tensor:
        return self._run(u, points)

    def with_divergence(
        self, u: Tensor, points: Tensor, probes: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        slopes: list[Tensor] = []
        velocity = self._run(u, points, slopes)
        weights = [weight for weight, _ in self.rest]
        if probes is None:
            trace = _exact_trace(self.entry, weights, slopes)[None]
        else:
            tangents = self.entry @ probes
            for slope, weight in zip(slopes, weights, strict=True):
                tangents = weight @ (tangents * slope)
            trace = (tangents * probes).sum(1)
        return velocity, trace * envelope(self.path, u)


def _exact_trace(entry: Tensor, weights: list[Tensor], slopes: list[Tensor]) -> Tensor:
    loop = entry @ weights[-1]
    if len(slopes) == 1:
        return loop.diagonal() @ slopes[0]
    if len(slopes) == 2:
        # With two hidden layers the cost does not depend on p.
        return ((weights[0] * loop.T) @ slopes[0]).mul_(slopes[1]).sum(0)
    # Otherwise the p tangents enter and leave by one matrix product each.
    shape = (entry.shape[1], *slopes[0].shape)
    tangents = ((weights[0] * entry.T[:, None]).flatten(0, 1) @ slopes[0]).view(shape)
    for slope, weight in zip(slopes[1:-2], weights[1:-2], strict=True):
        tangents = weight @ (tangents * slope)
    back = ((weights[-2].T * weights[-1][:, None]).flatten(0, 1) @ slopes[-1]).view(shape)
    return tangents.mul_(back).sum(0).mul_(slopes[-2]).sum(0)
