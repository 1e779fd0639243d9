"""The scores of single cells, against the derivatives of the likelihood itself."""

import numpy as np
import pytest
import torch

from pfm_lightning import PanelFlow
from pfm_lightning.estimator import fitted_of
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.tasks.density import log_likelihood
from pfm_lightning.tasks.residuals import cell_scores

STEP = 1e-5


@pytest.mark.parametrize(
    ("term", "target"),
    [("interactions", "mean"), ("spread", "log_spread"), ("spread_within", "log_scale")],
)
def test_scores_are_the_derivatives_by_each_predictor(simulate, term, target):
    table = simulate(30).assign(age=lambda t: t.id % 7)
    table.loc[::5, "x1"] = np.nan
    model = PanelFlow(
        flow={"max_steps": 0}, gaussian={"max_steps": 8}, data={"validation_fraction": 0}
    )
    fitted = fitted_of(model.fit(table, "id", "time", covariates=["age"]))
    panel, process = read_visits(table, fitted.schema), fitted.model.process
    # Without these two, the likelihood is that of the process alone.
    fitted.model.error.spread.zero_()
    fitted.model.volatility.groups = type(fitted.model.volatility)(2).groups
    own = (process if target == "mean" else process.kernel).terms.get_submodule(term)
    own.add(torch.tensor([[0.0, 0, 0, 1]] if target == "mean" else [[0.0]]).double())
    scores, before = cell_scores(fitted, panel), log_likelihood(fitted, panel)
    own.coefficients.data[-1, 0, 1] = STEP
    slopes = own.design(scores.context)[:, -1] * scores.by_target[target][:, 1]
    expected = (log_likelihood(fitted, panel) - before) / STEP
    assert np.bincount(panel.owners, slopes) == pytest.approx(expected, rel=0.01, abs=0.01)
