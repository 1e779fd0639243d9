"""The model's population at given times, as evenly spread draws."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.covariates import encode_covariates
from pfm_lightning.evaluation.subsets import relative_cost
from pfm_lightning.model.panel_model import Frame
from pfm_lightning.model.process import kalman
from pfm_lightning.tasks.fitted import Fitted

_COVARIATE_DRAWS = 64
_FEWEST_DRAWS = 256


class Stages(NamedTuple):
    """[S, k] draws of k features as latent noise, and in the user's units without and with flow."""

    noise: Floats
    gaussian: Floats
    values: Floats


@torch.no_grad()
def _draw(fitted: Fitted, times: Floats, label: int, draws: int) -> tuple[Frame, Tensor]:
    """The maps at `times` for drawn covariates, and latent points that every time shares.

    Shared, evenly spread points give smooth quantile curves from few draws.
    """
    schema, rng, cost = fitted.schema, np.random.default_rng(0), relative_cost(fitted)
    rows = max(8, int(_COVARIATE_DRAWS / cost)) if schema.covariates else 1
    each = int(max(_FEWEST_DRAWS, draws / cost)) // rows
    drawn = [covariate.draw(rows, rng) for covariate in schema.covariates]
    covariates = np.tile(encode_covariates(schema.covariates, drawn, rows), (len(times), 1))
    frame = Frame(fitted.model, fitted.context(times.repeat(rows), covariates, label), label)
    sobol = torch.quasirandom.SobolEngine(len(schema.features), scramble=True, seed=0)
    uniform = sobol.draw(rows * each, dtype=torch.float64).clamp(1e-6, 1 - 1e-6)
    latent = torch.special.ndtri(uniform).view(rows, each, -1).repeat(len(times), 1, 1)
    return frame, latent.to(fitted.model.device)


@torch.no_grad()
def population(fitted: Fitted, times: Floats, label: int, draws: int) -> Floats:
    """[T, S, p] values of class `label`, not rounded. A costly model gets fewer `draws`."""
    frame, latent = _draw(fitted, times, label, draws)
    values = fitted.decode(frame.push(latent), whole=False)
    return values.reshape(len(times), -1, values.shape[-1])


@torch.no_grad()
def stages(fitted: Fitted, time: float, label: int, features: list[int], draws: int) -> Stages:
    """The way from noise to the values of `features` at one time."""
    frame, latent = _draw(fitted, np.array([time]), label, draws)
    noise, gaussian = latent[..., features], latent
    if frame.whitens:
        gaussian = frame.mean + latent @ frame.root.mT
        # The root mixes all coordinates, so the noise is shown along those that make `features`.
        directions, triangle = torch.linalg.qr(frame.root[0, features].T)
        noise = latent @ (directions * triangle.diagonal().sign())
    values = (fitted.decode(x, whole=False)[..., features] for x in (gaussian, frame.push(latent)))
    return Stages(*(part.reshape(-1, len(features)) for part in (noise.cpu().numpy(), *values)))


@torch.no_grad()
def latent_correlation(fitted: Fitted, times: Floats, label: int, feature: int) -> Floats:
    """[T, T] correlation of the latent process between two visits, along one feature.

    The diagonal is for two separate visits at one time, so measurement noise keeps it below 1.
    """
    covariates = np.zeros((len(times), fitted.schema.covariate_width))
    context = fitted.context(times, covariates, label)
    space, frame = fitted.model.latent(context, label), Frame(fitted.model, context, label)
    # Whitening mixes the features, and its root finds the direction of one of them again.
    loadings = (frame.root @ part if frame.whitens else part for part in space[:4])
    factors, rough, smooth, noise = (part[None, :, [feature]] for part in loadings)
    along = kalman.StateSpace(factors, rough, smooth, noise, space.clock[None])
    shared = kalman.covariance(along._replace(noise=0 * noise))[0, :, 0, :, 0]
    spread = along.marginal().flatten().sqrt()
    return (shared / spread / spread[:, None]).cpu().numpy()
