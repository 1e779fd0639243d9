"""The summaries, the stored trees and the weights, each beside an independent computation."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score

from pfm_lightning.classifier import learners
from pfm_lightning.classifier.stack import weighted
from pfm_lightning.classifier.summaries import KINDS, Summaries
from pfm_lightning.classifier.training import Learners
from pfm_lightning.config.data import DataOptions
from pfm_lightning.ingest.reading import read_training


def cut_short(subjects, seed=0):
    """A rising feature. Class 1 leaves far earlier, and differs in nothing else."""
    rng, ids = np.random.default_rng(seed), np.arange(subjects).repeat(8)
    table = pd.DataFrame({"id": ids, "time": np.tile(np.arange(8.0), subjects), "label": ids % 2})
    table["y"] = rng.normal(size=subjects)[ids] + 0.4 * table.time + rng.normal(0, 0.7, len(ids))
    ends = np.where(np.arange(subjects) % 2, *rng.uniform([[1], [3]], [[6], [11]], (2, subjects)))
    options = DataOptions(subject="id", time="time", features=["y"], label="label")
    return read_training(table[table.time < ends[ids]], options)[:2]


@pytest.mark.parametrize("classes", [2, 3])
def test_stored_trees_answer_as_scikit_learn_does(classes):
    rows, new = np.random.default_rng(0).normal(size=(2, 400, 4))
    labels = np.digitize(rows[:, 0] * rows[:, 1], [-0.3, 0.3][: classes - 1])
    model = HistGradientBoostingClassifier(max_iter=12, max_depth=4).fit(rows, labels)
    right = [*model.staged_decision_function(new)][7].reshape(400, -1)
    trees = learners._trees(model, 8, 4)
    found = weighted([trees, trees, trees], [0.25, 0, 0.75])(new)[:, classes == 2 :]
    assert np.allclose(found - found[0], right - right[0])


def test_no_summary_rises_or_falls_with_the_length_of_follow_up():
    schema, panel = cut_short(3000)
    rows = Summaries.fit(schema, panel).of(schema, panel)
    assert roc_auc_score(panel.labels, -panel.last_times) > 0.85
    assert np.abs(rows[panel.labels == 0].mean(0) - rows[panel.labels == 1].mean(0)).max() < 0.12
    values = pd.Series(panel.values[:, 0] - 0.4 * panel.stamps).groupby(panel.owners)
    for kind, plain in ("mean", values.mean()), ("first", values.first()), ("last", values.last()):
        assert np.corrcoef(rows[:, KINDS.index(kind)], plain)[0, 1] > 0.98


def test_the_balanced_classes_have_the_same_follow_up():
    panel = cut_short(2000)[1]
    weights = learners.balancing(panel)
    assert roc_auc_score(panel.labels, panel.counts, sample_weight=weights) == pytest.approx(
        0.5, abs=0.02
    )
    assert weights.max() < 2.1


@pytest.mark.parametrize("scored", [300, 6000])
def test_the_weights_are_those_of_the_true_log_odds(scored):
    rng = np.random.default_rng(0)
    own, bayes = rng.normal(size=(2, 6000))
    labels = 1 * (rng.random(6000) < expit(-1 + own + 0.4 * bayes))
    examples = learners.Examples(own[:, None], labels, np.ones(6000), np.arange(6000) % 5)
    found = Learners(None, examples, [learners.logistic(examples, np.array([True, False]))])
    odds = np.column_stack([0 * bayes, bayes])
    stack = found.stack(None, np.arange(scored), odds[:scored], 1.0)
    chances = stack.probabilities(own[:, None], odds, np.bincount(labels) / 6000)[:, 1]
    assert stack.weight == pytest.approx(0.4, abs=5 / scored**0.5)
    assert chances.mean() == pytest.approx(labels.mean(), abs=0.015)
    assert np.abs(chances - expit(-1 + own + 0.4 * bayes)).mean() < 0.015 + 0.4 / scored**0.5
