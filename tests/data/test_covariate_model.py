import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from scipy.stats import ks_2samp, spearmanr

from pfm_lightning.data.covariate_model import CovariateModel
from pfm_lightning.data.covariates import (
    CategoricalCovariate,
    NumericCovariate,
    encode_covariates,
    recover_values,
)
from pfm_lightning.ingest.reading import read_schedule
from tests.ingest.tables import cohort, read

pytestmark = pytest.mark.filterwarnings("error")

SEEDS = range(4)
AGE, MARKER, SITE, SEX, STAGE = range(5)


def fit(columns, labels, classes=2, categorical=()):
    covariates = [
        CategoricalCovariate.fit(f"c{i}", column, range(100))
        if i in categorical
        else NumericCovariate.fit(f"c{i}", column)
        for i, column in enumerate(columns)
    ]
    encoded = encode_covariates(covariates, columns, len(labels))
    return CovariateModel.fit(covariates, encoded, labels, classes)


def chances(model, columns):
    encoded = encode_covariates(model.covariates, columns, len(columns[0]))
    return np.exp(model.class_log_ratios(encoded)) * model.class_shares


def draw(model, count, fixed=(), label=-1, seed=1):
    given = np.full((len(model.covariates), count), np.nan)
    for position, value in dict(fixed).items():
        given[position] = value
    columns, labels = model.draw(list(given), np.full(count, label), np.random.default_rng(seed))
    return np.array(columns), labels


def pick(chances, rng):
    return (chances.cumsum(axis=1) < rng.random((len(chances), 1))).sum(axis=1)


def random_study(design, count, seed=0):
    """Five dependent covariates of every kind, three classes, and their true probabilities."""
    truth, rng = np.random.default_rng(design), np.random.default_rng([design, seed, 1])
    age, other = rng.normal(size=(2, count))
    angle = truth.uniform(0.6, 2.5)
    marker = np.cos(angle) * age + np.sin(angle) * other
    site = pick(softmax(np.outer(age, truth.normal(size=4)), axis=1), rng)
    sex = rng.random(count) < expit(1.5 * truth.normal(size=4)[site] + truth.normal() * marker)
    stage = rng.binomial(2, expit(age * truth.normal() + sex))
    effects = np.column_stack([age, marker, sex, stage - 1, np.eye(4)[site]])
    true = softmax(effects @ truth.normal(size=(8, 3)) * 0.7, axis=1)
    columns = np.array([np.round(60 + 10 * age), np.exp(marker), site, sex, stage])
    return columns, pick(true, rng), true


def fit_study(columns, labels):
    return fit(columns, labels, 3, categorical=(SITE, SEX))


def divergence(true, found):
    return (true * np.log(true / found)).sum(axis=1).mean()


def associations(columns, labels):
    numbers = columns[[AGE, MARKER, SEX, STAGE]].T
    sites = np.eye(4)[columns[SITE].astype(int)]
    return spearmanr(np.hstack([numbers, sites, np.eye(3)[labels]])).statistic


@pytest.mark.parametrize("design", SEEDS)
@pytest.mark.parametrize(("count", "allowed"), [(150, 0.12), (6000, 0.006)])
def test_class_probabilities_approach_the_truth(design, count, allowed):
    model = fit_study(*random_study(design, count)[:2])
    columns, _, true = random_study(design, 5000, seed=1)
    found = chances(model, columns)
    np.testing.assert_allclose(found.sum(axis=1), 1)
    assert divergence(true, found) < allowed


@pytest.mark.parametrize("design", SEEDS)
def test_free_draws_keep_margins_and_dependence(design):
    columns, labels, _ = random_study(design, 6000)
    model = fit_study(columns, labels)
    drawn, classes = draw(model, 100_000)
    for ours, theirs in zip([*drawn, classes], [*columns, labels], strict=True):
        assert ks_2samp(ours, theirs, method="asymp").statistic < 0.02
    np.testing.assert_allclose(drawn.mean(axis=1), columns.mean(axis=1), rtol=0.04)
    np.testing.assert_allclose(np.bincount(classes) / 100_000, model.class_shares, atol=0.007)
    assert np.abs(associations(drawn, classes) - associations(columns, labels)).max() < 0.05
    found = chances(model, drawn)
    for part in np.array_split(np.argsort(found[:, 0]), 5):
        shares = np.bincount(classes[part], minlength=3) / len(part)
        np.testing.assert_allclose(shares, found[part].mean(axis=0), atol=0.015)


@pytest.mark.parametrize("design", SEEDS)
def test_redrawing_hidden_cells_gives_back_the_same_law(design):
    model, rng = fit_study(*random_study(design, 1000)[:2]), np.random.default_rng(2)
    columns, labels = draw(model, 60_000)
    hidden = rng.random((6, 60_000)) < 0.5
    given = np.where(hidden[:5], np.nan, columns)
    again, classes = model.draw(list(given), np.where(hidden[5], -1, labels), rng)
    np.testing.assert_array_equal(np.array(again)[~hidden[:5]], columns[~hidden[:5]])
    np.testing.assert_array_equal(classes[~hidden[5]], labels[~hidden[5]])
    assert (
        np.abs(associations(np.array(again), classes) - associations(columns, labels)).max() < 0.02
    )
    for ours, theirs in zip(again, columns, strict=True):
        assert ks_2samp(ours, theirs, method="asymp").statistic < 0.01


@pytest.mark.parametrize("rare", ["class", "level"])
@pytest.mark.parametrize(("count", "distinct"), [(20_000, 20_000), (100_000, 85_000)])
def test_a_rare_condition_matches_the_free_draws_that_meet_it(rare, count, distinct):
    rng = np.random.default_rng(0)
    age, weight = rng.normal(size=(2, 6000))
    level = rng.random(6000) < expit(2 * weight - 6.5)
    labels = (rng.random(6000) < expit(2 * age + 4 * level - 7)).astype(int)
    model = fit([age, weight, 1.0 * level], labels, categorical=[2])
    free, classes = draw(model, 1_000_000)
    meets = classes == 1 if rare == "class" else free[2] == 1
    assert meets.mean() < 0.02
    drawn, _ = draw(model, count, label=1) if rare == "class" else draw(model, count, {2: 1})
    for ours, theirs in zip(drawn, free[:, meets], strict=True):
        assert ks_2samp(ours, theirs, method="asymp").statistic < 0.03
    assert len(np.unique(drawn[0])) >= distinct


@pytest.mark.parametrize("useful", [0, 1])
def test_thirty_useless_covariates_on_sixty_subjects_cost_little(useful):
    costs = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        labels = rng.integers(2, size=2060)
        columns = rng.normal(size=(31, 2060))
        columns[0] += 2 * useful * labels
        true = softmax(np.outer(2 * useful * (columns[0, 60:] - 1), [0, 1]), axis=1)
        model = fit(columns[:, :60], labels[:60])
        odds = chances(model, columns[:, 60:]) / model.class_shares
        costs.append(divergence(true, odds / odds.sum(axis=1, keepdims=True)))
    assert np.mean(costs) < (0.04 if useful else 0.01)


def test_separable_classes_get_finite_odds():
    ages = np.r_[np.linspace(20, 30, 15), np.linspace(70, 80, 15)]
    found = chances(fit([ages], np.repeat([0, 1], 15)), [np.array([-1e9, 25, 75, 1e9])])[:, 1]
    assert 1e-9 < found[0] <= found[1] < 0.05
    assert 0.95 < found[2] <= found[3] < 1 - 1e-9


@pytest.mark.parametrize("design", SEEDS)
def test_gaps_are_averaged_over(design):
    columns, labels, _ = random_study(design, 4000)
    gappy = np.where(np.random.default_rng(0).random(columns.shape) < 0.15, np.nan, columns)
    model = fit_study(gappy, labels)
    encoded = encode_covariates(model.covariates, gappy, 4000)
    np.testing.assert_allclose(recover_values(model.covariates, encoded), gappy, atol=1e-9)
    fresh, _, true = random_study(design, 3000, seed=1)
    assert divergence(true, chances(model, fresh)) < 0.015
    for fixed in ({}, {AGE: 70}, {SEX: 1, MARKER: 0.5}):
        row = [np.array([fixed.get(position, np.nan)], dtype=float) for position in range(5)]
        shares = np.bincount(draw(model, 20_000, fixed)[1], minlength=3) / 20_000
        np.testing.assert_allclose(chances(model, row)[0], shares, atol=0.04)


def test_the_order_of_subjects_changes_nothing():
    columns, labels, _ = random_study(0, 200)
    columns[AGE, :20] = np.nan
    model = fit_study(columns, labels)
    encoded = encode_covariates(model.covariates, columns, 200)
    turned = CovariateModel.fit(model.covariates, encoded[::-1], labels[::-1], 3)
    assert turned.to_dict() == model.to_dict()
    np.testing.assert_allclose(
        model.class_log_ratios(encoded[3:4])[0], model.class_log_ratios(encoded)[3]
    )


@pytest.mark.parametrize(
    ("columns", "labels", "classes"),
    [
        ([], [0, 1, 1, 1], 2),
        ([], [-1, -1], 1),
        ([[1, 2, 4, 8], [0, 0, 1, 1]], [0, 0, 0, 0], 1),
        ([[5, 5, 5, np.nan], [0, 0, 0, np.nan]], [0, 1, 0, 1], 2),
        ([[1, 2, 4, 8], [0, 1, 2, 3], [1, 2, 4, 8]], [0, 2, -1, 2], 3),
        ([[3.5]], [0], 1),
    ],
)
def test_the_smallest_cohorts(columns, labels, classes):
    columns, labels = np.array(columns, dtype=float), np.array(labels)
    model = fit(columns, labels, classes, categorical=[1])
    model = CovariateModel.from_dict(model.to_dict(), model.covariates, classes)
    ratios = model.class_log_ratios(encode_covariates(model.covariates, columns, len(labels)))
    assert ratios.shape == (len(labels), classes)
    np.testing.assert_allclose(np.exp(ratios) @ model.class_shares, 1)
    drawn, found = draw(model, 20_000)
    assert np.isfinite(drawn).all()
    np.testing.assert_allclose(np.bincount(found) / 20_000, model.class_shares, atol=0.015)
    assert (draw(model, 5, label=classes // 2)[1] == classes // 2).all()
    assert len(draw(model, 0)[1]) == 0


def test_a_saved_model_draws_the_same_and_does_not_grow_with_the_cohort():
    model, larger = (fit_study(*random_study(0, count)[:2]) for count in (200, 2000))
    loaded = CovariateModel.from_dict(json.loads(json.dumps(model.to_dict())), model.covariates, 3)
    np.testing.assert_array_equal(draw(loaded, 50, label=1)[0], draw(model, 50, label=1)[0])
    assert json.dumps(model.to_dict()).count(",") == json.dumps(larger.to_dict()).count(",")


@pytest.mark.parametrize(
    "damage",
    [
        {"class_shares": [0.5, 0.5]},
        {"class_shares": [1.5, -0.25, -0.25]},
        {"class_shares": ["0.5", 0.25, 0.25]},
        {"correlation": [[1, 2], [2, 1]]},
        {"correlation": [[1, 0.5], [0, 1]]},
        {"correlation": [[1, float("nan")], [0]]},
        {"intercepts": []},
        {"slopes": None},
        {"slopes": [[[0.0]]] * 4},
    ],
)
def test_damage_is_refused(damage):
    model = fit_study(*random_study(0, 100)[:2])
    with pytest.raises((TypeError, ValueError)):
        CovariateModel.from_dict(model.to_dict() | damage, model.covariates, 3)


def test_a_schedule_draws_class_and_covariates_together():
    people = [cohort().assign(id=lambda t, i=i: t["id"] + f"-{i}") for i in range(10)]
    schema, panel, _ = read(pd.concat(people, ignore_index=True))
    model = CovariateModel.fit(schema.covariates, panel.covariates, panel.labels, 2)

    def schedule(covariates=None, **options):
        return read_schedule([0], schema, 2000, covariates, np.random.default_rng(0), **options)

    drawn, shown = schedule(model=model)
    assert ((drawn.labels == schema.class_index("died")) == (shown["age"] < 43)).mean() > 0.9
    drawn, shown = schedule({"arm": "placebo"}, model=model, label="died")
    assert set(drawn.labels) == {schema.class_index("died")}
    assert set(shown["arm"]) == {"placebo"}
    assert (shown["age"] < 43).mean() > 0.9

    drawn, shown = schedule()
    rng = np.random.default_rng(0)
    assert set(drawn.labels) == {-1}
    for covariate in schema.covariates:
        assert list(shown[covariate.name]) == list(covariate.decode(covariate.draw(2000, rng)))
