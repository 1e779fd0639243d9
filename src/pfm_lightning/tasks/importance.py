"""What each feature and covariate adds to the prediction of the label."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats
from pfm_lightning.console import tracked
from pfm_lightning.data.covariates import columns_of
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, warn_each
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.io.names import counted
from pfm_lightning.tasks.classification import stack_of, stacked_probabilities
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.tables import check_classes, check_level

MEANING = "The loss is how much the log loss of the label would rise without that term."
_FEWEST_UNITS, _LEAST_CHANCE = 5, 1e-6
# In subjects, for each summary and at least.
_RIDGE, _LEAST_RIDGE = 0.2, 5.0


def importance(fitted: Fitted, table: Any, level: float) -> pd.DataFrame:
    """One row a term, from the largest loss on."""
    from scipy.special import stdtrit

    schema, level = fitted.schema, check_level(level)
    check_classes(schema)
    if (stack := stack_of(fitted)) is None:
        raise InputError("This model is of an earlier format, which has no importance. Fit again.")
    panel = _labelled(fitted, read_visits(table, schema))
    rows, truth = stack.summaries.of(schema, panel), np.eye(fitted.classes)[panel.labels]
    ridge = _LEAST_RIDGE + _RIDGE * rows.shape[1]
    precision = np.linalg.inv(rows.T @ rows + ridge * np.eye(rows.shape[1]))
    solved, weights = rows @ precision, panel.subject_weights / panel.subject_weights.sum()

    def losses(part: Panel, rows: Floats) -> Floats:
        chances = stacked_probabilities(fitted, part, None, rows)
        return np.asarray(-np.log((truth * chances).sum(1) + _LEAST_CHANCE))

    whole, found, units = losses(panel, rows), [], panel.units.max() + 1
    for name, sources in tracked([*_terms(schema, panel)], "Terms"):
        # The term's summaries become what the others predict, by a regression without the subject.
        own, others = np.isin(stack.summaries.sources, sources), rows.copy()
        residuals = np.linalg.solve(precision[np.ix_(own, own)], solved[:, own].T).T
        leverages = (solved * rows).sum(1) - (solved[:, own] * residuals).sum(1)
        others[:, own] -= residuals / (1 - leverages)[:, None]
        without = panel.blanked(np.isin(np.arange(len(schema.features)), sources))
        covariates = panel.covariates + stack.summaries.covariates(others - rows)
        rises = losses(replace(without, covariates=covariates), others) - whole
        mean = weights @ rises
        error = np.linalg.norm(np.bincount(panel.units, weights * (rises - mean)))
        reach = stdtrit(units - 1, (1 + level) / 2) * error * np.sqrt(units / (units - 1))
        found.append((name, mean, mean - reach, mean + reach))
    result = pd.DataFrame(found, columns=["term", "loss", "lower", "upper"])
    return result.sort_values("loss", ascending=False, kind="stable", ignore_index=True)


def _labelled(fitted: Fitted, panel: Panel) -> Panel:
    panel, record = panel.select(np.flatnonzero(panel.labels >= 0)), fitted.record
    if (count := len(np.unique(panel.units))) < _FEWEST_UNITS:
        raise InputError(
            f"importance needs the '{fitted.schema.label}' of at least {_FEWEST_UNITS} subjects or "
            f"clusters, and this table has {counted(count, 'such unit')}."
        )
    if (len(panel), len(panel.times)) == (record.get("subjects"), record.get("visits")):
        text = "This looks like the training table, on which even noise can seem to matter."
        warn_each([f"{text} Give subjects that the model has not seen."], stacklevel=4)
    return replace(panel, entered=panel.entries)


def _terms(schema: Schema, panel: Panel) -> Iterator[tuple[str, range]]:
    """Each one's name, and its `Summaries.sources`."""
    features = len(schema.features)
    entry = features + schema.covariate_width - schema.static_width
    yield from ((name, range(a, a + 1)) for a, name in enumerate(schema.features))
    for covariates, start in (schema.varying, features), (schema.covariates, entry + 1):
        for covariate, place in columns_of(covariates):
            yield covariate.name, range(start + place.start, start + place.start + covariate.width)
    if np.ptp(panel.entries):
        yield f"{schema.time} at entry", range(entry, entry + 1)
