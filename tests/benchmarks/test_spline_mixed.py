import numpy as np
import pytest
from statsmodels.regression.mixed_linear_model import MixedLM

from benchmarks.methods.spline_mixed import SplineFit, SplineMixedModel


def test_the_fit_is_that_of_statsmodels(lines):
    ids, times, values = (column.to_numpy() for _, column in lines(60, 0).items())
    ours = SplineFit(ids, times, values, knots=4)
    theirs = MixedLM(values, ours.basis(times), ids, exog_re=np.vander(times, 2)).fit(reml=False)
    assert ours.aic - 2 * 4 == pytest.approx(-2 * theirs.llf, abs=0.01)
    assert ours.noise**2 == pytest.approx(theirs.scale, rel=0.01)
    np.testing.assert_allclose(ours.fixed, theirs.fe_params, atol=1e-3)


def test_only_a_log_normal_feature_is_logged_and_draws_look_like_the_data(lines):
    table = lines(80, 0)
    table = table.assign(x1=table.x1 + 8, x2=np.exp(table.x1), x3=(4 * table.x1).round().clip(0))
    model = SplineMixedModel(table)
    assert [feature.logged for feature in model.features.values()] == [False, True, False]
    counts = model.measurements(500, np.array([0.5]), seed=0)[..., 2]
    assert counts.min() == 0
    np.testing.assert_array_equal(counts, counts.round())
