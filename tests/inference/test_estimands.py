"""Ratios, subgroups, summaries and tests, beside the plain analysis of complete data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, stats
from statsmodels.stats import multivariate
from statsmodels.stats.contingency_tables import Table2x2

from pfm_lightning import InputError, PanelFlow, plots
from tests.inference.trials import WEEKS, fit, said, trial

pytestmark = pytest.mark.slow
ARMS = "arm", 1, 0


@pytest.fixture(scope="module")
def table():
    table = trial(lambda t, z: z + t.arm * t.week / 20, 240)
    luck = np.random.default_rng(1)
    return table.assign(
        yes=1 * (table.y > luck.normal(0.3, 1, len(table))),
        fits=luck.poisson(np.exp(1 + table.y / 2)),
        dose=5,
    ).drop(columns="age")


@pytest.fixture(scope="module")
def model(table):
    brief = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": 0})
    return brief.fit(table, "id", "week", ["y", "yes", "fits", "dose"], covariates=["arm"])


def row(result, feature):
    return result[result.feature == feature].squeeze()


def test_an_odds_ratio_is_that_of_the_table_of_counts(model, table):
    last = table[table.week == 12]
    plain = Table2x2(pd.crosstab(last.arm, last.yes).to_numpy())
    found, message = said(lambda: model.contrast(*ARMS, [12], scale="odds_ratio", test=True))
    assert found.feature.tolist() == ["yes"]
    assert "y, fits (it is neither yes/no" in message and "dose (it never varies)" in message
    found = found.squeeze()
    assert found.estimate == pytest.approx(plain.oddsratio, rel=0.01)
    assert (found.lower, found.upper) == pytest.approx(plain.oddsratio_confint(), rel=0.05)
    assert found.standard_error / found.estimate == pytest.approx(plain.log_oddsratio_se, rel=0.05)


def test_a_ratio_is_that_of_a_poisson_regression_with_robust_errors(model, table):
    plain = smf.poisson("fits ~ arm", table[table.week == 8]).fit(cov_type="HC0", disp=False)
    found, message = said(lambda: model.contrast(*ARMS, [8], scale="ratio", test=True))
    assert "y (it can be negative)" in message
    found = row(found, "fits")
    assert found.estimate == pytest.approx(np.exp(plain.params["arm"]), rel=0.005)
    assert [found.lower, found.upper] == pytest.approx(np.exp(plain.conf_int().loc["arm"]), 0.02)
    assert (found.p_value < 0.05) == (found.lower > 1)


@pytest.mark.parametrize(
    ("summary", "of_subject"),
    [
        ("average", lambda wide: wide.mean(axis=1)),
        ("area", lambda wide: integrate.trapezoid(wide, wide.columns)),
        ("slope", lambda wide: np.polyfit(wide.columns, wide.T, 1)[0]),
    ],
)
@pytest.mark.parametrize("since", [None, 0])
def test_a_summary_is_the_t_test_of_each_subjects_own(model, table, summary, of_subject, since):
    wide, weeks = table.pivot(index="id", columns="week", values="y"), [0, 4, 12]
    own = np.asarray(of_subject(wide[weeks].sub(0 if since is None else wide[0], axis=0)))
    plain = stats.ttest_ind(own[1::2], own[::2], equal_var=False)
    found = model.contrast(*ARMS, weeks, since, summary=summary, test=True)
    assert list(found.columns[:2]) == ["feature", "estimate"]
    difference, found = own[1::2].mean() - own[::2].mean(), row(found, "y")
    assert found.estimate == pytest.approx(difference, abs=0.03 * found.standard_error)
    assert found.standard_error == pytest.approx(difference / plain.statistic, rel=0.04)
    assert found.df == pytest.approx(plain.df, rel=0.05)
    overall = model.mean(weeks, since=since, summary=summary)
    assert row(overall, "y").estimate == pytest.approx(own.mean(), abs=0.03 * stats.sem(own))
    constant = of_subject(0 * wide[weeks] + 5 * (since is None))[0]
    assert row(overall, "dose").estimate == pytest.approx(constant, abs=1e-9)


def test_the_joint_test_is_hotellings(model, table):
    wide = table.pivot(index="id", columns="week", values="y").to_numpy()
    plain = multivariate.test_mvmean_2indep(wide[1::2], wide[::2])
    found = model.contrast(*ARMS, WEEKS, test=True)
    joint = row(pd.DataFrame(found.attrs["joint"]), "y")
    assert joint.statistic == pytest.approx(plain.statistic, rel=0.08)
    assert (joint.numerator_df, joint.df) == pytest.approx(plain.df, rel=0.03)
    assert "interaction" not in found.attrs and len(pd.concat([found, found])) == 2 * len(found)
    finer = model.contrast(*ARMS, np.linspace(0, 12, 25), test=True).attrs["joint"][0]
    assert finer["numerator_df"] <= len(WEEKS)


def test_without_the_new_arguments_the_columns_are_the_released_ones(model):
    released = ["week", "feature", "estimate", "standard_error", "lower", "upper"]
    found = model.contrast(*ARMS, [4])
    assert list(found) == list(model.mean([4])) == released and not found.attrs


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"scale": "ratio", "since": 0}, "either may be zero or negative"),
        ({"scale": "ratio", "summary": "slope"}, "ratio of two slopes"),
        ({"scale": "odds_ratio", "summary": "area"}, "An area is no probability"),
        ({"scale": "hazard"}, "one of difference, ratio, odds_ratio"),
        ({"summary": "sum"}, "one of average, area, slope"),
        ({"by": "arm"}, "'arm' is set for everyone"),
        ({"by": "week"}, "'week' is none. Choose from: arm"),
    ],
)
def test_what_makes_no_sense_is_refused(model, options, reason):
    with pytest.raises(InputError, match=reason):
        model.contrast(*ARMS, WEEKS, **options)


def test_a_ratio_with_no_event_in_one_arm_is_not_passed_off_as_sound():
    model = fit(trial(lambda t, z: 1 * (z > 1) * (1 - t.arm * (t.week == 12)), 80))
    found, message = said(lambda: model.contrast(*ARMS, [8, 12], scale="ratio"))
    assert "At week 8, 12, the mean of 'y' in one group cannot be told from zero" in message
    assert np.isfinite(found.upper[0]) and not found.upper[1] < 1


def test_a_weight_column_in_over_gets_a_warning(model, table):
    assert not said(lambda: model.mean([4], over=table))[1]
    assert "does not read 'weight'" in said(lambda: model.mean([4], over=table.assign(weight=2)))[1]


@pytest.fixture(scope="module")
def strata():
    """Too few subjects for the first correction to hold all the products."""
    table = trial(lambda t, z: z + t.age + 0.5 * t.arm * (t.id // 2 % 3 == 0), 180)
    table = table.assign(region=np.array(list("NES"))[table.id // 2 % 3], sex=table.id // 6 % 2)
    table = table.assign(rare=1 * (table.id % 60 == 0))
    return table, fit(table, ["arm", "region", "sex", "age", "rare"])


def test_subgroups_have_their_own_effects_also_after_saving(strata, tmp_path):
    table, model = strata
    # Three subjects are too few for `rare` to have an effect.
    formula = "y ~ 0 + region + region:arm + arm:I(sex - .5) + region:sex + age"
    plain = smf.ols(formula, table[table.week == 8]).fit(cov_type="HC2")
    names = [f"region[{level}]:arm" for level in "ENS"]
    found = model.contrast(*ARMS, [8], by="Region", test=True)
    assert found.region.tolist() == list("ENS") and list(found)[:2] == ["region", "week"]
    errors = plain.bse[names].to_numpy()
    assert found.estimate.to_numpy() == pytest.approx(plain.params[names], abs=0.1 * errors.min())
    assert found.standard_error.to_numpy() == pytest.approx(errors, rel=0.08)
    differ = plain.f_test(np.diff(1 * (plain.params.index.to_numpy() == np.c_[names]), axis=0))
    (interaction,) = found.attrs["interaction"]
    assert interaction["numerator_df"] == 2
    assert interaction["statistic"] == pytest.approx(differ.fvalue, rel=0.2)
    model.save(tmp_path)
    again = PanelFlow.load(tmp_path).contrast(*ARMS, [8], by="region", test=True)
    pd.testing.assert_frame_equal(found, again)


def test_a_subgroups_mean_is_that_of_its_own_subjects(strata):
    table, model = strata
    plain = table[table.week == 4].groupby("region").y
    found = model.mean([4], by="region")
    assert found.estimate.to_numpy() == pytest.approx(plain.mean(), abs=0.03 * plain.sem().min())
    assert found.standard_error.to_numpy() == pytest.approx(plain.sem(), rel=0.2)
    part, message = said(lambda: model.mean([4], by="region", over=table[table.region != "S"]))
    assert part.estimate.to_numpy() == pytest.approx(found.estimate[:2], abs=0.01)
    assert "Left out for want of subjects: region S" in message


def test_an_effect_that_subgroups_must_share_is_not_shown_as_their_own(strata):
    model = strata[1]
    with pytest.raises(InputError, match="no separate effect of 'arm' for each level of 'rare'"):
        model.contrast(*ARMS, [8], by="rare")
    with pytest.raises(InputError, match="A number has one only if"):
        model.contrast("age", 1, 0, [8], by="sex")
    figure, message = said(lambda: plots.forest(model, *ARMS, [8]))
    (axes,) = figure.axes
    captions = [label.get_text().strip() for label in axes.get_yticklabels()]
    assert captions == ["All subjects", "region", *"ENS", "sex", "0", "1"] and "'rare'" in message
    dots = [line.get_xdata()[0] for line in axes.lines if line.get_marker() == "s"]
    assert dots[:3] == pytest.approx(model.contrast(*ARMS, [8], by="region").estimate)


def test_a_crossover_trial_is_pointed_to_its_effect_within_subjects():
    rng, ids, period = np.random.default_rng(0), np.arange(30).repeat(2), np.tile([1, 2], 30)
    table = pd.DataFrame({"id": ids, "period": period, "on": (ids + period) % 2})
    table["y"] = rng.normal(100, 15, 30)[ids] + 3 * period - 4 * table.on + rng.normal(0, 2, 60)
    plain = smf.ols("y ~ C(id) + period + on", table).fit()
    model = PanelFlow().fit(table, "id", "period", ["y"], varying_covariates=["on"])
    assert "the summary 'average'" in said(lambda: model.contrast("on", 1, 0, [1]))[1]
    found, message = said(lambda: model.contrast("on", 1, 0, [1, 2], summary="average").squeeze())
    assert found.estimate == pytest.approx(plain.params["on"], abs=0.1 * plain.bse["on"])
    assert found.standard_error == pytest.approx(plain.bse["on"], rel=0.1) and not message


@pytest.mark.parametrize("week", [12, 0, "2024-03-01"])
def test_one_follow_up_is_an_analysis_of_covariance(week, tmp_path):
    table = trial(lambda t, z: z + t.age - t.arm, 120).query("week == 12").assign(week=week)
    plain = smf.ols("y ~ arm + age", table).fit(cov_type="HC2")
    PanelFlow().fit(table, "id", "week", ["y"], covariates=["arm", "age"], out=tmp_path / "run")
    model = PanelFlow.load(tmp_path / "run")
    found, message = said(lambda: model.contrast(*ARMS, [week]).squeeze())
    assert found.estimate == pytest.approx(plain.params["arm"], abs=0.01) and not message
    assert found.standard_error == pytest.approx(plain.bse["arm"], rel=0.03)
    later = "2024-04-01" if isinstance(week, str) else 13
    with pytest.raises(InputError, match=f"Everyone was seen at week {week}"):
        model.mean([week, later])
    with pytest.raises(InputError, match="at the same time"):
        fit(pd.concat([table, table.assign(y=table.y + 1)]))
