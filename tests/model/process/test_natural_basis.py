import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

from pfm_lightning.model.process.bending import KNOTS, bendings, place_knots
from pfm_lightning.model.process.natural_basis import NaturalBasis

SCHEDULE = torch.tensor([0, 0.01, 0.05, 0.2, 0.5, 1], dtype=torch.float64)
GRID = torch.linspace(0, 1, 101).double()


def basis_for(times, choice=0):
    basis = NaturalBasis()
    basis.adapt(times, bendings(place_knots(times))[choice])
    return basis


def test_on_a_fixed_schedule_it_spans_the_natural_splines_and_nothing_else():
    basis, values = basis_for(SCHEDULE.repeat(7)), np.random.default_rng(0).normal(size=6)
    assert not basis(GRID)[:, 6:].any()
    curve = basis(GRID)[:, :6].numpy() @ np.linalg.solve(basis(SCHEDULE)[:, :6], values)
    assert np.allclose(curve, CubicSpline(SCHEDULE, values, bc_type="natural")(GRID))


@pytest.mark.parametrize("choice", range(16))
def test_it_is_orthogonal_over_the_visits_and_starts_with_a_line(choice):
    times = torch.tensor(np.random.default_rng(0).beta(0.7, 2, 600))
    basis = basis_for(times, choice)
    values = basis(times)
    assert np.allclose(values.T @ values / 600, basis.visibility.diag(), atol=1e-6)
    assert np.allclose(values[:, 0], 1)
    assert np.corrcoef(values[:, 1], times)[0, 1] == pytest.approx(1)
    assert torch.equal(basis(times.new_tensor([-3.0, 9.0])), basis(GRID[[0, -1]]))


def test_even_bending_has_the_integrated_wiener_covariance():
    bending = bendings(SCHEDULE)[0]
    design = bending.design(SCHEDULE)
    early, late = (f(SCHEDULE[:, None], SCHEDULE) for f in (torch.minimum, torch.maximum))
    assert np.allclose(design @ design.T, early**2 * (3 * late - early) / 6)
    assert np.allclose(bending.design(GRID).square().sum(1) + bending.between(GRID), GRID**3 / 3)


def test_the_edges_of_a_gap_are_knots():
    times = torch.cat([torch.linspace(0, 0.31, 500), torch.linspace(0.73, 1, 40)]).double()
    knots = place_knots(times)
    assert len(knots) <= KNOTS
    assert {float(times[499]), float(times[500])} < set(knots.tolist())
