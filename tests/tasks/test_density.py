import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree
from scipy.stats import kstest

from pfm_lightning import InputError, PanelWarning

pytestmark = pytest.mark.slow


def grid(time, **axes):
    return (
        pd.MultiIndex.from_product(axes.values(), names=axes)
        .to_frame(index=False)
        .assign(time=time)
    )


AXIS = np.linspace(-6, 9, 121)
STEP = AXIS[1] - AXIS[0]


def test_a_density_of_two_features_integrates_to_one(any_model):
    density = np.exp(any_model.log_density(grid(0.4, x1=AXIS, x2=AXIS)))
    assert density.sum() * STEP**2 == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_skewed_positive_density_integrates_to_one_in_the_users_units(
    simulate, fit_briefly, preset
):
    table = simulate(features=1).assign(x1=lambda t: 40 * np.exp(t.x1 / 2))
    axis = np.linspace(-400, 2000, 6001)
    density = np.exp(fit_briefly(table, preset).log_density(grid(0.7, x1=axis)))
    assert density.sum() * (axis[1] - axis[0]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_rescaling_a_feature_moves_log_densities_by_its_logarithm(simulate, fit_briefly, preset):
    table = simulate(30).assign(x2=lambda t: np.exp(t.x2))
    scaled = table.assign(x2=1000 * table.x2)
    plain, larger = fit_briefly(table, preset), fit_briefly(scaled, preset)
    assert np.allclose(
        plain.log_density(table) - larger.log_density(scaled), np.log(1000), atol=2e-3
    )
    shift = plain.log_likelihood(table) - larger.log_likelihood(scaled)
    assert np.allclose(shift / table.groupby("id").size(), np.log(1000), atol=2e-3)


def test_an_empty_cell_is_integrated_out(any_model):
    points = grid(0.4, x1=[-1.0, 0.0, 1.0], x2=AXIS)
    expected = np.exp(any_model.log_density(points)).groupby(points.x1).sum() * STEP
    found = any_model.log_density(grid(0.4, x1=[-1.0, 0.0, 1.0], x2=[np.nan]))
    assert np.allclose(found, np.log(expected), atol=0.15)


def test_an_empty_cell_is_integrated_out_of_the_joint_density(any_model, simulate, monkeypatch):
    # With enough fillings the estimate must converge, however poor the proposal.
    monkeypatch.setattr("pfm_lightning.tasks.posterior.VERSIONS", 20_000)
    record = simulate(1, seed=3).head(3).reset_index(drop=True)
    axis = record.x2[1] + np.linspace(-4, 4, 801)
    copies = pd.concat([record.assign(id=i) for i in range(len(axis))])
    copies.loc[1, "x2"] = axis
    expected = np.log(np.exp(any_model.log_likelihood(copies)).sum() * (axis[1] - axis[0]))
    record.loc[1, "x2"] = np.nan
    tolerance = 0.05 if any_model.metrics["fit"]["preset"] == "default" else 1.5
    assert any_model.log_likelihood(record).iloc[0] == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("loss", ["likelihood", "moment"])
def test_the_joint_density_of_two_visits_integrates_to_one(simulate, fit_briefly, loss):
    model = fit_briefly(simulate(features=1), **{"kernel.loss": loss})
    pairs = grid(0, first=AXIS, second=AXIS).reset_index(names="id")
    visits = pd.concat(
        [pairs.assign(time=0.1, x1=pairs["first"]), pairs.assign(time=0.8, x1=pairs.second)]
    )
    assert np.exp(model.log_likelihood(visits)).sum() * STEP**2 == pytest.approx(1, abs=0.01)
    single = pd.DataFrame({"id": [1, 2], "time": [0.2, 0.6], "x1": [0.3, -1.0]})
    assert np.allclose(model.log_likelihood(single), model.log_density(single))


def test_synthetic_subjects_follow_the_models_own_density(simulate, fit_briefly):
    model = fit_briefly(simulate(100), **{"flow.max_steps": 200, "gaussian.max_steps": None})
    axis = np.linspace(-6, 9, 241)
    drawn = model.sample(40_000, times=[0.2, 0.7], seed=0)
    for time, visits in drawn.groupby("time"):
        points = grid(time, x1=axis, x2=axis)
        # Any mass far from every draw would be missed, and so fail the test.
        distances = KDTree(visits[["x1", "x2"]]).query(points[["x1", "x2"]])[0]
        points = points[distances < 0.4]
        mass = np.exp(model.log_density(points)) * (axis[1] - axis[0]) ** 2
        # The sum mixes the features, so it also tests how they go together.
        for project in (lambda t: t.x1, lambda t: t.x1 + 0.37 * t.x2):
            order = np.argsort(project(points).to_numpy(), kind="stable")
            by_value = mass.iloc[order].groupby(project(points).iloc[order].round(9)).sum()
            below = np.interp(project(visits), by_value.index, by_value.cumsum() - by_value / 2)
            assert kstest(below, "uniform").statistic < 0.01


def test_probabilities_of_whole_numbers_add_up_and_match_the_draws(simulate, fit_briefly):
    table = simulate(features=1).assign(x1=lambda t: (3 + 2 * t.x1).round().clip(0, 6))
    model = fit_briefly(
        table, **{"data.domains": {"x1": {"lower": 0, "upper": 6, "integer": True}}}
    )
    probabilities = np.exp(model.log_density(grid(0.5, x1=range(7))))
    shares = np.bincount(model.sample(5000, [0.5], seed=0).x1, minlength=7) / 5000
    assert probabilities.sum() == pytest.approx(1, abs=0.015)
    assert np.allclose(probabilities, shares, atol=0.025)


def test_a_result_does_not_depend_on_the_rest_of_the_table(any_model, simulate):
    table = simulate(12, seed=4)
    table.loc[::4, "x1"] = np.nan
    table.loc[table.id == 0, "x2"] = 1e6
    part = table[table.id == 7]
    assert np.allclose(
        any_model.log_density(table)[part.index], any_model.log_density(part), atol=1e-9
    )
    assert any_model.log_likelihood(table)[7] == pytest.approx(any_model.log_likelihood(part)[7])


def test_without_a_label_densities_mix_over_the_classes(labelled_model):
    model, table = labelled_model
    points, shares = table.head(5), table.groupby("id").label.first().value_counts(normalize=True)
    mixed = sum(
        share * np.exp(model.log_density(points.assign(label=k))) for k, share in shares.items()
    )
    assert np.allclose(np.exp(model.log_density(points.drop(columns="label"))), mixed)


def test_the_stochastic_trace_reports_an_honest_error(any_model, simulate):
    points = simulate(80, seed=2)
    found = any_model.approximate_log_density(points, probes=64, seed=0)
    if any_model.metrics["fit"].get("flow_moves") == "subject":
        # Its flows have one dimension each, so there is no trace to estimate.
        assert np.allclose(found.log_density, any_model.log_density(points))
        assert np.allclose(found.standard_error, 0)
        return
    scores = (found.log_density - any_model.log_density(points)) / found.standard_error
    assert abs(scores.mean()) < 0.2
    assert scores.std() == pytest.approx(1, abs=0.15)
    with pytest.raises(InputError, match="without empty cells"):
        any_model.approximate_log_density(points.assign(x1=np.nan))


def test_a_first_zero_in_a_positive_feature_breaks_no_task(simulate, fit_briefly):
    table = simulate(30).assign(x1=lambda t: np.exp(t.x1))
    model, later = fit_briefly(table), table[table.id == 0].copy()
    later.iloc[1, later.columns.get_loc("x1")] = 0.0
    with pytest.warns(PanelWarning, match="outside the domain detected"):
        assert np.isfinite(model.log_density(later)).all()
    assert np.isfinite(model.log_likelihood(later)).all()
    assert (model.complete(later, [0.5], seed=0).x1 > 0).all()


def test_the_density_has_no_jump_at_the_end_of_the_fitted_range(any_model, simulate):
    end = simulate().time.max()
    with pytest.warns(PanelWarning, match="outside the fitted range"):
        found = any_model.log_density(
            pd.DataFrame({"time": [end, end + 1e-5], "x1": 0.1, "x2": 0.2})
        )
    assert found[0] == pytest.approx(found[1], abs=1e-3)
