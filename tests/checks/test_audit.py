"""The audit, on tables whose faults are known."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from pfm_lightning import InputError, PanelFlow
from pfm_lightning.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::pfm_lightning.PanelWarning")
FEATURES = ["skewed", "plain"]


def cohort(subjects, seed):
    rng = np.random.default_rng(seed)
    ids = np.arange(subjects).repeat(rng.integers(2, 7, subjects))
    table = pd.DataFrame({"id": 10_000 * seed + ids, "t": rng.random(len(ids)).round(3)})
    age, level = rng.normal(60, 10, subjects).round(1)[ids], rng.normal(size=subjects)[ids]
    table = table.assign(age=age, sex=rng.choice(["f", "<b>m"], subjects)[ids])
    table["skewed"] = np.exp(0.5 * level + 0.2 * rng.normal(size=len(ids)))
    table["plain"] = level + 2 * table.t + age / 20 + 0.4 * rng.normal(size=len(ids))
    return table.drop_duplicates(["id", "t"]).sort_values(["id", "t"], ignore_index=True)


TRAINING, TEST, HONEST = cohort(200, 1), cohort(150, 2), cohort(600, 3)


@pytest.fixture(scope="module")
def model():
    fresh = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": 0})
    return fresh.fit(TRAINING, "id", "t", FEATURES, covariates=["age", "sex"])


@pytest.fixture(scope="module")
def honest(model):
    return model.audit(HONEST, TRAINING, TEST)


def test_new_subjects_of_the_same_law_pass(model, honest):
    assert not honest.flags
    # Against 150 subjects, the forest's AUC would have a standard error of 0.035.
    honest = model.audit(HONEST, TRAINING, cohort(600, 4))
    assert not honest.flags
    assert honest.utility["auc"] == pytest.approx(0.5, abs=0.07)
    assert honest.disclosure["membership_auc"] == pytest.approx(0.5, abs=0.07)
    for part in honest.utility, honest.disclosure:
        assert json.loads(json.dumps(part, allow_nan=False)) == part


def test_our_own_draws_give_nobody_away(model):
    found = model.audit(model.sample(1000, follow_up=True, seed=0), TRAINING, TEST).disclosure
    assert not found["flags"]
    assert found["membership_auc"] < 0.58


def test_the_regressions_are_those_of_statsmodels(honest):
    rows = pd.DataFrame(honest.utility["analyses"]).query("model == 'plain, by least squares'")
    rows, formula = (
        rows.set_index("term").loc[["t", "age", "skewed"]],
        "plain ~ t + age + sex + skewed",
    )
    real = smf.ols(formula, TRAINING).fit(cov_type="cluster", cov_kwds={"groups": TRAINING.id})
    np.testing.assert_allclose(rows.real, real.params[rows.index], rtol=1e-5)
    np.testing.assert_allclose(rows.standard_error, real.bse[rows.index], rtol=0.01)
    np.testing.assert_allclose(
        rows.synthetic, smf.ols(formula, HONEST).fit().params[rows.index], rtol=1e-5
    )


def test_the_cox_model_is_that_of_statsmodels():
    def ended(table, seed):
        rng, first = np.random.default_rng(seed), table.groupby("id").first()
        times = pd.Series(rng.exponential(np.exp(-first.plain / 2)) * 4, first.index)
        table = table.assign(
            t=table.t - table.id.map(first.t), end=table.id.map(times.clip(upper=1))
        )
        return table[table.t <= table.end].assign(dead=lambda x: x.end < 1)

    training, test, other = map(ended, (TRAINING, TEST, HONEST), range(3))
    fitted = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": 0})
    fitted.fit(training, "id", "t", ["plain"], covariates=["age"], event_time="end", event="dead")
    rows = pd.DataFrame(fitted.audit(other, training, test).utility["analyses"])
    rows, first = rows[rows.model.str.contains("Cox")], training.groupby("id").first()
    cox = sm.PHReg(first.end, first[rows.term], first.dead).fit()
    np.testing.assert_allclose(rows[["real", "standard_error"]].T, [cox.params, cox.bse], rtol=1e-4)
    early = fitted.audit(other.assign(end=other.end - 2), training, test)
    assert any("events cannot be analysed" in flag for flag in early.flags)


@pytest.mark.parametrize(("share", "jitter"), [(1, 0.1), (0.2, 0.0)])
def test_copies_are_flagged(model, share, jitter):
    copies = TRAINING[TRAINING.id % 100 < 100 * share].copy()
    copies[FEATURES] *= 1 + jitter * np.random.default_rng(0).normal(size=(len(copies), 2)) / 2
    found = model.audit(pd.concat([copies, HONEST] if share < 1 else [copies]), TRAINING, TEST)
    assert found.disclosure["flags"]
    assert "do not release it" in repr(found)
    if share == 1:
        assert found.disclosure["membership_auc"] > 0.9
        assert found.disclosure["closeness"]["too_close"]
        assert found.disclosure["inference"][0]["risk"] > 0.5


def test_one_copied_outlier_is_flagged(model):
    outlier = TRAINING[TRAINING.id == TRAINING.id[TRAINING.skewed.idxmax()]]
    found = model.audit(pd.concat([HONEST, outlier]), TRAINING, TEST)
    assert found.flags == [
        "The synthetic table has a copy, or a near copy, of 1 unique training subject."
    ]


def test_shuffled_columns_are_flagged(model):
    rng = np.random.default_rng(0)
    shuffled = HONEST.assign(**{name: rng.permutation(HONEST[name]) for name in FEATURES})
    found = model.audit(shuffled, TRAINING, TEST).utility
    assert found["auc"] > 0.9 and found["shift"] > 3
    assert "The correlation across features differs for skewed with plain." in found["flags"]


def test_the_forest_names_what_tells_a_table_apart(model):
    found = model.audit(HONEST.assign(t=HONEST.t.round(1)), TRAINING, TEST).utility
    assert found["classifier"]["separable"]
    assert next(iter(found["classifier"]["by"])) == "least gap"


def test_impossible_values_are_a_finding(model):
    wrong = HONEST.assign(skewed=HONEST.skewed.where(HONEST.index >= 90, -1))
    assert "'skewed' is not positive at 90 visits." in model.audit(wrong, TRAINING, TEST).flags


def test_the_training_table_is_no_control(model):
    with pytest.raises(InputError, match="0 subjects that the training table does not hold"):
        model.audit(HONEST, TRAINING, TRAINING)


def test_the_command_writes_a_page_without_a_real_row(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("m")
    for name, table in {"s": HONEST, "a": TRAINING, "b": TEST}.items():
        table.to_csv(f"{name}.csv", index=False)
    assert main(["audit", "m", "s.csv", "--training", "a.csv", "--test", "b.csv"]) == 0
    assert "do not prove" in capsys.readouterr().out
    page = re.sub(r"base64,[^\"]*", "", (tmp_path / "audit.html").read_text())
    assert "Attacks beside their controls" in page
    assert not re.search(r"\b[12]0[01]\d\d\b|<b>", page)
