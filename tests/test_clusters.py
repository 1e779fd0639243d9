"""Pupils in schools: errors, predictions, folds and synthetic studies."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from pfm_lightning import InputError, PanelFlow, PanelWarning
from pfm_lightning.config.data import DataOptions
from pfm_lightning.fit.cohort import Cohort

pytestmark = pytest.mark.slow
ROLES = {"features": ["y"], "covariates": ["arm", "age"]}


def pupils(schools=30, each=12, seed=0):
    """Schools are randomised. Their levels have variance 1, the pupils' 0.5 and the noise 0.25."""
    rng, ids = np.random.default_rng(seed), np.arange(schools * each).repeat(4)
    school, table = (
        ids // each,
        pd.DataFrame({"id": ids, "time": np.tile(range(4), schools * each)}),
    )
    levels, age = rng.normal(size=schools)[school], rng.integers(6, 14, schools * each)[ids]
    own = 0.5**0.5 * rng.normal(size=schools * each)[ids] + 0.5 * rng.normal(size=len(ids))
    names = [f"s{k}" for k in school]
    return table.assign(
        school=names, arm=school % 2, age=age, level=levels, y=levels + own + 0.2 * age
    )


@pytest.fixture(scope="module")
def nested(tmp_path_factory):
    table, folder = pupils(), tmp_path_factory.mktemp("nested")
    PanelFlow().fit(table[table.id % 12 > 1], "id", "time", **ROLES, cluster="school").save(folder)
    return table[table.id % 12 > 1], table[table.id % 12 < 2], PanelFlow.load(folder)


def test_errors_are_those_of_a_mixed_model_with_schools(nested):
    table, _, model = nested
    mixed = smf.mixedlm("y ~ arm + age", table[table.time == 2], groups="school").fit()
    for name, values in ("arm", (1, 0)), ("age", (10, 9)):
        found = model.contrast(name, *values, [2]).squeeze()
        assert found.estimate == pytest.approx(mixed.params[name], abs=mixed.bse[name] / 5)
        assert found.standard_error == pytest.approx(mixed.bse[name], rel=0.2)
    schools = table[table.time == 2].groupby("school").y.mean()
    assert model.mean([2]).standard_error[0] == pytest.approx(schools.sem(), rel=0.15)


def test_a_new_pupil_of_a_known_school_is_predicted_with_it(nested):
    _, new, model = nested
    last = new[new.time == 3].reset_index()
    unseen = new[new.time == 0].assign(y=np.nan)
    known, unknown, without = (
        model.bands(own, [3], seed=0)
        for own in (unseen, unseen.assign(school="other"), unseen.drop(columns="school"))
    )
    pd.testing.assert_frame_equal(unknown, without)
    assert (known["mean"] - last.level - 0.2 * last.age).std() < 0.35
    assert (known.upper - known.lower).mean() == pytest.approx(3.29 * 0.82**0.5, rel=0.12)
    assert (unknown.upper - unknown.lower).mean() == pytest.approx(3.29 * 1.75**0.5, rel=0.2)
    gain = model.log_likelihood(new) - model.log_likelihood(new.drop(columns="school"))
    assert gain.mean() > 0.25


def test_synthetic_pupils_are_nested_in_new_schools_or_in_those_given(nested):
    table, _, model = nested
    drawn = model.sample(2000, [2], seed=0).assign(y=lambda t: t.y - 0.2 * t.age)
    schools, real = drawn.groupby("school"), table.assign(y=table.y - 0.2 * table.age)
    assert set(schools.size()) == {10} and set(schools.arm.nunique()) == {1}
    assert not drawn.school.isin(table.school).any()
    assert schools.y.var().mean() == pytest.approx(0.75, rel=0.2)
    assert schools.y.mean().std() == pytest.approx(real.groupby("school").y.mean().std(), rel=0.2)
    again = model.sample(times=table.drop(columns="y"), seed=0)
    assert (again.school.to_numpy() == table.school).all()
    assert again.groupby("school").y.mean().corr(table.groupby("school").y.mean()) > 0.85
    assert set(model.sample(5, [1], covariates={"school": "s3"}).school) == {"s3"}
    assert model.sample(40, follow_up=True, seed=0).school.nunique() == 4


def test_folds_hold_whole_schools():
    table = pupils(12, 5)
    cohort = Cohort.read(
        table, DataOptions(subject="id", time="time", **ROLES, cluster="school"), 0
    )
    assert (pd.Series(cohort.folds).groupby(cohort.panel.ids // 5).nunique() == 1).all()
    model = PanelFlow(flow={"max_steps": 0})
    found = model.crossval(table, "id", "time", **ROLES, cluster="school", folds=2).predictions
    assert (found.groupby(found.id // 5).fold.nunique() == 1).all()
    with pytest.raises(InputError, match=r"whole clusters.*at most 12"):
        model.crossval(table, "id", "time", **ROLES, cluster="school", folds=13)


def test_without_the_option_the_school_is_named_and_a_smooth_covariate_is_not():
    model, table = PanelFlow(flow={"max_steps": 0}), pupils().drop(columns="level")
    with pytest.warns(PanelWarning, match="Fit with data.cluster 'school'"):
        model.fit(table, "id", "time", ["y"], covariates=["arm"])
    with pytest.warns(PanelWarning, match="standard errors can be far too small"):
        model.contrast("arm", 1, 0, [2])
    with warnings.catch_warnings():
        warnings.simplefilter("error", PanelWarning)
        model.fit(table.assign(school=table.id % 31), "id", "time", ["y"])


def test_hazard_ratios_of_schools_are_as_unsure_as_the_schools_differ():
    table, rng = pupils(), np.random.default_rng(1)
    ends = rng.exponential(3 * np.exp(rng.normal(size=30)).repeat(12))[table.id]
    table = table.assign(end=ends.clip(0.01, 4), event=1 * (ends < 4)).query("time < end")
    widths = []
    for cluster in (None, "school"):
        model = PanelFlow(data={"validation_fraction": 0})
        model.fit(table, "id", "time", **ROLES, event_time="end", event="event", cluster=cluster)
        ratio = model.associations().set_index("term").loc["arm"]
        widths.append(np.log(ratio.upper / ratio.lower))
    assert 1.7 < widths[1] / widths[0] < 3.5


@pytest.mark.parametrize(
    ("school", "message"),
    [
        (lambda t: t.school.where(t.id != 3), "without a cluster"),
        (lambda t: t.school.where(t.time < 3, "s1"), "belongs to one cluster"),
        (lambda t: t.arm, "2 clusters, too few"),
        (lambda t: t.id, "nobody is nested"),
    ],
)
def test_mistakes_are_named(school, message):
    with pytest.raises(InputError, match=message):
        PanelFlow().fit(pupils(6, 3).assign(school=school), "id", "time", ["y"], cluster="school")


def test_the_paper_preset_refuses_clusters():
    with pytest.raises(InputError, match="Clusters need the default preset"):
        PanelFlow("paper").fit(pupils(6, 3), "id", "time", ["y"], cluster="school")
