"""Studies that are no simple trial: each estimate is the plain one, the true one, or refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from benchmarks.known_truth import studies
from pfm_lightning import InputError, PanelFlow, PanelWarning, plots
from tests.inference.trials import WEEKS, fit, said, trial

pytestmark = pytest.mark.slow
ARMS = "arm", 1, 0


def fitted(table, time="time", **roles):
    model = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": 0})
    return model.fit(table, "id", time, ["y"], **roles)


def test_boys_and_girls_are_drawn_at_their_own_heights(cohorts):
    table = pd.read_csv(cohorts / "berkeley.csv")
    model = PanelFlow().fit(table, "subject", "age", ["height"], covariates=["sex"])
    for sex, real in table.groupby("sex"):
        drawn = model.sample(3000, table.age.unique(), covariates={"sex": sex}, seed=1)
        gaps = drawn.groupby("age").height.mean() - real.groupby("age").height.mean()
        assert gaps.abs().max() < 1


def test_over_a_subgroup_is_by_and_over_a_mix_lies_between():
    study = studies.subgroup(np.random.default_rng(0))
    model, people = fitted(study.table, **study.roles), study.table.drop_duplicates("id")
    by, people = model.contrast(*ARMS, [3], by="sex").estimate, people[["sex", "region"]]
    women, men = (people[people.sex == sex] for sex in "fm")
    for over in women, men, pd.concat([women] * 4 + [men]):
        found, share = model.contrast(*ARMS, [3], over=over).estimate[0], (over.sex == "f").mean()
        assert found == pytest.approx(share * by[0] + (1 - share) * by[1], abs=0.03)
    means = [model.mean([3], {"arm": arm, "sex": "f"}).estimate[0] for arm in (1, 0)]
    assert means[0] - means[1] == pytest.approx(by[0], abs=0.1)


def rescued(seed=0):
    start = np.random.default_rng(seed).integers(1, 9, 200) * (1 + np.arange(200) % 2) * 2
    table = trial(lambda t, z: z - t.arm * (t.week > 0) - 3 * (t.week >= start[t.id]))
    return table.assign(rescue=10.0 * (table.week >= start[table.id]))


def test_a_time_varying_covariate_that_is_not_set_stays_as_it_was_observed():
    table = rescued()
    model = fitted(table, "week", covariates=["arm"], varying_covariates=["rescue"])
    plain = smf.ols("y ~ arm", table[table.week == 12]).fit(cov_type="HC2")
    found, text = said(lambda: model.contrast(*ARMS, [12]).squeeze())
    assert found.estimate == pytest.approx(plain.params.arm, abs=0.01) and not text
    assert found.standard_error == pytest.approx(plain.bse.arm, rel=0.03)
    assert model.mean([12], {"arm": 0}).estimate[0] == pytest.approx(plain.params.iloc[0], abs=0.01)
    unrescued = model.contrast(*ARMS, pd.DataFrame({"week": [12], "rescue": 0})).estimate[0]
    assert unrescued == pytest.approx(-1, abs=0.3)
    assert model.effects([12]).estimate.tolist() == pytest.approx([unrescued, -0.3], abs=0.03)
    drawn = model.sample(4000, follow_up=True, seed=0)
    shares = [each.groupby(["arm", "week"]).rescue.mean() / 10 for each in (drawn, table)]
    assert np.allclose(*shares, atol=0.07)
    assert (drawn.groupby("id").rescue.diff() < 0).mean() < 0.01


def test_rows_without_a_value_tell_who_stopped_treatment():
    whole = rescued()
    table = whole.assign(y=whole.y.mask((whole.rescue > 0) & (whole.id % 4 < 2)))
    with pytest.warns(PanelWarning, match="Set aside"):
        model = fitted(table, "week", covariates=["arm"], varying_covariates=["rescue"])
    found = model.contrast(*ARMS, [12]).estimate[0]
    assert found == pytest.approx(
        smf.ols("y ~ arm", whole[whole.week == 12]).fit().params.arm, abs=0.15
    )
    assert model.sensitivity(table, *ARMS, [12], "mar").estimate[0] == pytest.approx(found)


def test_one_time_varying_covariate_is_adjusted_for_another():
    table, rng = rescued(), np.random.default_rng(3)
    table["heat"] = table.rescue / 5 + rng.normal(size=len(table))
    table["y"] += table.heat
    model = fitted(table, "week", covariates=["arm"], varying_covariates=["rescue", "heat"])
    found = model.contrast("rescue", 10, 0, WEEKS[1:], summary="average").estimate[0]
    assert found == pytest.approx(-3, abs=0.3)
    held = model.mean([12], {"rescue": 0}).estimate[0]
    assert held == pytest.approx(table.heat[table.week == 12].mean() - 0.5, abs=0.3)


@pytest.mark.parametrize("staggered", [False, True])
def test_the_baseline_may_be_a_visit_and_a_covariate(staggered):
    table = trial(lambda t, z: (50 + 9 * z - t.arm * t.week / 3).round(1), 120)
    table["base"] = table.groupby("id").y.transform("first")
    table["week"] = table.week - staggered * (table.week == 0) * (table.id % 13) / 7
    model = fit(table, ["arm", "base"])
    plain = smf.ols("y ~ arm + base", table[table.week == 12]).fit(cov_type="HC2")
    found = model.contrast(*ARMS, [0, 12])
    assert found.estimate.tolist() == pytest.approx([0, plain.params.arm], abs=0.05)
    assert found.standard_error[1] == pytest.approx(plain.bse.arm, rel=0.05)
    assert (model.contrast(*ARMS, [2, 6]).standard_error < 3 * plain.bse.arm).all()
    drawn = model.sample(50, [0, 12], seed=0).query("week == 0")
    assert np.allclose(drawn.y, drawn.base)
    assert np.isfinite(model.log_likelihood(table)).all()
    if not staggered:
        change = table.eval("y - base")[table.week == 12]
        found = model.mean([12], since=0).squeeze()
        assert found.estimate == pytest.approx(change.mean(), abs=0.01)
        assert found.standard_error == pytest.approx(change.sem(), rel=0.07)


@pytest.mark.parametrize("written", [lambda y: y.round(2), lambda y: (y - 20) / 7, np.log])
def test_that_covariate_may_be_rounded_scaled_or_logged(written):
    table = trial(lambda t, z: np.exp(3 + 0.3 * z - t.arm * t.week / 40), 120)
    table["base"] = written(table.groupby("id").y.transform("first"))
    whole, later = (fit(each, ["arm", "base"]) for each in (table, table[table.week > 0]))
    found, right = (model.contrast(*ARMS, [12]).squeeze() for model in (whole, later))
    assert found.estimate == pytest.approx(right.estimate, abs=right.standard_error / 10)
    assert found.standard_error == pytest.approx(right.standard_error, rel=0.03)


def test_few_treated_sites_and_a_small_third_level_take_only_their_own_freedom():
    table = trial(lambda t, z: z + np.sin(t.id // 6), 144)
    sites = fit(table.assign(site=table.id // 6, arm=1 * (table.id < 18)), cluster="site")
    two_groups = (1 / 3 + 1 / 21) ** 2 / (1 / 9 / 2 + 1 / 441 / 20)
    assert sites.contrast(*ARMS, [12], test=True).df[0] == pytest.approx(two_groups, rel=0.02)
    arms = fit(table.assign(arm=np.where(table.id < 6, "c", np.where(table.arm, "a", "b"))))
    found = [arms.contrast("arm", "a", other, [12], test=True).df[0] for other in "bc"]
    assert found == pytest.approx(
        [136, (1 / 69 + 1 / 6) ** 2 / (1 / 69**2 / 68 + 1 / 180)], rel=0.02
    )


def test_birth_cohorts_are_told_from_ageing(tmp_path):
    entry = np.random.default_rng(1).uniform(60, 80, 300).round(1)
    table = trial(lambda t, z: 50 + 4.5 * z - 0.1 * t.week - 0.8 * (entry[t.id] - 70), 300)
    table["years"] = entry[table.id] + table.week / 2
    fitted(table, "years").save(tmp_path)
    model = PanelFlow.load(tmp_path)
    assert model.metrics["fit"]["terms"] == ["entry"]
    found = model.mean([75], since=65).squeeze()
    assert found.lower < -2 < found.upper < found.lower + 5
    first, last = (table[table.week == week] for week in (0, 12))
    ahead = model.bands(first, at=last[["id", "years"]], seed=1)["mean"].mean()
    assert ahead == pytest.approx(last.y.mean(), abs=0.3)


def test_a_stepped_wedge_has_a_ramp_and_periods_without_a_comparison(tmp_path):
    study = studies.stepped_wedge(np.random.default_rng(0))
    model, (ask, truth) = fitted(study.table, **study.roles), study.questions["stepped wedge"]
    assert "since(on)" in model.metrics["fit"]["terms"]
    with pytest.warns(PanelWarning, match="no comparison of 'on' at time 0, 6.*leaves that out"):
        found = ask(model).squeeze()
    assert found.lower < truth < found.upper < found.lower + 2
    assert model.contrast("on", 1, 0, range(1, 6)).estimate.mean() == pytest.approx(found.estimate)
    with pytest.raises(InputError, match="no comparison of 'on' at time 6"):
        model.contrast("on", 1, 0, [5, 6])
    plan = pd.DataFrame({"time": range(7), "on": [0, 0, 1, 1, 1, 1, 1]})
    ramp = model.sample(4000, plan.assign(id=1), seed=0).groupby("time").y.mean().diff()
    assert ramp[2:5].tolist() == pytest.approx([0.3 - 1] * 3, abs=0.5)
    plots.report(model, tmp_path / "report.html", training=study.table)
    assert "no comparison" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("flares", [True, False])
def test_unscheduled_visits_stop_a_mean_unless_they_lie_on_a_curve(flares):
    table, rng = trial(lambda t, z: z).assign(visit="scheduled"), np.random.default_rng(0)
    extra = table.query("week < 12").sample(150, random_state=0).assign(visit="other")
    along = rng.uniform(0.02, 0.98, len(extra))
    rise = 2 if flares else 8 * along * (1 - along)
    extra = extra.assign(week=extra.week + 4 * along, y=extra.y + rise + rng.normal(0, 0.5, 150))
    table = pd.concat([table, extra], ignore_index=True)
    model = said(lambda: fit(table))[0]
    if not flares:
        assert model.mean([0]).estimate[0] == pytest.approx(0, abs=0.3)
        return
    with pytest.raises(InputError, match=r"unscheduled visits, 'y' plainly .* data\.where"):
        model.mean([2])
    model = said(lambda: fit(table, where={"visit": "scheduled"}))[0]
    assert model.mean([2, 6]).estimate.tolist() == pytest.approx([0, 0], abs=0.2)


def test_a_mean_that_rests_on_a_long_tail_counts_the_error_of_the_scale():
    study = studies.log_normal(np.random.default_rng(0))
    model, (ask, truth) = fitted(study.table, **study.roles), *study.questions.values()
    whole = ask(model).squeeze()
    assert whole.lower < truth < whole.upper
    assert whole.upper - whole.estimate > 1.5 * (whole.estimate - whole.lower)
    model._fitted.model.correction.response[..., -2:] = 0
    assert 1.02 < whole.standard_error / ask(model).standard_error[0] < 1.3


@pytest.mark.parametrize("terms", [[], ["spline(age)", "trt:sex"]])
def test_a_rare_varying_level_leaves_other_contrasts_of_a_skewed_marker_alone(cohorts, terms):
    table = pd.read_csv(cohorts / "pbcseq.csv")
    table["edema"] = table.edema.map({0: "none", 0.5: "treated", 1: "resistant"})
    found = []
    for varying in [], ["edema"]:
        model = PanelFlow(
            flow={"max_steps": 0}, data={"validation_fraction": 0}, gaussian={"terms": terms}
        )
        roles = {"covariates": ["age", "sex", "trt"], "varying_covariates": varying}
        model.fit(table, "subject", "day", ["bili", "albumin"], **roles)
        found.append(model.contrast("age", 60, 50, [0, 700, 2000]))
    without, with_it = found
    assert (with_it.standard_error / without.standard_error).between(0.6, 1.6).all()
    assert ((with_it.estimate - without.estimate).abs() < without.standard_error).all()
