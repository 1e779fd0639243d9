import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy.stats import norm

from pfm_lightning import PanelFlow
from pfm_lightning.config.data import DataOptions
from pfm_lightning.estimator import fitted_of
from pfm_lightning.inference.knots import missed_visits, place_knots
from pfm_lightning.inference.sandwich import Knot
from pfm_lightning.ingest.reading import read_training
from pfm_lightning.tasks.expectations import through_warp


def panel_at(times):
    table = pd.DataFrame(times).melt(ignore_index=False, value_name="time").dropna()
    table = table.assign(id=table.index, y=np.random.default_rng(0).normal(size=len(table)))
    return read_training(table[["id", "time", "y"]], DataOptions(subject="id", time="time"))[1]


def test_planned_visits_are_knots_and_a_stray_visit_is_none():
    times = np.tile([0.0, 1, 2, 10], (60, 1))
    times[0, 1], times[:20, 3] = 0.7, np.nan
    knots = place_knots(panel := panel_at(times), 3, 24)
    assert knots.times == pytest.approx([0, 0.1, 0.2, 1])
    assert (missed_visits(panel, knots).counts == 4).all()


def test_visit_windows_get_a_knot_each_though_many_subjects_leave():
    times = np.arange(5.0) + np.random.default_rng(0).uniform(-0.4, 0.4, (200, 5)) * [0, 1, 1, 1, 1]
    times[:90, 3:] = np.nan
    knots = place_knots(panel := panel_at(times), 3, 24)
    assert knots.times * np.nanmax(times) == pytest.approx(range(5), abs=0.1)
    assert missed_visits(panel, knots).counts.tolist() == [3] * 90 + [1] * 110


def test_with_staggered_entry_a_record_is_completed_only_over_its_own_follow_up():
    times = np.arange(3.0) + np.arange(5).repeat(20)[:, None]
    times[::2, 2] = np.nan
    knots = place_knots(panel := panel_at(times), 3, 24)
    wanted = missed_visits(panel, knots).times.reshape(100, 3)
    assert wanted * 6 == pytest.approx(times[:, :1] + np.arange(3))


def test_expectations_are_those_of_quadrature(checkout):
    fitted = fitted_of(PanelFlow.load(checkout / "tests/model/formats/3-default"))
    centres, spreads = np.array([[-0.5, 0.2], [1.0, -1.0]]), np.array([[0.3, 1.0], [0.8, 0.5]])
    normals = norm.ppf((np.arange(200_000) + 0.5) / 200_000)[:, None, None]

    def cells(shift=0.0, variance=0.0):
        latent = centres + shift + np.sqrt(spreads**2 + variance) * normals
        return fitted.observation.decode(torch.tensor(latent))

    mean, slope, bend, square = through_warp(fitted, centres, spreads)
    assert mean == pytest.approx(cells().mean(0), rel=0.005)
    assert square == pytest.approx((cells() ** 2).mean(0), rel=0.01)
    assert slope == pytest.approx((cells(0.02) - cells(-0.02)).mean(0) / 0.04, rel=0.02)
    assert bend == pytest.approx((cells(0, 0.02) - cells(0, -0.02)).mean(0) / 0.04, abs=0.02)


def test_the_allowance_for_few_clusters_is_the_t_test_of_their_means():
    rng, units = np.random.default_rng(0), np.arange(12).repeat(30)
    columns = np.column_stack([np.ones(360), 2.0 * (units % 2) - 1])
    values = rng.normal(size=12)[units] + rng.normal(size=360)
    knot = Knot(*map(torch.tensor, (columns, columns, units, np.ones(360))))
    scores = columns * sm.OLS(values, columns).fit().resid[:, None]
    influences = knot.unshrunk(torch.tensor(scores.reshape(12, 30, 2).sum(1)) @ knot.inverse)
    plain = sm.OLS(values.reshape(12, 30).mean(1), columns[::30]).fit()
    assert float(influences[:, 1].norm()) == pytest.approx(plain.bse[1], rel=0.002)


def bell_mccaffrey(columns, units, contrast):
    """Their degrees of freedom, from the eigenvalues of the whole matrix."""
    inverse = np.linalg.inv(columns.T @ columns)
    rest, parts = np.eye(len(units)) - columns @ inverse @ columns.T, []
    for rows in (units == unit for unit in np.unique(units)):
        sizes, axes = np.linalg.eigh(rest[rows][:, rows])
        parts.append(
            rest[:, rows] @ (axes / np.sqrt(sizes) @ axes.T) @ columns[rows] @ inverse @ contrast
        )
    gram = np.array(parts) @ np.array(parts).T
    return np.trace(gram) ** 2 / np.square(gram).sum()


@pytest.mark.parametrize("sizes", [[6] * 24, [3, 12, 5, 8] * 6, [1] * 60])
def test_each_contrast_has_its_own_degrees_of_freedom(sizes):
    rng, units = np.random.default_rng(0), np.arange(len(sizes)).repeat(sizes)
    levels = np.column_stack([units < 3, units > 12, rng.random(len(units)) < 0.4])
    columns = np.column_stack([np.ones(len(units)), 20 * levels, rng.gamma(3, 10, len(units))])
    knot = Knot(*map(torch.tensor, (columns, columns, units, np.ones(len(units)))))
    asked = np.vstack([np.eye(5)[1:], [0, 1, -1, 0, 0]])
    found = 1 / knot.shares(torch.tensor(asked)).square().sum(0)
    assert found.tolist() == pytest.approx(
        [bell_mccaffrey(columns, units, c) for c in asked], rel=0.05
    )
