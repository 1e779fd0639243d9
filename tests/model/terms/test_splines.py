import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

from pfm_lightning.model.terms.splines import KNOTS, bends, spline_slopes, spline_values

VALUES = torch.tensor(np.random.default_rng(0).gamma(2, size=500))


@pytest.mark.parametrize("values", [VALUES, VALUES.clamp(min=3), VALUES.round().clamp(max=2)])
def test_bends_are_orthonormal_natural_splines(values):
    recipes = bends(0, values)
    columns, knots = (
        spline_values(recipes, values),
        recipes[0, 1 : KNOTS + 1][: len(recipes) + 2],
    )
    assert np.allclose(columns.T @ columns / 500, np.eye(len(recipes)))
    assert np.allclose(torch.stack([values, 1 + 0 * values]) @ columns, 0, atol=1e-8)
    natural = CubicSpline(knots, spline_values(recipes, knots), bc_type="natural")
    between = torch.linspace(knots[0], knots[-1], 30, dtype=torch.float64)
    assert np.allclose(spline_values(recipes, between), natural(between))
    assert np.allclose(spline_slopes(recipes, between), natural(between, 1))
    assert np.allclose(spline_slopes(recipes, knots[-1:] + 5), natural(knots[-1:], 1))


def test_two_values_have_no_bend():
    assert not len(bends(0, 1.0 * (VALUES > 2).double()))
