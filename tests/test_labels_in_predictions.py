"""A prediction reads the label, which is often an outcome, only with `use_label`."""

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError, PanelFlow
from pfm_lightning.cli.main import main
from pfm_lightning.estimator import fitted_of

TASKS = {
    "risk": lambda model, table, **how: model.risk(table, 1, [3], **how).risk,
    "bands": lambda model, table, **how: model.bands(table, [3], seed=0, **how)["mean"],
    "complete": lambda model, table, **how: model.complete(table, [3], 20, 0, **how).y,
}


@pytest.fixture(scope="module")
def study():
    rng, ids = np.random.default_rng(0), np.arange(80).repeat(4)
    table = pd.DataFrame({"id": ids, "time": np.tile(np.arange(4.0), 80), "dead": ids % 2})
    table["outcome"] = np.where((ids % 2 == 1) ^ (ids % 10 < 1), "poor", "good")
    table["end"] = np.where(table.dead, rng.uniform(1.5, 5, 80)[ids], 5)
    table["y"] = rng.normal(size=80)[ids] + rng.normal(size=320) + table.dead * (table.time > 1)
    model = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": 0})
    roles = {"label": "outcome", "event_time": "end", "event": "dead"}
    model.fit(table[table.time < table.end], "id", "time", ["y"], **roles)
    return model, table[(table.id < 6) & (table.time <= 1)]


@pytest.mark.parametrize("task", TASKS.values(), ids=list(TASKS))
def test_the_label_is_read_only_when_asked(study, task):
    model, table = study
    blind = task(model, table.drop(columns="outcome"))
    assert task(model, table).equals(blind)
    assert task(model, table.assign(outcome="pending")).equals(blind)
    assert not np.allclose(task(model, table, use_label=True), blind)
    with pytest.raises(InputError, match="no subject has a 'outcome'"):
        task(model, table.drop(columns="outcome"), use_label=True)


def test_a_label_that_is_named_as_the_reference_arm_is_read(study):
    how = {"assume": "jump_to_reference", "reference": {"outcome": "good"}}
    assert TASKS["complete"](*study, **how).equals(TASKS["complete"](*study, use_label=True, **how))


@pytest.mark.parametrize("use_label", [False, True])
def test_the_commands_do_the_same(study, tmp_path, use_label):
    (model, table), out = study, tmp_path / "out.csv"
    model.save(tmp_path / "model")
    table.to_csv(tmp_path / "new.csv", index=False)
    given = [str(tmp_path / "model"), str(tmp_path / "new.csv"), *["--use_label"] * use_label]
    for command, task, column in (
        (["risk", *given, "--landmark", "1", "--horizons", "3"], "risk", "risk"),
        (["complete", *given, "--times", "3"], "bands", "mean"),
    ):
        assert main([*command, "--out", str(out)]) == 0
        expected = TASKS[task](model, table, use_label=use_label)
        assert np.allclose(pd.read_csv(out)[column], expected, atol=1e-4)
        out.unlink()


def test_densities_and_scores_are_given_the_label_or_else_mixed_over_it(study):
    model, table = study
    labels, blind = ("good", "poor"), table.drop(columns="outcome")
    given = [table.assign(outcome=label) for label in labels]
    joint = np.exp([model.log_likelihood(each) for each in given])
    joint *= fitted_of(model).frequencies[:, None]
    assert np.allclose(np.exp(model.log_likelihood(blind)), joint.sum(0))
    scores = np.array([model.scores(each) for each in given])
    assert not np.allclose(*scores)
    assert np.allclose(model.scores(blind), (scores * (joint / joint.sum(0))[..., None]).sum(0))
