"""Subjects' risks of events, and their table."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.ingest.panels import read_visits_until
from pfm_lightning.ingest.time_lists import parse_times, read_time_list
from pfm_lightning.io.categories import level_array
from pfm_lightning.io.names import counted, listing, with_columns
from pfm_lightning.model.process.hazard import NODES, Hazard, rates
from pfm_lightning.tasks.classification import class_probabilities
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.posterior import MANY_CURVES, Posterior, each_posterior
from pfm_lightning.tasks.tables import check_labels, check_level, known_schema

_MOST_HORIZONS, _STEPS_A_NODE, _DRAWS_AT_ONCE = 200, 4, 5_000_000


def hazard_of(fitted: Fitted) -> Hazard:
    """The model's hazards, if it has any."""
    if not fitted.schema.kinds:
        raise InputError("This model has no events. Fit it with event_time and event.")
    return fitted.subject_model.hazard


def read_window(
    schema: Schema, last: float, landmark: Any, horizons: Any
) -> tuple[float, Any, Floats]:
    """The landmark's model time, and the horizons' stamps and model times. `last` ends them."""
    axis = schema.axis
    if landmark is None or horizons is None:
        raise InputError("Give both a landmark and the horizons.")
    horizons = parse_times(horizons, schema) if isinstance(horizons, str) else horizons
    start = axis.to_model(read_time_list(landmark, schema))
    stamps = read_time_list(horizons, schema)
    if len(start) > 1 or len(stamps) > _MOST_HORIZONS:
        raise InputError(f"Give one landmark, and at most {_MOST_HORIZONS} horizons.")
    ends = axis.to_model(stamps)
    if ends[0] <= start[0]:
        raise InputError(
            f"The horizon {axis.text(ends[0])} is not after the landmark {axis.text(start[0])}. "
            "Horizons are times on the clock of the visits, not durations."
        )
    if ends[-1] > last + 1e-9:
        raise InputError(
            f"The horizon {axis.text(ends[-1])} is beyond all follow-up, which ended at "
            f"{axis.text(last)}. Nothing is known of the hazard there."
        )
    return float(start[0]), stamps, ends


@torch.no_grad()
def risks(fitted: Fitted, panel: Panel, landmark: float, horizons: Floats) -> Floats:
    """[n, H, K] each kind's chance by the `horizons`, for subjects event-free at the `landmark`."""
    hazard, shares = fitted.subject_model.hazard, class_probabilities(fitted, panel)
    chances = np.zeros((*shares.shape, len(horizons), len(fitted.schema.kinds)))
    weights = np.zeros_like(shares)

    def find(posterior: Posterior) -> None:
        logs = hazard.logs(posterior.channels(MANY_CURVES))
        passed, found = _by_curve(posterior, logs, landmark, horizons)
        place = posterior.batch.subjects, posterior.label
        chances[place] = (passed.softmax(1)[..., None, None] * found).sum(1).cpu().numpy()
        weights[place] = shares[place] * (passed.exp().mean(1).cpu().numpy() + 1e-200)

    list(each_posterior(fitted, panel, find, "Risks", MANY_CURVES, shares > 0))
    total = weights.sum(1, keepdims=True)
    return np.einsum("nc,nchk->nhk", weights / np.where(total > 0, total, np.nan), chances)


@torch.no_grad()
def risk_quantiles(
    fitted: Fitted, panel: Panel, landmark: float, horizons: Floats, levels: Floats
) -> Floats:
    """[L, n, H, K] of those chances, over a subject's possible curves and the hazards' error."""
    hazard, shares = fitted.subject_model.hazard, class_probabilities(fitted, panel)
    weights = np.zeros((*shares.shape, MANY_CURVES))
    chances = np.zeros((*weights.shape, len(horizons), len(fitted.schema.kinds)))
    normals = np.random.default_rng(0).standard_normal((hazard.root.shape[-1], MANY_CURVES))
    points = torch.cat([hazard.baseline, hazard.coefficients]).T[..., None]
    baselines, coefficients = (points + hazard.root @ fitted.tensor(normals)).tensor_split(
        [NODES], 1
    )

    def find(posterior: Posterior) -> None:
        terms = hazard.terms(*posterior.curves(MANY_CURVES))[0]
        logs = baselines.permute(2, 1, 0) + terms @ coefficients.permute(2, 1, 0)
        passed, found = _by_curve(posterior, logs, landmark, horizons)
        place = posterior.batch.subjects, posterior.label
        chances[place] = found.cpu().numpy()
        weights[place] = shares[place][:, None] * (passed.exp().cpu().numpy() + 1e-200)

    list(each_posterior(fitted, panel, find, "Risks", 4 * MANY_CURVES, shares > 0))
    chances = chances.reshape(len(panel), -1, *chances.shape[3:])
    order = chances.argsort(1)
    below = np.take_along_axis(weights.reshape(len(panel), -1, 1, 1), order, 1).cumsum(1)
    places = np.stack([(below < level * below[:, -1:]).sum(1) for level in levels], 1)
    return np.take_along_axis(chances, np.take_along_axis(order, places, 1), 1).swapaxes(0, 1)


def _by_curve(
    posterior: Posterior, logs: Tensor, landmark: float, horizons: Floats
) -> tuple[Tensor, Tensor]:
    """[n, S] the log-chance of lasting to the `landmark`, and [n, S, H, K] the risks after it.

    Having come this far speaks for the curves, and the classes, with a low hazard.
    """
    fitted, batch, hazards = posterior.fitted, posterior.batch, rates(logs)
    hazard, entry = (
        fitted.subject_model.hazard,
        fitted.tensor(batch.panel.times[batch.visits[:, 0]]),
    )
    before = hazard.exposures(entry, entry.new_tensor(landmark))[:, None, :, None]
    found = torch.stack([_incidence(hazard, hazards, landmark, end) for end in horizons], 2)
    return -(hazards * before).sum((2, 3)), found


def _incidence(hazard: Hazard, hazards: Tensor, start: float, horizon: float) -> Tensor:
    """[n, S, K]. Within a short step, the kinds share out the events by their `hazards`."""
    steps = int(_STEPS_A_NODE * (horizon - start) / float(hazard.step)) * (hazards.shape[-1] > 1)
    edges = torch.linspace(start, horizon, steps + 2, dtype=hazards.dtype, device=hazards.device)
    added = hazard.exposures(edges[:-1], edges[1:]) @ hazards
    every = added.sum(-1, keepdim=True)
    struck = (every - every.cumsum(2)).exp() * -(-every).expm1()
    return (struck * added / (every + 1e-300)).sum(2)


def risk(
    fitted: Fitted, table: Any, landmark: Any, horizons: Any, level: float | None, use_label: bool
) -> pd.DataFrame:
    """One row for each subject, horizon and kind of event."""
    schema, last = fitted.schema, float(hazard_of(fitted).nodes[-1])
    start, stamps, ends = read_window(schema, last, landmark, horizons)
    levels = None if level is None else 0.5 + check_level(level) * np.array([-0.5, 0.5])
    if levels is not None and not hazard_of(fitted).root.numel():
        raise InputError(
            "This model is of an earlier format, which lacks the error of its baseline hazard. "
            "Leave level out, or fit again."
        )
    panel, unseen = read_visits_until(table, known_schema(schema, use_label), start)
    check_labels(schema, panel, use_label)
    if len(unseen):
        message = f"No risk for {counted(len(unseen), 'subject')} first seen after the landmark"
        warnings.warn(f"{message}: {listing(unseen, 10)}.", PanelWarning, stacklevel=3)
    found = risks(fitted, panel, start, ends)
    subjects, places, kinds = np.indices(found.shape).reshape(3, -1)
    columns = {
        "horizon": stamps[places],
        "event": level_array(schema.kinds)[kinds],
        "risk": found.ravel(),
    }
    if levels is not None:
        size = max(_DRAWS_AT_ONCE // (fitted.classes * MANY_CURVES * found[:1].size or 1), 1)
        parts = np.array_split(np.arange(len(panel)), len(panel) // size + 1)
        bounds = [
            risk_quantiles(fitted, panel.select(part), start, ends, levels).reshape(2, -1)
            for part in parts
            if len(part)
        ]
        columns["lower"], columns["upper"] = np.hstack([np.zeros((2, 0)), *bounds])
    return pd.DataFrame(with_columns({schema.subject: panel.ids[subjects]}, columns))
