"""The model's population at given times, as evenly spread draws."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from pfm_lightning.arrays import Floats
from pfm_lightning.data.covariates import encode_covariates
from pfm_lightning.data.invariants import pinned
from pfm_lightning.data.panel import Panel
from pfm_lightning.ingest.schedules import blank_panel
from pfm_lightning.model.laws.interface import Purpose, Visits
from pfm_lightning.model.process import kalman
from pfm_lightning.model.process.cholesky import covariance
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.randomness import EvenRandomness
from pfm_lightning.tasks.synthesis import followed

_COVARIATE_DRAWS, _MANY = 32, 2048


class Stages(NamedTuple):
    """[S, k] draws of k features as latent noise, and in the user's units without and with flow."""

    noise: Floats
    gaussian: Floats
    values: Floats


def single_visits(
    fitted: Fitted, times: Floats, label: int, draws: int
) -> tuple[EvenRandomness, int]:
    """Single visits at `times` for drawn covariates, and how many draws each of them gets."""
    schema, rng = fitted.schema, np.random.default_rng(0)
    rows = _COVARIATE_DRAWS if schema.covariates or schema.courses else 1
    drawn = [covariate.draw(rows, rng) for covariate in schema.covariates]
    covariates = encode_covariates(schema.covariates, drawn, rows)
    if fitted.covariate_model is not None:
        free = [np.full(_MANY, np.nan) for _ in drawn]
        drawn = fitted.covariate_model.draw(free, np.full(_MANY, label), rng)[0]
        many = encode_covariates(schema.covariates, drawn, _MANY)
        # So few subjects would have a mean of their own.
        covariates = many[:rows] + many.mean(0) - many[:rows].mean(0)
    count = rows * len(times)
    subjects = blank_panel(
        np.arange(count), np.arange(count + 1), at := times.repeat(rows), at, schema
    )
    covariates, labels = np.tile(covariates, (len(times), 1)), np.full(count, label)
    subjects = schema.with_courses(replace(subjects, covariates=covariates, labels=labels), rng)
    context = fitted.context_of(subjects)
    visits = Visits(context, label, (len(covariates), 1))
    return EvenRandomness(visits, rows), draws // rows


@torch.no_grad()
def population(
    fitted: Fitted, times: Floats, label: int, draws: int, rounded: bool = False
) -> Floats:
    """[T, S, p] values of class `label`."""
    random, each = single_visits(fitted, times, label, draws)
    drawn = fitted.law.at_one_time.draw(random.visits, each, True, random)
    cells = fitted.observation.decode(drawn, measured=rounded)
    return pinned(fitted.schema.domains, times, cells.reshape(len(times), -1, drawn.shape[-1]))


@torch.no_grad()
def stages(fitted: Fitted, time: float, label: int, features: list[int], draws: int) -> Stages:
    """The way from noise to the values of `features` at one time."""
    (random, each), law = (
        single_visits(fitted, np.array([time]), label, draws),
        fitted.law.at_one_time,
    )
    mean, space = law.before_flow(random.visits)
    curve, error = kalman.draw(space, random.normal(Purpose.PATH, space.shocks, each))
    root = torch.linalg.cholesky(space.marginal()[..., features, :][..., features])
    noise = torch.linalg.solve_triangular(root, (curve + error)[:, :, features], upper=False).mT
    drawn = mean + (curve + error).mT, law.draw(random.visits, each, True, random)
    graded = any(fitted.schema.domains[a].graded for a in features)
    values = (fitted.observation.decode(x, measured=graded)[..., features] for x in drawn)
    return Stages(*(part.reshape(-1, len(features)) for part in (noise.cpu().numpy(), *values)))


@torch.no_grad()
def latent_correlation(fitted: Fitted, times: Floats, label: int, feature: int) -> Floats:
    """[T, T] correlation of the latent process between two visits, along one feature.

    The diagonal is for two separate visits at one time, so measurement noise keeps it below 1.
    """
    context = fitted.context(times, np.zeros((len(times), fitted.schema.static_width)), label)
    space = fitted.law.before_flow(Visits(context, label, (1, len(times))))[1]
    along = space.mapped(lambda loadings: loadings[:, :, [feature]])
    shared = covariance(along._replace(noise=0 * along.noise))[0, :, 0, :, 0]
    spread = along.marginal().flatten().sqrt()
    return (shared / spread / spread[:, None]).cpu().numpy()


def synthetic_study(fitted: Fitted, count: int, seed: int, missing: bool = False) -> Panel:
    """Subjects with visits and outcomes of their own."""
    schema, rng = fitted.schema, np.random.default_rng(seed)
    values, labels = [np.full(count, np.nan) for _ in schema.covariates], np.full(count, -1)
    if fitted.covariate_model is not None:
        values, labels = fitted.covariate_model.draw(values, labels, rng)
    covariates, zeros = encode_covariates(schema.covariates, values, count), np.zeros(count)
    nothing = np.full((count, len(schema.features)), np.nan)
    subjects = Panel(
        np.arange(count), np.arange(count + 1), zeros, zeros, nothing, covariates, labels
    )
    return followed(fitted, subjects, True, seed, rng, missing)
