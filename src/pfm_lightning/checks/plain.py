"""The plain models that ours stand beside: a logistic regression, and a landmark Cox model."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import softmax

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.classifier.summaries import score_table, series_of, static_of
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema

# The prior variance of the coefficient of a normal score.
_LOGISTIC_RIDGE, _COX_RIDGE = 0.1, 1.0


def _summaries(schema: Schema, panel: Panel, kinds: list[str]) -> Floats:
    """[n, ·] those `kinds` of each feature and time-varying covariate, and the other covariates."""
    found = pd.DataFrame(series_of(schema, panel)).groupby(panel.owners).agg(kinds)
    return np.hstack([found.reindex(range(len(panel))), static_of(schema, panel)])


def _normal_scores(known: Floats, new: Floats) -> tuple[Floats, Floats]:
    """Both by the ranks among the `known` rows. What is missing is average."""
    tables = [*map(score_table, known.T)]
    first, second = (
        np.nan_to_num(
            [np.interp(column, *table) for column, table in zip(rows.T, tables, strict=True)]
        )
        for rows in (known, new)
    )
    return first.T, second.T


def plain_probabilities(schema: Schema, training: Panel, test: Panel, priors: Floats) -> Floats:
    """[n, K] from each feature's mean, first and last value, the entry and the covariates."""
    from sklearn.linear_model import LogisticRegression

    known, new = _normal_scores(
        *(
            np.column_stack([_summaries(schema, panel, ["mean", "first", "last"]), panel.entries])
            for panel in (training, test)
        )
    )
    weights = training.subject_weights
    model = LogisticRegression(C=_LOGISTIC_RIDGE, max_iter=1000).fit(
        known, training.labels, weights
    )
    shares = np.bincount(training.labels, weights)[model.classes_]
    logs = np.full((len(test), len(priors)), -np.inf)
    logs[:, model.classes_] = model.predict_log_proba(new) - np.log(shares)
    with np.errstate(divide="ignore"):
        return softmax(logs + np.log(priors), axis=1)


def at_risk(panel: Panel, landmark: float) -> tuple[Mask, Panel]:
    """Who is followed at the `landmark`, and their visits up to it."""
    entry, ends, _ = cast(Floats, panel.outcomes).T
    followed = (entry <= landmark) & (landmark < ends)
    return followed, panel.keep_visits(panel.times <= landmark).select(np.flatnonzero(followed))


def plain_risks(
    schema: Schema, training: Panel, test: Panel, windows: Sequence[Sequence[float]]
) -> Floats:
    """[n, W, K] by a Cox model for each kind and window, on the last values and the covariates.

    It is NaN for a subject who is not at risk, and where no training subject is.
    """
    found = np.full((len(test), len(windows), len(schema.kinds)), np.nan)
    for place, (landmark, horizon) in enumerate(windows):
        known, (followed, new) = at_risk(training, landmark)[1], at_risk(test, landmark)
        if len(known) and len(new):
            rows = _normal_scores(*(_summaries(schema, each, ["last"]) for each in (known, new)))
            found[followed, place] = _incidences(known, *rows, horizon, len(schema.kinds))
    return found


def _incidences(known: Panel, rows: Floats, new: Floats, horizon: float, kinds: int) -> Floats:
    """[n, K] of the `new` rows, from Breslow's hazards."""
    _, ends, codes = cast(Floats, known.outcomes).T
    places = np.unique(ends, return_inverse=True)[1]
    total, found, baselines, ratios = np.zeros(len(new)), np.zeros((len(new), kinds)), [], []
    for kind in range(1, kinds + 1):
        struck = known.subject_weights * (codes == kind) * (ends <= horizon)

        def breslow(slopes: Floats, struck: Floats = struck) -> tuple[Floats, Floats]:
            sizes = known.subject_weights * np.exp(rows @ slopes)
            return sizes, np.bincount(places, struck) / np.bincount(places, sizes)[::-1].cumsum()[
                ::-1
            ]

        def loss(slopes: Floats, struck: Floats = struck) -> tuple[float, Floats]:
            sizes, steps = breslow(slopes)
            likelihood = struck @ (rows @ slopes + np.log(steps[places] + (struck == 0)))
            gradient = (struck - sizes * steps.cumsum()[places]) @ rows
            return slopes @ slopes / _COX_RIDGE / 2 - likelihood, slopes / _COX_RIDGE - gradient

        slopes = minimize(loss, np.zeros(rows.shape[1]), jac=True, method="L-BFGS-B").x
        baselines.append(breslow(slopes)[1])
        ratios.append(np.exp(new @ slopes))
    for steps in (row for row in np.transpose(baselines) if row.any()):
        hazards = np.transpose(ratios) * steps
        every = hazards.sum(1)
        found += hazards * (np.exp(-total) * -np.expm1(-every) / every)[:, None]
        total += every
    return found
