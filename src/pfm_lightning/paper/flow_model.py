"""The paper's flow, density and kernel as differentiable functions of tensors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pfm_lightning.arrays import Floats
from pfm_lightning.errors import InputError
from pfm_lightning.io.names import listing
from pfm_lightning.model.observation.interface import intervals
from pfm_lightning.model.process import cholesky
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.kalman import standard_log_density
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.model.shape.field import Velocity
from pfm_lightning.paper.arguments import UNKNOWN, Arguments, one_or_each, precision_of
from pfm_lightning.paper.model.unbounded import from_unbounded, to_unbounded
from pfm_lightning.paper.model.visit_map import VisitMap, flow_conditions
from pfm_lightning.paper.model.visit_model import VisitModel
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.randomness import stratified

Rows = Tensor | slice


class PanelFlowModel(nn.Module):
    """A flow of single visits. Gradients reach the arguments and the networks' weights.

    Points are [N, p], with the columns of `features`. Times are [N] or one for all, in the user's
    units; in place of dates they may be days since 1970. Every method also takes:

    - `label`: a value of the label, N of them, or an int64 tensor of class indices.
    - `covariates`: by name, one value or N of them, or a tensor [N, c] of encoded covariates.

    All but `velocity` compute in float64. A result has the dtype of the points if they are a
    floating tensor. The weights are those of the fitted model, not copies.
    """

    def __init__(self, fitted: Fitted) -> None:
        super().__init__()
        if not isinstance(fitted.model, VisitModel):
            raise InputError(
                "The default preset's flow moves subjects' scores, not visits, so this model has "
                "no flow of single visits. Fit with the preset 'paper' to get one."
            )
        self.visit_model = fitted.model
        self._schema, self._covariate_model = fitted.schema, fitted.covariate_model

    @classmethod
    def trainable(cls, fitted: Fitted) -> "PanelFlowModel":
        """With gradients for the field and the kernel, which a fitted model has turned off."""
        model = cls(fitted)
        for network in (model.visit_model.field, model.visit_model.kernel):
            network.requires_grad_()
        return model

    @property
    def features(self) -> tuple[str, ...]:
        """The names of the columns of x, in order."""
        return self._schema.features

    def push(self, z: Any, t: Any, *, label: Any = None, covariates: Any = None) -> Tensor:
        """[N, p] φₜ(z) in the user's units. Whole-numbered features are not rounded."""
        latent = self._read.points(z, "z").to(self._dtype)
        context, classes = self._visits(self._read.times(t, "t"), len(latent), label, covariates)

        def pushed(rows: Rows, index: int) -> Tensor:
            return self._map(context.take(rows), index).push(latent[rows, None])[:, 0]

        unbounded = self.visit_model.warp.inverse(self._by_network(pushed, classes))
        return from_unbounded(self._schema.domains, unbounded).to(precision_of(z))

    def pull_back(self, x: Any, t: Any, *, label: Any = None, covariates: Any = None) -> Tensor:
        """[N, p] φₜ⁻¹(x). A value that stands for an interval is taken at its middle."""
        cells = self._read.cells(x)
        context, classes = self._visits(self._read.times(t, "t"), len(cells), label, covariates)
        warped = self._warped(cells, sampled=False)[0]

        def pulled(rows: Rows, index: int) -> Tensor:
            return self._map(context.take(rows), index).invert(warped[rows])[:, 0]

        return self._by_network(pulled, classes).to(precision_of(x))

    def log_prob(self, x: Any, t: Any, *, label: Any = None, covariates: Any = None) -> Tensor:
        """[N] the panel density log pₜ(x) in the user's units, as `PanelFlow.log_density` gives it.

        Rows without a label get the mixture of classes, whose weights count as constants.
        With ReLU networks the divergence is a step function of x, and gradients miss its steps.
        For a score, or to train by likelihood, fit with flow.activation 'silu'.
        """
        model, cells = self.visit_model, self._read.cells(x)
        context, classes = self._visits(self._read.times(t, "t"), len(cells), label, covariates)
        coarse = intervals(model.observation(self._schema.domains), cells.numpy(force=True))
        coarse_rows = torch.tensor(coarse.any(1), device=model.device)
        scores = context.times.new_full((len(cells), len(model.contrasts)), -math.inf)
        for index, contrasts in enumerate(model.contrasts):
            possible = (classes == index) | (classes == UNKNOWN)
            as_class = context._replace(contrasts=contrasts.expand(len(cells), -1))
            for sampled in (False, True):
                if (rows := possible & (coarse_rows == sampled)).any():
                    visit_map = self._map(as_class.take(rows), index)
                    scores[rows, index] = self._log_density(visit_map, cells[rows], sampled)
        if (unknown := classes == UNKNOWN).any():
            encoded = self._read.covariates(covariates, len(cells))
            scores[unknown] += scores.new_tensor(self._log_priors(encoded[unknown]))
        return scores.logsumexp(1).to(precision_of(x))

    def covariance(self, s: Any, t: Any, *, label: Any = None, covariates: Any = None) -> Tensor:
        """[N, p, p] the latent kernel C(s, t) = E Z(s)Z(t)ᵀ, without the nugget even at s = t."""
        first, second = self._read.times(s, "s"), self._read.times(t, "t")
        count = second.numel() if first.numel() == 1 else first.numel()
        earlier = one_or_each(first, "s", count).to(self._dtype)
        context, classes = self._visits(second, count, label, covariates)

        def kernel(rows: Rows, index: int) -> Tensor:
            at_t = context.take(rows)
            spaces = (
                self.visit_model.latent(at, index)
                for at in (at_t._replace(times=earlier[rows]), at_t)
            )
            pairs = StateSpace(*(torch.stack(parts, dim=1) for parts in zip(*spaces, strict=True)))
            return cholesky.covariance(pairs)[:, 0, :, 1] if count else pairs.marginal()[:, 0]

        return self._by_network(kernel, classes).to(precision_of(s, t))

    def velocity(
        self, x: Any, u: Any, t: Any, *, label: Any = None, covariates: Any = None
    ) -> Tensor:
        """[N, p] the field at flow time `u` in [0, 1], computed in the dtype of x.

        x is on the standardised scale that the flow is trained on. After a Gaussian start, that
        is whitened and rotated too. A fit that kept no flow has the field zero.
        """
        model, shape = self.visit_model, self.visit_model.architecture
        points = self._read.points(x, "x", precision_of(x))
        progress = one_or_each(self._read.numbers(u, "u", points.dtype), "u", len(points))
        context, classes = self._visits(self._read.times(t, "t"), len(points), label, covariates)
        conditions = flow_conditions(shape, context).to(points.dtype)

        def field(rows: Rows, index: int) -> Tensor:
            if not model.uses_flow:
                return torch.zeros_like(points[rows])
            velocity = Velocity(model.field, model.copy_for(index), shape.path, conditions[rows].T)
            return velocity(progress[rows], points[rows].T).T

        return self._by_network(field, classes).to(points.dtype)

    @property
    def _read(self) -> Arguments:
        return Arguments(self._schema, self.visit_model.device)

    @property
    def _dtype(self) -> torch.dtype:
        """float64, unless the user has cast the whole module."""
        return self.visit_model.frequencies.dtype

    def _visits(
        self, times: Tensor, count: int, label: Any, covariates: Any
    ) -> tuple[Context, Tensor]:
        """The context of `count` visits, and their class indices."""
        times, classes = one_or_each(times, "t", count), self._read.classes(label, count)
        encoded = self._read.covariates(covariates, count).to(self._dtype)
        encoded = encoded @ encoded.new_tensor(self._schema.pooling)
        return Context(times.to(self._dtype), encoded, self.visit_model.contrasts[classes]), classes

    def _by_network(self, compute: Callable[[Rows, int], Tensor], classes: Tensor) -> Tensor:
        """`compute` for the rows that each class's networks serve, in the order of the rows."""
        if (classes == UNKNOWN).any():
            raise InputError(
                f"This model differs between the classes of '{self._schema.label}'. Give each row "
                f"one of {listing(self._schema.classes)} as label=."
            )
        copies = self.visit_model.architecture.copies
        if copies == 1 or not len(classes):
            return compute(slice(None), 0)
        members = {index: (classes == index).nonzero()[:, 0] for index in classes.unique().tolist()}
        results = torch.cat([compute(rows, index) for index, rows in members.items()])
        return results[torch.cat([*members.values()]).argsort()]

    def _map(self, context: Context, index: int) -> VisitMap:
        return VisitMap(self.visit_model, context, index, differentiable=True)

    def _warped(self, cells: Tensor, sampled: bool) -> tuple[Tensor, Tensor]:
        """Values [N, S, p] and log-weights [N, S]. S is 1 unless intervals are `sampled`."""
        features = len(self.features)
        uniform = stratified(1, features)[0, 0] if sampled else np.full((1, features), 0.5)
        unbounded, log_jacobian = to_unbounded(self._schema.domains, cells, uniform)
        warped, log_slopes = self.visit_model.warp(unbounded.to(self._dtype))
        return warped, log_jacobian.to(self._dtype) + log_slopes.sum(-1)

    def _log_density(self, visit_map: VisitMap, cells: Tensor, sampled: bool) -> Tensor:
        warped, log_weights = self._warped(cells, sampled)
        latent, log_det = visit_map.pull_back(warped)
        versions = standard_log_density(latent) + log_det + log_weights
        # Far enough out the arithmetic overflows, and the density there is zero to any precision.
        versions = versions.masked_fill(versions.isnan(), -math.inf)
        return versions.logsumexp(1) - math.log(versions.shape[1])

    def _log_priors(self, covariates: Tensor) -> Floats:
        """[N or 1, K] log P(class | static covariates)."""
        logs = self.visit_model.frequencies.log().numpy(force=True)[None]
        if self._covariate_model is None:
            return logs
        static = covariates[:, : self._schema.static_width].double().numpy(force=True)
        return logs + self._covariate_model.class_log_ratios(static)
