"""Whom a mean is taken over."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.data.covariates import encode_covariates
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.inference.means import Population
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.plans import whole_plan
from pfm_lightning.ingest.populations import read_subjects
from pfm_lightning.tasks.fitted import Fitted

_DRAWN_SUBJECTS = 2048


class Group(NamedTuple):
    """What is set for everyone: covariates by name, and the class unless it is None."""

    covariates: Mapping[str, Floats]
    label: int | None = None


def population_of(fitted: Fitted, over: Any) -> Population:
    """The subjects of the table `over`, or else drawn ones with the training subjects' means."""
    schema, rng = fitted.schema, np.random.default_rng(0)
    count = _DRAWN_SUBJECTS if schema.covariates else 1
    values, labels = [np.full(count, np.nan) for _ in schema.covariates], np.full(count, -1)
    if over is not None:
        values, labels = read_subjects(over, schema)
    if fitted.covariate_model is not None:
        values = fitted.covariate_model.draw(values, labels, rng)[0]
    encoded, nobody = encode_covariates(schema.covariates, values, len(labels)), np.zeros(0)
    panel = Panel(
        labels, np.zeros(len(labels) + 1, np.int64), nobody, nobody, nobody, encoded, labels
    )
    known = labels[:, None] == np.arange(fitted.classes)
    shares = np.where(labels[:, None] < 0, np.exp(fitted.log_priors(panel)), known)
    shares /= shares.sum(1, keepdims=True)
    if over is None:
        shares *= fitted.frequencies / shares.mean(0)
    rows, classes = np.nonzero(shares)
    found = Population(encoded[rows], classes, shares[rows, classes] / shares.sum())
    return found if over is not None else _calibrated(fitted, found)


def _calibrated(fitted: Fitted, drawn: Population) -> Population:
    """Moved to the training means of the covariates, and weighted to those of all other terms."""
    model = fitted.subject_model
    shift = model.parameter_error.centre.cpu().numpy() - drawn.weights @ drawn.covariates
    drawn = replace(drawn, covariates=drawn.covariates + shift)
    if not model.correction.known:
        return drawn
    lacking = model.correction.centre.cpu().numpy() - drawn.weights @ columns_of(fitted, drawn)
    weights = drawn.weights + lacking @ regression_on_columns(fitted, drawn)
    return replace(drawn, weights=weights / weights.sum())


def columns_of(fitted: Fitted, population: Population) -> Floats:
    """[n, C] those of the correction."""
    model, context = fitted.subject_model, population.at(fitted, np.zeros(1), slice(1))
    return model.correction.columns(model.process, context).detach().cpu().numpy()


def regression_on_columns(fitted: Fitted, population: Population) -> Floats:
    """[C, n] from a value for each subject to its coefficients. An empty column has none."""
    columns = columns_of(fitted, population)
    weighted = columns.T * population.weights
    return np.linalg.pinv(weighted @ columns, rcond=1e-4, hermitian=True) @ weighted


def with_group(
    schema: Schema, population: Population, group: Group, times: Floats, plan: Floats | None
) -> Population:
    """With what the `group` sets. The `plan` may lack the last of the `times`."""
    fixed = [group.covariates.get(own.name, np.zeros(0)) for own in schema.covariates]
    checks.warn_of_unseen_covariates(schema.covariates, fixed)
    covariates, start = population.covariates.copy(), 0
    for covariate, value in zip(schema.covariates, fixed, strict=True):
        if len(value):
            covariates[:, start : start + covariate.width] = covariate.encode(value)
        start += covariate.width
    labels = population.labels if group.label is None else 0 * population.labels + group.label
    if plan is not None:
        plan = np.pad(plan, ((0, len(times) - len(plan)), (0, 0)), constant_values=np.nan)
    one = np.zeros(1, np.int64)
    schedule = Panel(
        one, np.array([0, len(times)]), times, times, times, np.zeros((1, 0)), one, varying=plan
    )
    plan = whole_plan(schedule, schema, group.covariates)
    return Population(covariates, labels, population.weights, plan)
