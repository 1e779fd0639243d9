"""No stored estimate rests on fewer than five subjects."""

import json

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError, PanelFlow

pytestmark = pytest.mark.filterwarnings("ignore::pfm_lightning.PanelWarning")
TIMES, IDS = [0, 1, 2], np.arange(40)
AGES = np.random.default_rng(1).normal(50, 10, 40).round()


def cohort(**columns):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": IDS.repeat(3), "t": np.tile(TIMES, 40)})
    table["y"] = rng.normal(100, 10, 40)[table.id] + rng.normal(0, 5, 120)
    return table.assign(**{name: np.asarray(own).repeat(3) for name, own in columns.items()})


def fit(table, features=("y",), out=None, validation=0, **columns):
    model = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": validation})
    return model.fit(table, "id", "t", features, out=out, **columns)


def stored(model, folder):
    model.save(folder)
    return PanelFlow.load(folder)


def last_is(rare, others):
    return pd.Series(np.resize(others, 40)).mask(IDS == 39, rare)


@pytest.mark.parametrize(
    "columns",
    [
        {"x": last_is("rare", ["none"])},
        {"x": last_is("rare", ["a", "b"])},
        {"x": last_is(None, ["a", "b"])},
        {"x": last_is(1, [0])},
        {"x": last_is(np.nan, [0.0, 1.0])},
        {"x": np.where(IDS > 30, np.nan, AGES), "z": np.where(IDS // 8 == 4, np.nan, IDS % 2)},
    ],
    ids=["one of two", "one of three", "empty level", "zero or one", "empty", "empty alone"],
)
def test_a_subject_who_stands_alone_counts_but_has_no_mean(columns, tmp_path):
    table = cohort(**columns)
    model = stored(fit(table, covariates=list(columns)), tmp_path)
    alone = table[table.id == (31 if "z" in columns else 39)]
    assert np.abs(model.mean(TIMES, over=alone).estimate.to_numpy() - alone.y).max() > 3
    # `over` fills empty cells, so their column is looked for in the model.
    assert not model._fitted.schema.pooling[-1].any() or alone.notna().all(axis=None)
    assert np.allclose(model.mean(TIMES).estimate, table.groupby("t").y.mean(), atol=0.05)


def test_a_rare_level_leaves_the_contrast_of_the_others_alone():
    table = cohort(arm=np.where(IDS > 36, "third", np.where(IDS % 3, "a", "b")))
    table.loc[table.arm == "third", "y"] += 30
    means = table.groupby(["arm", "t"]).y.mean()
    found = fit(table, covariates=["arm"]).contrast("arm", "a", "b", TIMES).estimate
    assert np.allclose(found, means["a"] - means["b"], atol=0.1)


def test_rare_levels_that_are_many_together_do_not_bias_the_others():
    table = cohort(site=[f"s{k // 2 if k < 10 else 10 + k % 2}" for k in IDS])
    table.loc[table.id < 10, "y"] += 30
    model = fit(table, covariates=["site"])
    found = model.mean(TIMES, {"site": "s10"}).estimate
    assert np.allclose(found, table[table.site == "s10"].groupby("t").y.mean(), atol=0.1)
    assert model.mean(TIMES, by="site").site.unique().tolist() == ["s10", "s11"]
    rare = table[table.id == 0]
    assert model.log_likelihood(rare).equals(model.log_likelihood(rare.assign(site="s3")))


def test_the_other_covariates_of_a_rare_level_are_not_stored():
    table = cohort(x=np.where(IDS > 35, "rare", "none"), age=np.where(IDS > 35, 90, AGES))
    drawn = fit(table, covariates=["x", "age"]).sample(2000, [0], seed=0)
    assert np.ptp(drawn.groupby("x").age.mean()) < 4


def test_a_time_varying_level_is_counted_in_subjects():
    table = cohort().assign(drug=lambda own: np.where(own.id > 37, "new", "old"))
    model, own = fit(table, varying_covariates=["drug"]), table[table.id == 39]
    assert model.log_likelihood(own).equals(model.log_likelihood(own.assign(drug="old")))


def test_no_interaction_gives_a_small_cell_its_own_mean():
    first, second = IDS < 20, (IDS > 30) | (IDS < 2)
    table = cohort(first=first, second=second)
    table.loc[table.id < 2, "y"] += 60
    model = fit(table, covariates=["first", "second"])
    found = model.mean(TIMES, {"first": True, "second": True}).estimate
    assert (table[table.id < 2].groupby("t").y.mean() - found).min() > 10


@pytest.mark.parametrize("large", [0, 2])
def test_a_small_cluster_has_no_name_and_is_predicted_as_new(large, tmp_path):
    names = np.where(6 * large > IDS, np.char.add("m", (IDS // 6).astype(str)), "")
    names = np.where(names == "", [f"{'az'[k // 2 % 2]}{k // 2}" for k in IDS], names)
    table = cohort(family=names)
    table["y"] += 15 * np.cos(pd.factorize(table.family)[0])
    model = stored(fit(table, cluster="family"), tmp_path)
    kept = json.loads((tmp_path / "model.json").read_text())["schema"]["clustering"]["names"]
    assert {*kept} - {None} == {f"m{k}" for k in range(large)}
    for subject, is_new in ((39, True), (0, not large)):
        own = table[table.id == subject]
        found = [model.log_likelihood(t).item() for t in (own, own.assign(family="other"))]
        assert np.isclose(*found) == is_new
    means = model._fitted.model.process.kernel.clusters.means
    assert means.any(1).sum() == large
    assert model.sample(6, [0], seed=0).family.nunique() > 1


@pytest.mark.parametrize(
    ("columns", "roles", "reason"),
    [
        ({"c": np.where(IDS > 35, "rare", "no")}, {"label": "c"}, "Class 'rare' of 'c'"),
        ({"z": np.where(IDS > 36, AGES, np.nan)}, {"features": ["y", "z"]}, "'z' is measured"),
        ({"x": last_is(500, [0, 1, 2])}, {"covariates": ["x"]}, "effect of 'x'"),
        ({"a": IDS < 20, "b": IDS < 22}, {"covariates": ["a", "b"]}, "effect of 'b'"),
    ],
)
def test_what_only_the_user_can_prevent_is_not_saved(columns, roles, reason, tmp_path):
    model = fit(cohort(**columns), **roles)
    with pytest.raises(InputError, match=reason):
        model.save(tmp_path)
    assert not [*tmp_path.iterdir()]
    with pytest.raises(InputError, match=reason):
        fit(cohort(**columns), out=tmp_path, **roles)
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize(("rare", "others"), [("rare", ["a", "b"]), (1, [0])])
def test_an_estimate_at_a_rare_level_is_refused(rare, others, tmp_path):
    table = cohort(x=last_is(rare, others))
    fit(table, covariates=["x"], out=tmp_path)
    model = PanelFlow.load(tmp_path)
    for ask in (
        lambda: model.mean(TIMES, {"x": rare}),
        lambda: model.contrast("x", others[0], rare, TIMES),
        lambda: model.sensitivity(table, "x", rare, others[0], TIMES),
    ):
        with pytest.raises(InputError, match=f"Fewer than 5 subjects have 'x' {rare}"):
            ask()


def test_subtracting_the_others_gives_no_subject_back():
    table = cohort(x=last_is("rare", ["a"]), c=last_is("u", ["u", "v"]).mask(IDS == 0), age=AGES)
    model = fit(table, covariates=["x", "age"], label="c")
    centres = model._fitted.model.correction
    assert np.allclose(centres.subgroup_centres[0], centres.centre)
    model = fit(table, label="c")
    classes = [model.mean(TIMES, label=name).estimate for name in "uv"]
    left = 40 * model.mean(TIMES).estimate - 20 * classes[0] - 19 * classes[1]
    assert np.abs(left.to_numpy() - table[table.id == 0].y).max() > 3


def test_subgroups_need_five_subjects_in_each_arm():
    table = cohort(arm=IDS % 2, old=IDS < 8, x=last_is("rare", ["a", "a", "b", "b"]))
    model = fit(table, covariates=["arm", "old", "x"])
    assert model.contrast("arm", 1, 0, [1], by="x").x.tolist() == ["a", "b"]
    with pytest.raises(InputError, match="takes 5 subjects"):
        model.contrast("arm", 1, 0, [1], by="old")


def test_a_validation_model_with_too_few_of_a_level_is_not_stored(tmp_path):
    fit(cohort(x=[f"s{k % 8}" for k in IDS]), covariates=["x"], out=tmp_path, validation=0.2)
    assert (tmp_path / "model").exists() and not (tmp_path / "validation_model").exists()
