"""Unordered categories, against a Markov chain whose shares and moves are known."""

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError, PanelFlow, plots
from pfm_lightning.config.data import DataOptions
from pfm_lightning.ingest.account import advice
from pfm_lightning.ingest.reading import read_training

pytestmark = pytest.mark.filterwarnings("ignore::pfm_lightning.PanelWarning")
NAMES = ["employed", "carer", "student"]
START = np.array([0.5, 0.2, 0.3])
MOVES = np.array([[0.85, 0.1, 0.05], [0.2, 0.7, 0.1], [0.3, 0.05, 0.65]])
WAVES = [0, 1, 2, 3]


def chain(subjects, seed=0):
    rng = np.random.default_rng(seed)
    states = [rng.choice(3, subjects, p=START)]
    for _ in WAVES[1:]:
        states.append((rng.random((subjects, 1)) > MOVES.cumsum(1)[states[-1]]).sum(1))
    table = pd.DataFrame({"id": np.arange(subjects).repeat(4), "t": np.tile(WAVES, subjects)})
    return table.assign(work=np.array(NAMES)[np.transpose(states).ravel()], arm=table.id % 2)


def fit(table, features=("work",), **data):
    fresh = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": 0, **data})
    return fresh.fit(table, "id", "t", [*features], covariates=["arm"])


TABLE = chain(1500)


@pytest.fixture(scope="module")
def model():
    return fit(TABLE)


def test_draws_have_the_true_shares_and_moves(model):
    drawn = model.sample(8000, WAVES, seed=0)
    shares = pd.crosstab(drawn.t, drawn.work, normalize="index")[NAMES]
    np.testing.assert_allclose(
        shares, [START @ np.linalg.matrix_power(MOVES, k) for k in WAVES], atol=0.04
    )
    moves = pd.crosstab(drawn.groupby("id").work.shift(), drawn.work, normalize="index")
    np.testing.assert_allclose(moves.loc[NAMES, NAMES], MOVES, atol=0.04)


def test_means_are_the_observed_shares_with_their_errors(model):
    found = model.mean(WAVES).assign(work=lambda x: x.feature.str.removeprefix("work: "))
    observed = (
        TABLE.groupby("t")
        .work.value_counts(normalize=True)[zip(found.t, found.work, strict=True)]
        .to_numpy()
    )
    np.testing.assert_allclose(found.estimate, observed, atol=0.012)
    np.testing.assert_allclose(found.groupby("t").estimate.sum(), 1)
    np.testing.assert_allclose(
        found.standard_error, np.sqrt(observed * (1 - observed) / 1500), rtol=0.2
    )


def test_contrasts_are_the_observed_differences(model):
    found = model.contrast("arm", 1, 0, [3], test=True).set_index("feature")
    shares = pd.crosstab(TABLE.work[TABLE.t == 3], TABLE.arm, normalize="columns")
    np.testing.assert_allclose(
        found.estimate["work: " + shares.index], shares[1] - shares[0], atol=0.012
    )
    assert found.p_value.notna().all()


def test_densities_are_probabilities(model):
    points = pd.DataFrame({"t": 0, "arm": 0, "work": NAMES})
    np.testing.assert_allclose(np.exp(model.log_density(points)), START, atol=0.04)
    assert np.exp(model.log_density(points)).sum() == pytest.approx(1, abs=0.005)


def test_imputations_keep_what_was_seen_and_follow_it(model, tmp_path):
    model.save(tmp_path)
    known = TABLE[TABLE.id < 200].assign(work=lambda x: x.work.mask(x.t == 3))
    draws = PanelFlow.load(tmp_path).complete(known, [2, 3], draws=20, seed=0)
    draws = draws.pivot(index=["id", "draw"], columns="t", values="work")
    assert (draws[2].to_numpy() == known.work[known.t == 2].to_numpy().repeat(20)).all()
    assert (draws[3] == draws[2]).mean() == pytest.approx(0.78, abs=0.06)
    bands = model.bands(known, [3], seed=0)
    np.testing.assert_allclose(bands.groupby("id")["mean"].sum(), 1)


def test_the_account_speaks_of_the_column_and_not_of_its_categories():
    table = chain(60)
    table["work"] = table.work.replace("employed", "carer").mask(table.id < 20, "abroad")
    table.loc[table.t == 2, "work"] = None
    options = DataOptions(subject="id", time="t", features=["work", "x"])
    noise = np.random.default_rng(0).normal(size=len(table))
    schema, panel, account = read_training(table.assign(x=noise), options)
    assert "Missing values: work 60 (25.0%)" in str(account)
    assert not advice(schema, panel)


def test_numbers_can_be_declared_as_categories():
    table = chain(200).assign(work=lambda x: x.work.map(dict(zip(NAMES, (7, 1, 3), strict=True))))
    table = table.assign(
        y=np.random.default_rng(0).normal(table.work == 1),
        work=table.work.mask(table.index % 7 == 3),
    )
    fitted = fit(table, ("y", "work"), domains={"work": {"categories": [3, 7, 1, 9]}})
    assert fitted.mean([1]).feature.tolist() == ["y", "work: 3", "work: 7", "work: 1"]
    drawn = fitted.sample(1000, follow_up=True, missing=True, seed=0)
    assert list(drawn) == ["id", "t", "y", "work", "arm"]
    assert set(drawn.work.dropna()) == {1, 3, 7}
    assert drawn.work.isna().mean() == pytest.approx(1 / 7, abs=0.03)
    assert drawn.y[drawn.work == 1].mean() - drawn.y[drawn.work == 7].mean() == pytest.approx(
        1, abs=0.35
    )
    assert list(fitted.z_scores(table)) == [*fitted.centiles([1]).feature.unique()] == ["y"]
    with pytest.raises(InputError, match="is not a level of 'work'"):
        fitted.log_density(table.assign(work=2))


@pytest.mark.slow
def test_reports_and_folds_take_them(tmp_path):
    table = chain(90)
    fresh = PanelFlow(flow={"max_steps": 0})
    plots.report(fresh.fit(table, "id", "t", ["work"]), tmp_path / "report.html", table)
    assert "work: carer" in (tmp_path / "report.html").read_text()
    assert np.isfinite(
        fresh.crossval(table, "id", "t", ["work"], folds=2).metrics["log_likelihood"]
    )
