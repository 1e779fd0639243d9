"""The first-order effects of a draw's parameters, against dense algebra with changed ones."""

import numpy as np
import pandas as pd
import pytest
import torch

from pfm_lightning import PanelFlow
from pfm_lightning.estimator import fitted_of
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.process.cholesky import covariance
from pfm_lightning.tasks.batches import Batch
from pfm_lightning.tasks.parameters import Changes, added_curves
from pfm_lightning.tasks.posterior import Posterior

STEP = 1e-5


class Dense:
    """A trial whose high subjects leave, with the last column of its parameters' error."""

    @torch.no_grad()
    def __init__(self):
        rng, ids, times = np.random.default_rng(0), np.arange(150).repeat(4), np.tile(range(4), 150)
        level, slope = rng.normal(size=(2, 150))[:, ids]
        values = level + slope * times / 3 + 0.4 * rng.normal(size=600)
        left = (times > 1) & (values[times == 1][ids] > 0)
        table = pd.DataFrame({"id": ids, "time": times, "y": np.where(left, np.nan, values)})
        with torch.enable_grad():
            self.fitted = fitted_of(PanelFlow(flow={"max_steps": 0}).fit(table, "id", "time"))
        model, error = self.fitted.model, self.fitted.parameter_error
        batch = Batch.of(read_visits(table, self.fitted.schema), np.arange(150))
        self.posterior = Posterior(self.fitted, batch, 0)
        self.records = records = self.posterior.records
        mean, space = GaussianLaw(model).before_flow(records.visits)
        basis = model.process.kernel.basis(records.visits.context.times)
        self.design = error.orders.design(model.process, records.visits.context).view(150, 4, -1)
        self.residuals = (records.values - mean)[..., 0].nan_to_num()
        self.covariance = covariance(space).view(150, 4, 4)
        self.links = model.score_links(space, 0)[:, :, 0]
        column = len(error.mean_root)
        self.changes = Changes(error.mean_root[..., [column]], error.loading_root[..., [column]])
        loadings = self.changes.loadings[:, 0, :, 0]
        self.moved_links = (basis[:, : len(loadings)] @ loadings).view_as(self.links)

    def changed(self, step):
        """The covariance, and the precision of the seen cells."""
        cross = step * self.moved_links @ self.links.mT
        changed, seen = self.covariance + cross + cross.mT, torch.tensor(self.records.seen).double()
        both = seen * seen.mT
        return changed, torch.linalg.inv(changed * both + (1 - seen[..., 0]).diag_embed()) * both


@pytest.fixture(scope="module")
def dense():
    return Dense()


@torch.no_grad()
def test_a_draws_parameters_move_its_imputations_as_the_conditional_mean_moves(dense):
    def imputed(step):
        (covariance, precision), shift = dense.changed(step), dense.changes.coefficients[:, 0]
        curve = step * dense.design @ shift
        return curve + covariance @ precision @ (dense.residuals - curve)

    wanted = ~dense.records.measured
    curves = added_curves(dense.fitted.model, dense.records, dense.changes)
    found = dense.posterior.unexplained(curves, wanted)
    expected = ((imputed(STEP) - imputed(0)) / STEP)[wanted]
    assert expected.abs().max() > 0.01
    assert np.allclose(found.flatten(), expected.flatten(), atol=1e-4)


def test_a_change_of_the_loadings_moves_the_mean_as_generalised_least_squares_does(dense):
    def score(step, follows):
        """The estimating equations of the level and the slope, which no prior holds back."""
        shift = (
            dense.fitted.parameter_error.shift + follows * step * dense.changes.coefficients[..., 0]
        )
        residuals = dense.residuals - dense.design @ shift
        return (dense.design[..., :2].mT @ dense.changed(step)[1] @ residuals).sum(0)

    upset, restored = ((score(STEP, follows) - score(0, follows)).norm() for follows in (0, 1))
    assert restored < 0.05 * upset
