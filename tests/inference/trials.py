"""Small trials, fitted with the shipped settings for all that a contrast rests on."""

import warnings

import numpy as np
import pandas as pd

from pfm_lightning import PanelFlow, PanelWarning

WEEKS = [0, 4, 8, 12]


def trial(outcome, subjects=200, seed=0):
    """`outcome` takes the table and each visit's standard normal value."""
    rng, ids = np.random.default_rng(seed), np.arange(subjects).repeat(len(WEEKS))
    table = pd.DataFrame({"id": ids, "week": np.tile(WEEKS, subjects), "arm": ids % 2})
    table["age"] = rng.normal(size=subjects)[ids]
    normals = 0.8 * rng.normal(size=subjects)[ids] + 0.6 * rng.normal(size=len(ids))
    return table.assign(y=outcome(table, normals))


def fit(table, covariates=("arm",), **data):
    """Neither the flow nor the validation model has a part in these estimates."""
    model = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": 0} | data)
    return model.fit(table, "id", "week", ["y"], covariates=list(covariates))


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PanelWarning)
        result = call()
    return result, " ".join(str(each.message) for each in caught)
