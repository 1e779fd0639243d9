import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import brier_score_loss, recall_score, roc_auc_score

from pfm_lightning import InputError, PanelFlow, PanelWarning
from pfm_lightning.checks import classification, crossval
from pfm_lightning.runs import crossval_run

BRIEF = {"flow": {"max_steps": 0}, "gaussian": {"max_steps": 4}}


@pytest.fixture
def table(simulate):
    table = simulate(24, features=1)
    return table.assign(
        label=np.where(table.id % 3, "well", "ill"), x1=table.x1 + 6 * (table.id % 3 == 0)
    )


@pytest.fixture
def training_ids(monkeypatch):
    """The subjects of each fit that a cross-validation makes."""
    seen, fit = [], crossval_run.fit_stacked

    def spy(cohorts, settings):
        seen.extend(set(cohort.panel.ids) for cohort in cohorts)
        return fit(cohorts, settings)

    monkeypatch.setattr(crossval_run, "fit_stacked", spy)
    return seen


def test_figures_equal_scikit_learns():
    rng = np.random.default_rng(0)
    labels = (rng.random(200) < 0.3).astype(int)
    risk = np.clip(0.3 * labels + 0.6 * rng.random(200), 0, 1).round(1) + 0.01
    found = classification.classification_figures(np.c_[1 - risk, risk], labels, ("no", "yes"))
    assert found["positive"] == "yes"
    assert found["auc"] == pytest.approx(roc_auc_score(labels, risk))
    assert found["brier"] == pytest.approx(brier_score_loss(labels, risk))
    assert found["tpr"] == pytest.approx(recall_score(labels, risk > 0.5))
    assert found["fpr"] == pytest.approx(1 - recall_score(labels, risk > 0.5, pos_label=0))


def test_the_auc_interval_covers_the_true_auc():
    rng, positive = np.random.default_rng(0), np.arange(100) < 30
    intervals = [
        classification.auc_figures(rng.normal(positive), positive)["auc_interval"]
        for _ in range(600)
    ]
    assert np.mean([low < 0.7602 < high for low, high in intervals]) == pytest.approx(
        0.95, abs=0.025
    )


def test_folds_are_stratified_and_never_see_their_subjects(table, training_ids):
    result = PanelFlow(flow=BRIEF["flow"]).crossval(table, "id", "time", label="label", folds=4)
    predictions = result.predictions
    chances = [f"{m}:{name}" for m in ("stacked", "bayes", "plain") for name in ("ill", "well")]
    assert list(predictions) == ["id", "label", "fold", *chances]
    assert (pd.crosstab(predictions.fold, predictions.label) == [2, 4]).all(axis=None)
    assert training_ids == [set(predictions.id[predictions.fold != fold]) for fold in range(4)]
    assert min(result.metrics[method]["auc"] for method in ("stacked", "bayes")) > 0.95
    assert not result.metrics["schedule"]["leaks"]


def test_without_a_label_a_fold_equals_its_own_fit(table):
    result = PanelFlow(**BRIEF).crossval(table, "id", "time", ["x1"], folds=2)
    held_out = result.predictions.query("fold == 1")
    inside = table.id.isin(held_out.id)
    model = PanelFlow(**BRIEF).fit(table[~inside], "id", "time", ["x1"])
    assert np.allclose(held_out.log_likelihood, model.log_likelihood(table[inside]))
    assert 0.7 < result.metrics["coverage"]["90"] <= 1
    assert result.metrics["features"]["x1"]["crps"] < table.x1.std() / 3


def test_a_schedule_that_gives_the_label_away_is_reported(table):
    table["time"] *= np.where(table.label == "ill", 0.4, 1)
    with pytest.warns(PanelWarning, match="visit times alone predict the label"):
        PanelFlow(**BRIEF).crossval(table, "id", "time", label="label", folds=2)


def test_leave_one_out_resumes_with_the_folds_that_are_missing(table, training_ids, tmp_path):
    def run():
        return PanelFlow(**BRIEF).crossval(
            table[table.id < 6], "id", "time", ["x1"], folds="loo", out=tmp_path
        )

    whole = run()
    with pytest.raises(InputError, match="finished run"):
        run()
    (tmp_path / "metrics.json").unlink()
    (tmp_path / "folds" / "3.checkpoint").unlink()
    pd.testing.assert_frame_equal(run().predictions, whole.predictions)
    assert [len(ids) for ids in training_ids] == [5] * 7
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "predictions.csv"), whole.predictions)


def test_microbiome_components_are_fitted_inside_each_fold(cohorts, monkeypatch):
    masks, fit = [], crossval.fit_components
    monkeypatch.setattr(
        crossval, "fit_components", lambda *given: masks.append(given[2:]) or fit(*given)
    )
    study = {
        "counts": cohorts / "ecam/table.biom",
        "taxonomy": cohorts / "ecam/taxonomy.tsv",
        "samples": cohorts / "ecam/metadata.tsv",
        "subject": "host_subject_id",
        "time": "day_of_life",
        "label": "delivery",
        "where": {"mom_child": "C"},
        "window": None,
    }
    result = PanelFlow(**BRIEF).crossval(microbiome=study, folds=2)
    assert (masks[1][0] ^ masks[2][0]).all()
    assert len(result.predictions) == 42


@pytest.mark.parametrize("options", [{"folds": 1}, {"folds": 99}, {"methods": ["forest"]}])
def test_bad_options_are_named(table, options):
    with pytest.raises(InputError, match=next(iter(options)).rstrip("s")):
        PanelFlow().crossval(table, "id", "time", label="label", **options)
