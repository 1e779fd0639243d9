"""Distributions that no Gaussian process has, with the settings that ship."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from benchmarks.known_truth.long_form import long_table
from benchmarks.known_truth.shapes import MAIN, Shape
from pfm_lightning import PanelFlow, PanelWarning
from pfm_lightning.checks.panel_density import bin_masses

pytestmark = pytest.mark.slow

SEED = 10_000
BRANCHES = [-9, -0.7, 0.7, 9]


def warned(table, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = PanelFlow(**options).fit(table, "id", "time")
    return model, " ".join(str(each.message) for each in caught)


def shares(values):
    return np.histogram(values, BRANCHES)[0] / len(values)


@pytest.mark.parametrize("name", MAIN)
def test_a_shape_is_learned_and_without_the_flow_its_lack_is_named(name):
    shape = Shape(name)
    table, test = shape.table(300, SEED, 0), shape.table(600, SEED, 1)
    (model, said), (_, said_without) = warned(table), warned(table, flow={"max_steps": 0})
    points = test[test.groupby("id").cumcount() == test.id % 7]
    truth = shape.log_density(points.time.to_numpy(), points.iloc[:, 2:].to_numpy())
    assert (truth - model.log_density(points)).mean() < 0.1
    assert model.metrics["fit"]["flow"] == "mixture"
    assert "differ from real ones" in said_without and "differ from real ones" not in said


@pytest.mark.parametrize("kind", ["continuous", "yes/no"])
def test_gaussian_curves_get_no_flow_and_it_is_given_up_at_once(kind):
    table = Shape("gaussian").table(400, SEED, 0)
    if kind == "yes/no":
        table["x1"] = 1 * (table.x1 + np.random.default_rng(0).normal(0, 0.4, len(table)) > 0.5)
    from lightning.pytorch import Callback

    class Steps(Callback):
        def on_train_end(self, trainer, module):
            self.most = max(getattr(self, "most", 0), module.stage.step)

    model = PanelFlow(trainer={"callbacks": [steps := Steps()]}).fit(table, "id", "time")
    assert model.metrics["fit"].get("flow") != "mixture"
    if kind == "continuous":
        assert "flow" not in model.metrics["fit"] and steps.most == 50


def responders(seed, subjects=400):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": np.arange(subjects).repeat(4), "time": [1, 2, 3, 4] * subjects})
    table["arm"], table["age"] = table.id % 2, rng.normal(60, 9, subjects)[table.id]
    responds = table.arm * (rng.random(subjects) < 0.25)[table.id]
    level = 50 + 5 * rng.normal(size=subjects)[table.id]
    table["y"] = level + 3 * rng.normal(size=len(table)) - 7.5 * responds * table.time
    return table


@pytest.mark.parametrize("role", ["covariate", "label"])
def test_responders_stay_in_their_arm(role):
    table = responders(SEED)
    roles = {"covariates": ["arm", "age"]} if role == "covariate" else {"label": "arm"}
    model = PanelFlow().fit(table, "id", "time", ["y"], **roles)
    assert model.metrics["fit"]["flow_covariates"] == ["arm"]
    assert not any("misses the mean" in each["text"] for each in model.metrics["fit"]["misfits"])
    for arm, real in (table.y < 35)[table.time == 4].groupby(table.arm).mean().items():
        fixed = {"covariates": {"arm": arm}} if role == "covariate" else {"label": arm}
        drawn = model.sample(4000, [4], seed=0, **fixed).y
        assert (drawn < 35).mean() == pytest.approx(real, abs=0.025)


def test_without_the_flow_the_check_names_the_arm_with_responders():
    table = responders(0)
    with pytest.warns(PanelWarning, match="classifier tells synthetic subjects from real ones"):
        model = PanelFlow(flow={"max_steps": 0}).fit(table, "id", "time", ["y"], None, ["arm"])
    groups = model.evaluate(table)["synthetic"]["groups"]
    assert [groups[f"arm = {arm}"]["classifier"]["separable"] for arm in (0, 1)] == [False, True]


@pytest.fixture(scope="module")
def few_branches():
    """A small table, and its mixture."""
    table = branches(100, SEED)[0]
    model = warned(table)[0]
    assert (model.metrics["fit"]["flow"], model.metrics["fit"]["flow_steps"]) == ("mixture", 0)
    return table, model


def test_imputations_are_as_unsure_of_the_mean_as_without_a_flow_and_keep_the_branches(
    few_branches,
):
    (table, mixture), spreads = few_branches, []
    new = pd.DataFrame({"id": range(400), "time": 0.0, "x1": 0.0})
    for model in (warned(table, flow={"max_steps": 0})[0], mixture):
        drawn = model.complete(new, [0.95], draws=100, seed=0)
        spreads.append(drawn.x1.groupby(drawn.draw).mean().std())
    assert spreads[1] == pytest.approx(spreads[0], rel=0.3) and spreads[1] > 0.09
    middle = drawn[drawn.x1.abs() < 0.7]
    assert middle.x1.groupby(middle.draw).mean().std() < spreads[1] / 3


def branches(subjects, seed):
    """Visits from time 0 on, each subject's branch, and the normals behind its curve."""
    rng = np.random.default_rng(seed)
    normals, times = rng.normal(size=(3, subjects, 1)), np.sort(rng.random((subjects, 7)))
    times[:, 0] = 0
    values = Shape("branches").curves(normals, times) + rng.normal(0, 0.08, (subjects, 7, 1))
    return long_table(times, values), np.floor(3 * ndtr(normals[0, :, 0])).astype(int), normals


def test_branches_keep_their_shares_when_one_drops_out_on_seen_values():
    table, branch, _ = branches(400, SEED)
    leaves = (table.x1 > 0.4) & (np.random.default_rng(0).random(len(table)) < 0.6)
    table = table[leaves.groupby(table.id).cumsum() == leaves]
    assert shares(table.x1[table.time > 0.85])[2] < 0.15
    drawn = warned(table)[0].sample(4000, [0.95], seed=0).x1
    assert shares(drawn) == pytest.approx(np.bincount(branch) / 400, abs=0.04)


@pytest.fixture(scope="module", params=["mixture", "separate"])
def with_events(request):
    """The hazard rises with the curve, which has three branches or a skewed level and slope."""
    rng, grid = np.random.default_rng(SEED), np.linspace(0, 1, 401)
    table, branch, normals = branches(400, SEED)
    curves = Shape("branches").curves(normals, grid[None])[..., 0]
    if request.param == "separate":
        level, slope = (rng.gamma(2, size=(2, 400, 1)) - 2) / 2
        curves = level + 1.5 * slope * (grid - 0.5)
        table["x1"] = curves[table.id, (400 * table.time).astype(int)] + rng.normal(0, 0.1, 2800)
    hazards = 0.5 * np.exp((1.5 if request.param == "mixture" else 0.7) * curves) / 400
    ends = (hazards.cumsum(1) < rng.exponential(size=(400, 1))).sum(1)[table.id] / 400
    table = table.assign(end=ends.clip(max=1) + 1e-4, event=1 * (ends < 1)).query("time <= end")
    model = PanelFlow().fit(table, "id", "time", ["x1"], event_time="end", event="event")
    assert model.metrics["fit"]["flow"] == request.param
    return model, table, branch


def test_with_events_a_flow_shows_the_cohort_and_its_studies_the_real_incidence(with_events):
    model, table, branch = with_events
    study = model.sample(4000, follow_up=True, seed=0).groupby("id").event.first()
    assert study.mean() == pytest.approx(table.groupby("id").event.first().mean(), abs=0.04)
    if model.metrics["fit"]["flow"] == "mixture":
        drawn = model.sample(4000, [0.95], seed=0).x1
        assert shares(drawn) == pytest.approx(np.bincount(branch) / 400, abs=0.04)
        assert drawn.abs().between(0.5, 0.9).mean() < 0.02


def test_with_events_risks_and_completions_are_those_of_the_models_own_studies(with_events):
    from scipy.stats import ks_2samp

    model = with_events[0]
    study = model.sample(6000, follow_up=True, seed=1)
    followed = study[study.end > 0.5]
    risks = model.risk(followed, 0.5, [0.95]).set_index("id").risk
    ends = followed.groupby("id").first()
    struck = ((ends.event > 0) & (ends.end <= 0.95))[risks.index]
    thirds = pd.qcut(risks, 3, labels=False)
    assert np.allclose(risks.groupby(thirds).mean(), struck.groupby(thirds).mean(), atol=0.035)

    late = study[(study.time > 0.8) & ~study.duplicated("id", keep="last")]
    late = late[late.time < late.end].head(1500)
    first = study[study.id.isin(late.id)].drop_duplicates("id")
    drawn = model.complete(first, late[["id", "time"]], draws=10, seed=2)
    assert ks_2samp(drawn.x1[drawn.draw == drawn.id % 10], late.x1).pvalue > 0.001
    if model.metrics["fit"]["flow"] == "mixture":
        assert ks_2samp(model.sample(1500, late[["id", "time"]], seed=3).x1, late.x1).pvalue < 1e-6


def test_the_plotted_density_is_log_density(with_events):
    model, edges = with_events[0], np.linspace(-3, 3, 121)
    fitted = model._fitted
    masses = bin_masses(fitted, float(fitted.schema.axis.to_model([0.8])[0]), 0, [0], [edges])
    points = pd.DataFrame({"time": 0.8, "x1": edges[1:] - 0.025})
    assert np.abs(masses - np.exp(model.log_density(points)) * 0.05).sum() < 0.02


def test_a_mixture_is_saved_resumed_and_stacked_as_it_is_alone(few_branches, tmp_path, monkeypatch):
    from pfm_lightning.runs import runner

    monkeypatch.setattr(runner, "_write_report", lambda *_: None)
    tables = [Shape("gaussian").table(120, SEED, 0), few_branches[0]]
    options, expected = {"trainer": {"logger": False}}, few_branches[1].log_likelihood(tables[1])
    stacked = PanelFlow().fit_many(tables, "id", "time")
    assert np.allclose(stacked[1].log_likelihood(tables[1]), expected, atol=1e-3)
    assert "flow" not in stacked[0].metrics["fit"]

    with monkeypatch.context() as patched, pytest.raises(ZeroDivisionError):
        patched.setattr(runner, "after_training", lambda _: 1 / 0)
        PanelFlow(**options).fit(tables[1], "id", "time", out=tmp_path)
    monkeypatch.setattr(runner, "fit_process", None)
    PanelFlow(**options).fit(tables[1], "id", "time", out=tmp_path)
    assert PanelFlow.load(tmp_path).log_likelihood(tables[1]).equals(expected)


def test_a_mixture_owes_nothing_to_a_network(few_branches):
    table, usual = few_branches
    idle = warned(table, flow={"learning_rate": 1e-30})[0]
    assert usual.log_likelihood(table).equals(idle.log_likelihood(table))


def test_draws_fall_back_from_a_jump_that_no_real_subject_does_and_that_is_named():
    rng = np.random.default_rng(SEED)
    times = np.sort(rng.random((300, 7)))
    curves = 1 + np.tanh((times - rng.uniform(0.2, 0.8, (300, 1))) / 0.04)
    model, said = warned(long_table(times, (curves + rng.normal(0, 0.1, times.shape))[..., None]))
    drawn = model.sample(500, np.linspace(0.02, 0.98, 25), seed=0).x1.to_numpy().reshape(500, -1)
    falling = ((np.maximum.accumulate(drawn, 1) > 1.5) & (drawn < 0.5)).any(1).mean()
    assert falling > 0.1 and "with a large fall differs" in said
