import copy

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from pfm_lightning import InputError, PanelFlow
from pfm_lightning.tasks.classification import fit_temperature

pytestmark = pytest.mark.slow


def truth(table):
    return table.groupby("id").label.first()


@pytest.mark.parametrize("method", ["stacked", "bayes", "synthetic"])
def test_distinct_classes_are_told_apart(labelled_model, method):
    model, table = labelled_model
    table = table[table.groupby("id").id.transform("size") == 4].copy()
    table.loc[table.index[::5], "x2"] = np.nan
    predicted = model.predict(table.assign(label="never read"), method)
    assert (predicted == truth(table)).mean() >= 0.85


@pytest.mark.parametrize("method", ["stacked", "bayes", "synthetic"])
def test_priors_multiply_the_odds_and_other_subjects_change_nothing(labelled_model, method):
    model, table = labelled_model
    chosen = table.groupby("id").size().loc[lambda sizes: sizes == 4].index[:2]
    table = table[table.id.isin(chosen)]
    even = model.predict_proba(table, method, priors="uniform")
    tilted = model.predict_proba(table[table.id == chosen[1]], method, {"high": 3, "low": 1})
    odds = (tilted.high / tilted.low).iloc[0] / (even.high / even.low).iloc[1]
    assert odds == pytest.approx(3, rel=0.02)
    assert np.allclose(even.sum(axis=1), 1)


def test_the_papers_rule_is_bayes_on_the_joint_densities(simulate, fit_briefly):
    table = simulate(30, classes=2)
    model = fit_briefly(table, "paper", label="label")
    ratio = model.log_likelihood(table.assign(label=1)) - model.log_likelihood(
        table.assign(label=0)
    )
    probabilities = model.predict_proba(table, "bayes", priors="uniform")
    assert np.allclose(np.log(probabilities[1] / probabilities[0]), ratio)


def test_sampling_follows_the_label_or_the_training_shares(labelled_model):
    model, table = labelled_model
    drawn = model.sample(2000, [0.5], seed=0)
    assert (drawn.label == "high").mean() == pytest.approx(
        (truth(table) == "high").mean(), abs=0.04
    )
    means = [model.sample(500, [0.5], label=name, seed=0).x1.mean() for name in ("high", "low")]
    assert means[0] - means[1] == pytest.approx(3, abs=0.6)


def test_without_a_difference_probabilities_stay_near_the_prior(simulate):
    table, test = simulate(150), simulate(600, seed=1)
    table["label"], test["label"] = table.id % 3 == 0, test.id % 3 == 0
    model = PanelFlow(flow={"max_steps": 200}).fit(table, "id", "time", label="label")
    for method in "stacked", "bayes":
        probabilities = model.predict_proba(test, method)[True]
        assert roc_auc_score(truth(test), probabilities) == pytest.approx(0.5, abs=0.08)
        assert (probabilities - 1 / 3).abs().mean() < 0.05


def test_three_classes_with_one_ten_times_rarer(simulate):
    def cohort(subjects, seed):
        table = simulate(subjects, scores="gaussian", seed=seed)
        table["label"] = np.select([table.id % 21 == 0, table.id % 2 == 0], ["rare", "b"], "a")
        wave = 0.3 * np.cos(2 * np.pi * table.time)
        return table.assign(x1=table.x1 + wave * table.label.map({"a": 0, "b": 1, "rare": -2}))

    model = PanelFlow(flow={"max_steps": 0}).fit(cohort(210, 0), "id", "time", label="label")
    test = cohort(630, 1)
    probabilities, labels = model.predict_proba(test), truth(test)
    for name in ("a", "b", "rare"):
        assert roc_auc_score(labels == name, probabilities[name]) > 0.85
        assert probabilities[name].mean() == pytest.approx((labels == name).mean(), abs=0.04)


def test_temperature_undoes_overconfidence():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=4000)
    evidence = rng.normal(labels - 0.5)
    scores = np.column_stack([0 * evidence, 4 * evidence])
    assert fit_temperature(scores, labels, np.zeros(2)) == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize("priors", [{"high": 1}, [1, -1], [0, 0], "even", {"high": 1, "mid": 1}])
def test_bad_priors_name_the_classes(labelled_model, priors):
    with pytest.raises(InputError, match=r"high.*low"):
        labelled_model[0].predict(labelled_model[1], priors=priors)


@pytest.fixture(scope="module")
def aged():
    """The ill are older, the old are heavier, and the visits say little."""
    rng, ids = np.random.default_rng(0), np.arange(600).repeat(4)
    ill = rng.random(600) < 0.5
    age = 60 + 15 * ill + 7 * rng.normal(size=600)
    subjects = pd.DataFrame({"label": ill, "age": age, "weight": age + 5 * rng.normal(size=600)})
    table = subjects.iloc[ids].reset_index(names="id").assign(time=np.tile(np.arange(4.0), 600))
    table["y"] = rng.normal(size=600)[ids] + 0.5 * rng.normal(size=2400)
    model = PanelFlow().fit(table[table.id < 200], "id", "time", ["y"], "label", ["age", "weight"])
    return model, table[table.id >= 200]


def test_covariates_tell_the_class(aged, tmp_path):
    model, test = aged
    exact = expit((test.groupby("id").age.first() - 67.5) * 15 / 49)
    model.save(tmp_path)
    found = PanelFlow.load(tmp_path).predict_proba(test)[True]
    assert (found - exact).abs().mean() < 0.06
    few = test[test.id < 206]
    assert np.allclose(model.predict_proba(few, "synthetic")[True], exact[:6], atol=0.2)


def test_densities_mix_over_the_classes_that_the_covariates_suggest(aged):
    model, test = aged
    old = test.head(1).assign(age=85.0, weight=85.0)
    scores = [
        model.log_density(point).iloc[0]
        for point in (old.drop(columns="label"), old.assign(label=True))
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.01)


def test_synthetic_covariates_go_with_each_other_and_with_the_class(aged):
    model, test = aged
    drawn, columns = model.sample(3000, [1], seed=0), ["label", "age", "weight"]
    assert np.allclose(drawn[columns].corr(), test[columns].corr(), atol=0.08)
    assert model.sample(1000, [1], label=True, seed=0).age.mean() == pytest.approx(75, abs=2)


@pytest.mark.parametrize(
    "arms", [[{"label": k} for k in (False, True)], [{"covariates": {"age": k}} for k in (60, 70)]]
)
def test_arms_drawn_with_one_seed_are_independent(aged, arms):
    first, second = (aged[0].sample(2000, [1], seed=0, **arm)[["y", "weight"]] for arm in arms)
    assert first.corrwith(second).abs().max() < 0.08


def test_the_temperature_of_bayes_does_not_reach_the_synthetic_method(aged):
    model, few = copy.deepcopy(aged[0]), aged[1].head(4)
    before = [model.predict_proba(few, method) for method in ("bayes", "synthetic")]
    model._fitted.model.temperature *= 5
    assert not model.predict_proba(few).equals(before[0])
    assert model.predict_proba(few, "synthetic").equals(before[1])
