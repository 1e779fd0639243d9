import logging
import random
import signal

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

from pfm_lightning import InputError, PanelFlow, PanelWarning
from pfm_lightning.simulation import Simulation

pytestmark = pytest.mark.slow


def weights(model):
    return torch.cat([v.flatten().double() for v in model._fitted.model.state_dict().values()])


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_the_seed_decides_the_model(simulate, fit_briefly, preset):
    first, again, other = (weights(fit_briefly(simulate(20), preset, seed)) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.allclose(first, other)


def test_fit_leaves_the_process_as_it_was(simulate, tmp_path, monkeypatch, capfd):
    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),  # noqa: NPY002
            random.getstate(),
            torch.get_num_threads(),
            float(torch.tensor(1e-40) * 1),
            logging.getLogger().level,
            signal.getsignal(signal.SIGTERM),
        )

    monkeypatch.chdir(tmp_path)
    table = simulate(20)
    before, copy = state(), table.copy()
    PanelFlow(flow={"max_steps": 20}).fit(table, "id", "time").sample(2, [0.5])
    assert state() == before
    assert table.equals(copy)
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


@pytest.fixture(scope="module")
def untidy(simulate, fit_briefly):
    table = simulate(24, features=3).assign(x3=lambda t: (5 + 3 * t.x3).round())
    table.loc[::5, "x1"] = np.nan
    return table, fit_briefly(table)


@settings(max_examples=4)
@given(
    st.randoms(use_true_random=False),
    st.sampled_from([1e-3, 365.25, 86400.0]),
    st.integers(-999, 999),
)
def test_row_order_column_order_and_time_units_change_nothing(
    untidy, fit_briefly, rng, unit, origin
):
    table, model = untidy
    rows, columns = (rng.sample(list(axis), len(axis)) for axis in table.axes)
    other = table.assign(time=unit * (table.time + origin)).loc[rows, columns]
    refitted = fit_briefly(other)
    assert np.allclose(
        refitted.log_density(other)[table.index], model.log_density(table), atol=1e-4
    )
    draws = refitted.complete(other, [unit * (0.5 + origin)], draws=3, seed=0)
    expected = model.complete(table, [0.5], draws=3, seed=0)
    assert np.allclose(draws[["x1", "x2", "x3"]], expected[["x1", "x2", "x3"]], atol=1e-4)


HARD_DESIGNS = {
    "5 subjects": lambda make: make(5),
    "12 subjects": lambda make: make(12, features=4),
    "one feature": lambda make: make(features=1),
    "21 features": lambda make: make(25, features=21),
    "regular grid": lambda make: (
        make().assign(time=lambda t: t.groupby("id").cumcount()).query("time < 3")
    ),
    "two visits": lambda make: make().groupby("id").head(2),
    "one visit": lambda make: make().groupby("id").head(1),
    "doubled rows": lambda make: pd.concat([make(20)] * 2),
    "collinear features": lambda make: make(20).assign(x2=lambda t: 2 * t.x1 + 1),
    "an outlier": lambda make: make(20).assign(x1=lambda t: t.x1.where(t.index != 3, 1e9)),
    "never measured together": lambda make: make().assign(
        x1=lambda t: t.x1.where(t.index % 2 == 0), x2=lambda t: t.x2.where(t.index % 2 == 1)
    ),
}


@pytest.mark.parametrize("design", HARD_DESIGNS)
def test_hard_designs_fit_and_answer(simulate, design):
    table = HARD_DESIGNS[design](simulate)
    model = PanelFlow(flow={"max_steps": 200}).fit(table, "id", "time")
    table, middle = table[table.id < 3], [table.time.median() + 0.01]
    assert np.isfinite(model.log_likelihood(table)).all()
    assert np.isfinite(model.sample(50, middle, seed=0)).all(axis=None)
    bands = model.bands(table, middle, seed=0, draws=50)
    assert (bands.lower < bands.upper).all()
    mean = model.mean(middle)
    assert ((mean.lower < mean.estimate) & (mean.estimate < mean.upper)).all()
    assert np.isfinite(model.scores(table)).all(axis=None)
    assert np.isfinite(model.sample(20, follow_up=True, seed=0)).all(axis=None)


def test_a_variance_that_grows_a_hundredfold_is_followed(simulate):
    table = simulate(150, 1, "gaussian").assign(x1=lambda t: t.x1 * 10**t.time)
    truth = Simulation(1).curves(4000, [0.05, 0.95], 1)[..., 0].std(0) * 10 ** np.array(
        [0.05, 0.95]
    )
    drawn = (
        PanelFlow(flow={"max_steps": 200})
        .fit(table, "id", "time")
        .sample(4000, [0.05, 0.95], seed=0)
    )
    assert np.allclose(drawn.groupby("time").x1.std(), truth, rtol=0.2)


@pytest.mark.parametrize("scores", ["gaussian", "gamma"])
def test_the_flow_is_kept_where_it_helps_and_only_there(scores):
    truth = Simulation(2, scores)
    times, values, expected = truth.density_points(0, draws=100)
    points = pd.DataFrame(values, columns=["x1", "x2"]).assign(time=times)
    errors = [
        np.abs(model.fit(truth.table(200, 7), "id", "time").log_density(points) - expected).mean()
        for model in (PanelFlow(flow={"max_steps": steps}) for steps in (400, 0))
    ]
    assert errors[0] < 0.3
    assert errors[0] <= (1.1 if scores == "gaussian" else 0.75) * errors[1]


@pytest.mark.parametrize("loss", ["likelihood", "moment"])
def test_the_latent_kernel_is_the_identity_at_equal_times(simulate, fit_briefly, loss):
    options = {"kernel.loss": loss, "gaussian.start": loss == "moment"}
    fitted = fit_briefly(simulate(30, features=3), **options)._fitted
    context = fitted.context(np.linspace(-0.5, 1.5, 30), np.empty((30, 0)), 0)
    assert np.allclose(fitted.model.latent(context, 0).marginal(), np.eye(3), atol=1e-10)


def test_covariate_effects_are_recovered(simulate, fit_briefly):
    table, rng = simulate(300, scores="gaussian"), np.random.default_rng(0)
    table["age"] = rng.normal(50, 10, 300)[table.id]
    table["arm"] = np.where(table.id % 2, "drug", "no")
    table["x1"] += 0.1 * table.age
    table["x2"] += 2 * table.time * (table.arm == "drug")
    model = fit_briefly(table, covariates=["age", "arm"], **{"flow.max_steps": 0})

    def means(**covariates):
        drawn = model.sample(4000, [0.1, 0.9], seed=0, covariates=covariates)
        return drawn.groupby("time")[["x1", "x2"]].mean()

    base = means(age=45, arm="no")
    assert np.allclose(means(age=55, arm="no") - base, [[1, 0], [1, 0]], atol=0.15)
    assert np.allclose(means(age=45, arm="drug") - base, [[0, 0.2], [0, 1.8]], atol=0.2)
    assert model.sample(2000, [0.5], seed=0).age.std() == pytest.approx(10, rel=0.15)


def test_draws_respect_domains_piles_constants_dates_and_a_schedule(simulate, fit_briefly):
    table = simulate(150, features=3, scores="gaussian")
    table = table.assign(
        id="0" + table.id.astype(str),
        time=pd.Timestamp("2020-01-01") + pd.to_timedelta((900 * table.time).round(), "D"),
        x1=table.x1.clip(lower=0),
        x2=(28 + 3 * table.x2).round().clip(upper=30),
        x3=2.5,
    )
    domains = {"x2": {"lower": 0, "upper": 30, "integer": True}}
    model = fit_briefly(table, **{"data.domains": domains, "flow.max_steps": 300})
    twin = model.sample(times=table, seed=0)
    assert sorted(zip(twin.id, twin.time, strict=True)) == sorted(
        zip(table.id, table.time, strict=True)
    )
    drawn = model.sample(1500, times=table, seed=0)
    assert drawn.x1.min() == 0
    assert drawn.x2.dtype.kind == "i"
    assert drawn.x2.max() == 30
    assert (drawn.x3 == 2.5).all()
    assert (drawn.x1 == 0).mean() == pytest.approx((table.x1 == 0).mean(), abs=0.04)
    assert (drawn.x2 == 30).mean() == pytest.approx((table.x2 == 30).mean(), abs=0.04)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_stacked_fits_equal_separate_ones(simulate, preset):
    options = {"flow": {"max_steps": 60, "check_every": 20, "patience": 20}, "kernel.max_steps": 8}
    tables = [simulate(40), simulate(25, seed=1), simulate(20, features=1)]
    together = PanelFlow(preset, **options).fit_many(tables, "id", "time")
    for table, model in zip(tables, together, strict=True):
        alone = PanelFlow(preset, **options).fit(table, "id", "time")
        assert np.allclose(model.log_likelihood(table), alone.log_likelihood(table), atol=0.02)


def test_rows_set_aside_are_never_silent(simulate, fit_briefly):
    table = simulate(20)
    table.loc[3, "time"] = np.nan
    with pytest.warns(PanelWarning, match="(?i)set aside"):
        fit_briefly(table)


def test_an_unfitted_model_says_so():
    with pytest.raises(InputError, match="not fitted"):
        PanelFlow().sample(1, [0])


def test_all_seven_biomarkers_use_every_row(cohorts):
    features = ["bili", "albumin", "ast", "protime", "chol", "alk.phos", "platelet"]
    model = PanelFlow(flow={"max_steps": 0}, gaussian={"max_steps": 16})
    model.fit(cohorts / "pbcseq.csv", "subject", "day", features)
    assert model.metrics["fit"]["visits"] == 1945
    assert model.metrics["validation"]["coverage"]["90"] == pytest.approx(0.9, abs=0.06)


def test_fewer_solver_steps_are_taken_only_within_the_tolerance(simulate, fit_briefly):
    table = simulate()
    quick, exact = (
        fit_briefly(table, **{"flow.solver_tolerance": t, "kernel.loss": "moment"})
        for t in (1e-3, 0)
    )
    steps = [model._fitted.model.architecture.solver_steps for model in (quick, exact)]
    assert steps[0] < steps[1] == 8
    assert (quick.log_density(table) - exact.log_density(table)).abs().mean() < 1e-3


@pytest.mark.parametrize(("features", "subjects", "limit"), [(4, 200, 0.33), (10, 100, 1.5)])
@pytest.mark.parametrize("seed", [101, 3])
def test_no_real_factor_is_pruned_from_nearly_noise_free_data(features, subjects, limit, seed):
    truth = Simulation(features)
    times, values, expected = truth.density_points(0, draws=100)
    points = pd.DataFrame(values, columns=truth.feature_names).assign(time=times)
    model = PanelFlow(seed=seed % 100, flow={"max_steps": 0})
    model.fit(truth.table(subjects, seed), "id", "time")
    assert np.abs(model.log_density(points) - expected).mean() < limit


def test_a_clone_has_the_same_options_and_no_fit(simulate):
    model = PanelFlow("paper", 3, flow={"max_steps": 5}, **{"kernel.max_steps": 5})
    table = simulate(10)
    twin = clone(model.fit(table, "id", "time"))
    assert twin.get_params() == model.get_params()
    assert "unfitted" in repr(twin)
    assert torch.equal(weights(twin.fit(table, "id", "time")), weights(model))


def test_set_params_changes_the_next_fit_and_refuses_mistakes(simulate):
    model = PanelFlow(flow={"max_steps": 0, "width": 8}, gaussian={"max_steps": 2})
    assert model.set_params(seed=4, flow__max_steps=7, flow__patience=0) is model
    assert model.get_params()["flow"] == {"max_steps": 7, "width": 8, "patience": 0}
    record = model.fit(simulate(10), "id", "time").metrics["fit"]
    assert (record["seed"], record["flow_steps"]) == (4, 7)
    with pytest.raises(InputError, match=r"Did you mean 'flow\.width'"):
        model.set_params(flow__widht=3)
    assert "widht" not in model.get_params()["flow"]
