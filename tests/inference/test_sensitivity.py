"""Assumptions about those who left, beside published figures and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from pfm_lightning import InputError, PanelFlow, plots
from pfm_lightning.cli.main import main
from pfm_lightning.config.data import DataOptions
from pfm_lightning.ingest.training_table import read_training
from tests.inference.trials import WEEKS, fit, said, trial

pytestmark = pytest.mark.slow
ARMS, PLACEBO = ("arm", 1, 0), {"arm": 0}
RESULTS = ["estimate", "standard_error", "lower", "upper"]
# Those of rbmi, at week 6.
PUBLISHED = {
    "mar": (-2.83, 1.12),
    "jump_to_reference": (-2.15, 1.14),
    "copy_reference": (-2.39, 1.11),
    "copy_increments": (-2.48, 1.11),
}


def test_the_antidepressant_trial_gives_the_published_figures(cohorts):
    visits, arms = cohorts / "antidepressant.csv", ("THERAPY", "DRUG", "PLACEBO")
    covariates = ["THERAPY", "BASVAL", "GENDER"]
    model = PanelFlow().fit(visits, "subject", "week", ["CHANGE"], covariates=covariates)
    found, message = said(lambda: model.sensitivity(visits, *arms, [6], PUBLISHED, range(5), 0))
    assert not message
    estimates, errors = np.array([*PUBLISHED.values()]).T
    assert found.query("delta == 0").estimate.to_numpy() == pytest.approx(estimates, abs=0.12)
    assert found.query("delta == 0").standard_error.to_numpy() == pytest.approx(errors, rel=0.1)
    tipped = found.query("assume == 'mar' and p_value > 0.05").iloc[0]
    assert tipped.delta == 3 and tipped.estimate == pytest.approx(-2.10, abs=0.12)
    by_sex = model.contrast(*arms, [6], by="GENDER")
    assert ((by_sex.estimate - [-2.10, -3.92]).abs() < by_sex.standard_error / 3).all()


OUTCOMES = {
    "continuous": lambda t, z: z + t.arm * t.week / 10,
    "yes/no": lambda t, z: 1 * (z + t.arm * t.week / 10 > 0.6),
    "counts": lambda t, z: np.floor(np.exp(0.8 + 0.6 * (z + t.arm * t.week / 10))),
}


def left_after_week_4(table):
    """More often after a high value."""
    at_4 = stats.rankdata(table.y[table.week == 4]) / table.id.nunique()
    return (np.random.default_rng(2).random(len(at_4)) < 0.8 * at_4)[table.id] & (table.week > 4)


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_the_assumptions_recover_what_they_assume(outcome):
    def with_effect(effect):
        return trial(lambda t, z: OUTCOMES[outcome](t.assign(week=effect(t.week)), z), 2000)

    table = with_effect(lambda week: week)
    gone = left_after_week_4(table)
    courses = {"mar": table, "jump_to_reference": with_effect(lambda week: 0 * week)}
    courses["copy_increments"] = with_effect(lambda week: week.clip(upper=4))
    model, seen = fit(table[~gone]), table[~gone]
    found = model.sensitivity(seen, *ARMS, [12], courses, seed=0).set_index("assume")
    for kind, course in courses.items():
        truth = table.y.mask(gone, course.y)[table.week == 12].groupby(table.arm).mean()
        row = found.loc[kind]
        assert row.estimate == pytest.approx(truth[1] - truth[0], abs=1.5 * row.standard_error)
        drawn = model.complete(seen, [12], 20, 0, assume=kind, reference=PLACEBO)
        own = drawn.y.groupby(drawn.id % 2).mean()
        assert own[1] - own[0] == pytest.approx(row.estimate, abs=row.standard_error)
        assert (drawn.y == drawn.y.round()).all() == (outcome != "continuous")
    assert found.estimate["mar"] - found.estimate["jump_to_reference"] > 5 * row.standard_error


@pytest.fixture(scope="module")
def small():
    """With skipped visits, and two subjects who never came."""
    table = trial(lambda t, z: z + t.age + t.arm * (t.week > 0), 160)
    gone = left_after_week_4(table)
    table = table.assign(y=table.y.mask(table.id < 2))[~gone & (table.index % 20 != 14)]
    return table, fit(table, ["arm", "age"])


def test_at_random_it_is_the_contrast_and_a_delta_moves_only_those_who_left(small):
    table, model = small
    found = model.sensitivity(table, *ARMS, WEEKS[1:], "mar", [0, 2], seed=1)
    assert list(found)[:4] == ["assume", "delta", "week", "feature"]
    plain, contrast = found.query("delta == 0"), model.contrast(*ARMS, WEEKS[1:])
    assert np.allclose(plain[RESULTS], contrast[RESULTS], rtol=1e-6)
    people = table.groupby("id").first().assign(last=table.dropna().groupby("id").week.max())
    for week, rows in found.groupby("week"):
        shifts = people.assign(shift=2 * people.arm * ~(people["last"] >= week))
        moved = smf.ols("shift ~ arm + age", shifts).fit().params["arm"]
        assert rows.estimate.diff().iloc[1] == pytest.approx(moved, abs=1e-3)
    again = model.sensitivity(table, *ARMS, WEEKS[1:], "mar", [0, 2], seed=1)
    pd.testing.assert_frame_equal(found, again)


@pytest.mark.parametrize("kind", [*PUBLISHED][1:])
def test_only_values_after_a_last_visit_outside_the_reference_arm_change(small, kind):
    table, model = small
    plain = model.complete(table, WEEKS, 4, 1)
    changed = model.complete(table, WEEKS, 4, 1, assume=kind, reference=PLACEBO).y != plain.y
    last = plain.id.map(table.dropna().groupby("id").week.max()).fillna(-1)
    assert changed.equals((plain.id % 2 == 1) & (plain.week > last))


def test_the_arm_may_be_the_label(small):
    table, by_covariate = small
    brief = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": 0})
    by_label = brief.fit(table, "id", "week", ["y"], "arm", ["age"])
    first, second = (
        model.sensitivity(table, *ARMS, [12], PUBLISHED, seed=0)
        for model in (by_covariate, by_label)
    )
    assert first.estimate.to_numpy() == pytest.approx(second.estimate, abs=0.03)
    with pytest.raises(InputError, match="depends on 'arm', which is missing for id 0, 1"):
        by_label.sensitivity(table.drop(columns="arm"), *ARMS, [12])


def test_mistakes_are_named(small):
    table, model = small
    for call, reason in [
        (lambda: model.sensitivity(table, *ARMS, [12], "j2r"), "one of mar, jump_to_reference"),
        (lambda: model.sensitivity(table, *ARMS, [12], delta=[np.nan]), "delta takes"),
        (lambda: model.sensitivity(table.query("arm == 0"), *ARMS, [12]), "0 subjects whose 'arm'"),
        (lambda: model.complete(table, [12], assume="copy_reference"), "Give reference as"),
        (lambda: plots.tipping_point(table), "that PanelFlow.sensitivity returns"),
    ]:
        with pytest.raises(InputError, match=reason):
            call()


def test_the_tipping_point_is_where_the_p_value_passes_five_percent(small):
    table, model = small
    (axes,) = plots.tipping_point(
        model.sensitivity(table, *ARMS, [12], "mar", np.linspace(-4, 0, 9), 0)
    ).axes
    tips = axes.lines[-1].get_xdata()[0]
    found = model.sensitivity(table, *ARMS, [12], "mar", tips, 0)
    assert found.p_value.item() == pytest.approx(0.05, abs=0.002)


def test_the_commands_give_the_same(small, tmp_path, monkeypatch, capsys):
    (table, model), _ = small, monkeypatch.chdir(tmp_path)
    model.save("model")
    table.to_csv("visits.csv", index=False)
    asked = {
        "sensitivity model visits.csv arm 1 0 --times 12 --delta -2:0:3 --plot tips.svg": (
            model.sensitivity(table, *ARMS, [12], delta=[-2, -1, 0], seed=0)
        ),
        "contrast model arm 1 0 --times 4,12 --summary slope --test --plot forest.png": (
            model.contrast(*ARMS, [4, 12], summary="slope", test=True)
        ),
        "mean model --times 4,12 --by arm": model.mean([4, 12], by="arm"),
        "complete model visits.csv --times 12 --draws 2 --assume copy_reference --reference "
        "{arm:_0}": model.complete(table, [12], 2, 0, assume="copy_reference", reference=PLACEBO),
    }
    for line, expected in asked.items():
        assert main([*(own.replace(":_", ": ") for own in line.split()), "--out", "out.csv"]) == 0
        pd.testing.assert_frame_equal(pd.read_csv("out.csv"), expected, check_dtype=False)
    assert "No effect at any of the times" in capsys.readouterr().err
    assert (tmp_path / "tips.svg").exists() and (tmp_path / "forest.png").exists()


def test_an_effect_that_differs_by_covariate_has_the_error_of_their_sampling():
    table = trial(lambda t, z: z + t.arm * (1 + 3 * t.age), 300)
    model, last = fit(table, ["arm", "age"]), table[table.week == 12]
    found = model.sensitivity(table, *ARMS, [12], "mar", seed=1).standard_error[0]
    plain = smf.ols("y ~ arm * age", last.assign(age=last.age - last.age.mean())).fit()
    sampling = plain.params["arm:age"] * last.age.sem()
    assert found == pytest.approx(np.hypot(plain.bse["arm"], sampling), rel=0.05)


def test_subjects_who_never_came_are_counted(small):
    table, model = small
    came = table[table.groupby("id").y.transform("count") > 0]
    found = [model.sensitivity(own, *ARMS, [12], "mar", 10, seed=0) for own in (table, came)]
    assert found[0].estimate[0] != pytest.approx(found[1].estimate[0], abs=0.01)
    options = DataOptions(subject="id", time="week", features=["y"])
    assert "and with them 2 whole subjects" in str(read_training(table, options)[2])


def test_a_last_visit_that_is_a_day_early_is_no_dropout():
    table = trial(lambda t, z: z + t.arm * t.week / 6)
    table["week"] = table.week - ((table.week == 12) & (table.id % 8 < 3)) / 7
    model = fit(table)
    found = model.sensitivity(table, *ARMS, [12], PUBLISHED, [0, 5])
    assert np.allclose(found[RESULTS], model.contrast(*ARMS, [12])[RESULTS])
    assumed = model.complete(table, [12], 4, 1, assume="jump_to_reference", reference=PLACEBO)
    assert assumed.equals(model.complete(table, [12], 4, 1))


@pytest.mark.parametrize("role", ["cluster", "weight"])
def test_clusters_and_weights_count_as_in_the_contrast_and_are_needed(role):
    table = trial(lambda t, z: z + np.sin(t.id // 10), 160)
    table = table.assign(arm=table.id // 10 % 2, site=1 + table.id // 10)[~left_after_week_4(table)]
    model = fit(table, **{role: "site"})
    found = model.sensitivity(table, *ARMS, [12], "mar")
    assert np.allclose(found[RESULTS], model.contrast(*ARMS, [12])[RESULTS])
    for lacking in table.drop(columns="site"), table.assign(site=table.site.mask(table.id == 3)):
        with pytest.raises(InputError, match="fitted with 'site'"):
            model.sensitivity(lacking, *ARMS, [12], "mar")


def test_increments_are_copied_in_the_users_units():
    table = trial(lambda t, z: np.exp(3 + t.week / 8 - t.arm + 0.4 * z), 400)
    gone = (table.id % 4 == 1) & (table.week > 4)
    means = table.groupby(["arm", "week"]).y.mean()
    copied = table.y[(table.id % 4 == 1) & (table.week == 4)].mean() + means[0, 12] - means[0, 4]
    seen = table[~gone]
    right = (seen.query("arm == 1 and week == 12").y.mean() + copied) / 2 - means[0, 12]
    model = fit(seen)
    found = model.sensitivity(seen, *ARMS, [12], "copy_increments").squeeze()
    assert found.estimate == pytest.approx(right, abs=found.standard_error / 2)
    drawn = model.complete(seen, [12], 50, 0, assume="copy_increments", reference=PLACEBO)
    assert drawn.y[drawn.id % 4 == 1].mean() == pytest.approx(copied, rel=0.06)
