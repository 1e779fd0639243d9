"""The stacked classifier and `importance`, with the shipped settings."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit
from sklearn.metrics import roc_auc_score

from benchmarks.experiments.small_classes import peers
from benchmarks.harness.class_tasks import TASKS
from pfm_lightning import InputError, PanelFlow, PanelWarning, plots
from pfm_lightning.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pfm_lightning.PanelWarning")]
FEATURES, COVARIATES = ["marker", "noise"], ["age", "ward"]


def cohort(subjects, seed, strength=1.0):
    """The label follows the last value of the marker, and age. `chance` is its true probability."""
    rng, ids = np.random.default_rng(seed), np.arange(subjects).repeat(5)
    table = pd.DataFrame({"id": ids, "time": np.tile(np.arange(5.0), subjects)})
    levels, (age, ward) = rng.normal(size=(subjects, 2))[ids], rng.normal(size=(2, subjects))
    table[FEATURES] = levels + 0.3 * table[["time"]].to_numpy() + rng.normal(0, 0.8, levels.shape)
    chances = expit(-1 + strength * (1.2 * (table.marker.to_numpy()[4::5] - 1.2) + 0.7 * age))
    labels = 1 * (rng.random(subjects) < chances)
    table = table.assign(
        marker=np.exp(table.marker / 2), age=60 + 9 * age[ids], chance=chances[ids]
    )
    return table.assign(ward=np.where(ward > 0, "east", "<b>$west$")[ids], label=labels[ids])


def fit(table, preset="default", **options):
    return PanelFlow(preset, **options).fit(table, "id", "time", FEATURES, "label", COVARIATES)


def auc(model, table, method="stacked"):
    return roc_auc_score(table.groupby("id").label.first(), model.predict_proba(table, method)[1])


@pytest.fixture(scope="module")
def study():
    return fit(cohort(500, 0)), cohort(3000, 1)


def test_it_comes_near_the_true_chances_and_is_calibrated(study):
    model, test = study
    people, found = test.groupby("id").first(), model.predict_proba(test)[1]
    assert auc(model, test) > roc_auc_score(people.label, people.chance) - 0.015
    # From 500 subjects, the slope of one fit's calibration has a standard error of 0.11.
    models = [model, *(fit(cohort(500, seed), flow={"max_steps": 0}) for seed in (10, 11, 12))]
    odds = (sm.add_constant(logit(each.predict_proba(test)[1])) for each in models)
    lines = [sm.Logit(people.label, each).fit(disp=0).params for each in odds]
    assert np.mean(lines, axis=0) == pytest.approx([0, 1], abs=0.15)
    assert model.predict(test).equals(found.gt(0.5).astype(int).rename("label"))


def test_priors_shift_the_odds_and_a_subject_does_not_depend_on_the_others(study, tmp_path):
    model, test = study[0], study[1][study[1].id < 40]
    even, tilted = (model.predict_proba(test, priors=p)[1] for p in ("uniform", [1, 3]))
    assert np.allclose(logit(tilted) - logit(even), np.log(3))
    assert (model.predict_proba(test, priors=[1, 0])[1] == 0).all()
    model.save(tmp_path)
    alone = PanelFlow.load(tmp_path).predict_proba(
        test[test.id == 7].assign(label=1), priors="uniform"
    )
    assert alone[1][7] == pytest.approx(even[7])


def test_importance_finds_what_matters(study, tmp_path, monkeypatch):
    (model, test), _ = study, monkeypatch.chdir(tmp_path)
    found = model.importance(test := test[test.id < 800]).set_index("term")
    assert [*found.index[:2]] == ["marker", "age"] and (found.lower[:2] > 0).all()
    assert (found.lower[["noise", "ward"]] < 0).all() and found.loss[2:].abs().max() < 0.01
    # What a regression on the truth loses without age.
    people = test.groupby("id").last()
    fits = (
        sm.Logit(people.label, sm.add_constant(x)).fit(disp=0).llf / 800
        for x in (np.log(people.marker), logit(people.chance))
    )
    assert found.loss["age"] == pytest.approx(np.diff([*fits])[0], abs=0.012)
    model.save("model"), test.to_csv("test.csv")
    assert main(["importance", "model", "test.csv", "--out", "out.csv", "--plot", "it.svg"]) == 0
    assert np.allclose(pd.read_csv("out.csv", index_col="term"), found)
    (axes,) = plots.importance(model, test).axes
    assert [text.get_text() for text in axes.get_yticklabels()] == [*found.index]


def test_importance_asks_for_labels_of_unseen_subjects(study):
    model, test = study
    with pytest.raises(InputError, match="needs the 'label' of at least 5"):
        model.importance(test[test.id < 40].drop(columns="label"))
    with pytest.warns(PanelWarning, match="looks like the training table"):
        model.importance(cohort(500, 0))


def test_noise_has_no_auc_and_no_importance():
    model, test = fit(cohort(300, 2, strength=0)), cohort(2000, 3, strength=0)
    assert auc(model, test) == pytest.approx(0.5, abs=0.04)
    found = model.importance(test[test.id < 300])
    assert ((found.lower <= 0) & (found.upper >= 0)).all()


@pytest.mark.parametrize("subjects", [200, 2500])
def test_the_end_of_follow_up_is_no_evidence(subjects):
    def cut_short(table, seed):
        ends = np.random.default_rng(seed).uniform(0, 3, len(table) // 5)[table.id]
        return table[table.time <= ends + 2 * (1 - table.label)]

    training, test = cut_short(cohort(subjects, 4, 0), 0), cut_short(cohort(2000, 5, 0), 1)
    people = test.groupby("id").last()
    assert roc_auc_score(people.label, -people.time) > 0.9
    assert auc(fit(training, flow={"max_steps": 0}), test) == pytest.approx(0.5, abs=0.08)


def test_the_time_of_entry_and_what_was_measured_are_evidence():
    def marked(table):
        late, skips = np.random.default_rng(0).random((2, len(table) // 5))[:, table.id]
        skipped = (table.label == 1) & (skips < 0.5) & (table.time > 1)
        return table.assign(
            time=table.time + late + table.label / 2, noise=table.noise.mask(skipped)
        )

    model, test = fit(marked(cohort(300, 6, 0))), marked(cohort(600, 7, 0))
    found = model.importance(test).set_index("term")
    assert auc(model, test) > 0.9 and (found.lower[["time at entry", "noise"]] > 0).all()


def test_trees_find_an_interaction_among_three_classes_of_which_one_is_rare():
    def crossed(table):
        people = table.groupby("id").last()
        labels = 1 * ((people.marker > 1.8) == (people.age > 60))
        return table.assign(label=labels.mask(labels.index < 6, 2)[table.id].to_numpy())

    model, test = fit(crossed(cohort(2300, 8)), flow={"max_steps": 0}), crossed(cohort(500, 9))
    found, labels = model.predict_proba(test), test.groupby("id").label.first()
    assert roc_auc_score(labels == 1, found[1]) > 0.95
    assert 0.0005 < found[2].mean() < 0.01


@pytest.mark.parametrize("fraction", [0, 0.2])
def test_the_paper_preset_has_it_too(fraction):
    brief = {"flow": {"max_steps": 20}, "kernel": {"max_steps": 20}}
    model = fit(cohort(200, 0), "paper", data={"validation_fraction": fraction}, **brief)
    assert auc(model, cohort(300, 1)) > 0.78


def test_the_plain_model_stands_beside_ours(tmp_path):
    table = cohort(200, 0)
    found = PanelFlow().crossval(table, "id", "time", FEATURES, "label", COVARIATES, folds=3)
    for name in "stacked", "bayes", "plain":
        low, high = found.metrics[name]["auc_interval"]
        area = roc_auc_score(found.predictions.label, found.predictions[f"{name}:1"])
        assert 0.65 < low < area < high and found.metrics[name]["auc"] == pytest.approx(area)
    PanelFlow().fit(table, "id", "time", FEATURES, "label", COVARIATES, out=tmp_path)
    assert ") by a plain logistic regression" in (tmp_path / "report.html").read_text()


def test_a_real_task_that_bayes_rule_loses(cohorts):
    task = TASKS["college"](cohorts)
    table, labels = task.table, task.table.groupby("id").label.first()
    model = PanelFlow(flow={"max_steps": 0}).fit(
        table[table.id % 2 > 0], "id", "time", task.features, "label"
    )
    plain = peers(task, labels.index % 2 == 0, 0)["logistic"][1]
    assert auc(model, table[table.id % 2 == 0]) > roc_auc_score(labels[plain.index], plain) - 0.02


def test_an_earlier_format_goes_on_with_bayes_rule(checkout):
    folder = checkout / "tests/model/formats/3-default"
    model, table = PanelFlow.load(folder), folder / "visits.csv"
    assert model.predict_proba(table).equals(model.predict_proba(table, "bayes"))
    with pytest.raises(InputError, match="earlier format, which has no importance"):
        model.importance(table)
