import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest

from pfm_lightning import InputError


def test_completion_is_close_to_the_closed_form_of_a_known_process(fit_briefly):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(400).repeat(5), "time": rng.random(2000)})
    table["y"] = 2 * table.time + rng.normal(size=400).repeat(5) + 0.5 * rng.normal(size=2000)
    model = fit_briefly(table, **{"flow.max_steps": 0, "gaussian.max_steps": 32})
    known = pd.DataFrame({"id": "new", "time": [0.2, 0.6], "y": [1.4, 2.2]})
    # A random intercept of variance 1, seen twice with noise of variance 1/4, both times at 1.
    mean, variance = 0.8 + 8 / 9, 1 / 9
    for noise in (True, False):
        draws = model.complete(known, [0.4], draws=4000, seed=0, noise=noise).y
        assert draws.mean() == pytest.approx(mean, abs=0.06)
        assert draws.var() == pytest.approx(variance + noise / 4, abs=0.06)


def test_at_a_visits_own_time_measured_cells_stay_and_empty_ones_are_filled(any_model, simulate):
    table = simulate(5, seed=1)
    table = pd.concat([table, table.head(1).assign(x2=0.25)], ignore_index=True)
    table.loc[::3, "x1"] = np.nan
    draws = any_model.complete(table, table, draws=50, seed=0)
    expected = table.sort_values(["id", "time"])
    for name in ("x1", "x2"):
        values = draws[name].to_numpy().reshape(len(table), 50)
        fixed = values.min(1) == values.max(1)
        assert sorted(values[fixed, 0]) == sorted(expected[name].dropna())
        assert np.isfinite(values).all()


def test_a_subjects_draws_do_not_depend_on_the_others(any_model, simulate):
    table = simulate(9, seed=1)
    table.loc[table.index[::7], "x2"] = np.nan
    everyone = any_model.complete(table, [0.3, 0.6], draws=20, seed=5)
    for subject in (2, 4):
        alone = any_model.complete(table[table.id == subject], [0.3, 0.6], draws=20, seed=5)
        assert np.allclose(everyone[everyone.id == subject], alone, atol=1e-8)
    assert not np.allclose(everyone, any_model.complete(table, [0.3, 0.6], draws=20, seed=6))


def test_bands_summarise_the_draws_in_the_users_terms(any_model, simulate):
    table = simulate(3, seed=1).assign(id=lambda t: "00" + t.id.astype(str))
    at = pd.DataFrame({"id": ["002", "000"], "time": [0.123456789012, 0.5]})
    bands = any_model.bands(table, at, level=0.8, seed=2, draws=99)
    assert list(bands) == ["id", "time", "feature", "mean", "lower", "median", "upper"]
    row = bands.query("id == '002' and feature == 'x2'").squeeze()
    draws = np.sort(any_model.complete(table, at, draws=99, seed=2).query("id == '002'").x2)
    assert row.time == 0.123456789012
    assert np.allclose(
        [row["mean"], row.lower, row["median"], row.upper], [draws.mean(), *draws[[9, 49, 89]]]
    )


def test_with_nothing_measured_completion_is_synthesis(any_model):
    blank = pd.DataFrame({"id": [1], "time": [0.2], "x1": np.nan, "x2": np.nan})
    completed = any_model.complete(blank, [0.6], draws=2000, seed=0).x1
    assert kstest(completed, any_model.sample(2000, [0.6], seed=1).x1).pvalue > 0.001


def test_an_unlabelled_subject_is_completed_by_its_posterior(labelled_model):
    model, table = labelled_model
    probabilities = model.predict_proba(table)
    record = table[table.id == probabilities.high.idxmax()]
    known, unknown = (
        model.complete(visits, [0.5], draws=500, seed=0).x1
        for visits in (record, record.drop(columns="label"))
    )
    assert (known == unknown).mean() >= probabilities.high.max() - 0.03


def test_a_long_record_is_completed(any_model):
    times = np.linspace(0.01, 0.99, 600)
    record = pd.DataFrame({"id": 1, "time": times, "x1": np.sin(3 * times) / 3, "x2": times / 2})
    bands = any_model.bands(record, [0.5], seed=0, draws=20, noise=False)
    assert (bands.upper - bands.lower).max() < 0.3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, t: m.complete(t, [0.5], draws=0), "draws must be at least 1"),
        (lambda m, t: m.complete(t, np.linspace(0, 1, 5000), draws=10**5), "the limit is"),
        (lambda m, t: m.bands(t, [0.5], level=90), "between 0 and 1"),
        (lambda m, t: m.sample(10**9, [0.5]), "the limit is"),
        (lambda m, t: m.sample(2, [0.5], seed=-1), "seed must be at least 0"),
        (lambda m, t: m.sample(2), "time"),
        (lambda m, t: m.sample(2, [0.5], label="a"), "without a label"),
        (lambda m, t: m.predict(t), "no classes"),
        (lambda m, t: m.to("cuda:99"), "Cannot compute on"),
    ],
)
def test_mistakes_are_named(any_model, simulate, call, message):
    with pytest.raises(InputError, match=message):
        call(any_model, simulate(3))
