"""Centiles and z-scores, against a known normal law and against the model's own draws."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from pfm_lightning import InputError, PanelFlow, plots
from pfm_lightning.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::pfm_lightning.PanelWarning")
TIMES = np.arange(6.0)
BETWEEN, NOISE = 3.0, 1.0


def cohort(subjects, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": np.arange(subjects).repeat(6), "t": np.tile(TIMES, subjects)})
    table["sex"] = np.where(table.id % 2, "m", "f")
    level = rng.normal(size=subjects)[table.id]
    table["y"] = mean_of(table) + BETWEEN * level + NOISE * rng.normal(size=len(table))
    table["skewed"] = np.exp(0.2 * table.t + 0.6 * level + 0.5 * rng.normal(size=len(table)))
    table["count"] = rng.poisson(np.exp(1 + 0.4 * level))
    return table


def mean_of(table):
    return 2 * table.t + 5 * (table.sex == "m")


@pytest.fixture(scope="module")
def model():
    fresh = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": 0})
    return fresh.fit(cohort(600, 0), "id", "t", ["y"], covariates=["sex"])


@pytest.fixture(scope="module")
def mixed():
    fresh = PanelFlow()
    return fresh.fit(cohort(150, 1), "id", "t", ["skewed", "count"], label="sex")


def test_centiles_are_those_of_the_true_law(model):
    chart = model.centiles([0.5, 4], by="sex")
    assert list(chart) == ["sex", "t", "feature", "centile", "value"]
    truth = mean_of(chart) + np.hypot(BETWEEN, NOISE) * norm.ppf(chart.centile / 100)
    np.testing.assert_allclose(chart.value, truth, atol=0.55)
    alone = model.centiles([0.5, 4], covariates={"sex": "f"})
    np.testing.assert_allclose(alone.value, chart.value[chart.sex == "f"])


def test_a_centile_has_its_own_z_score(model):
    chart = model.centiles([1.5], [0.1, 3, 50, 99.9], by="sex")
    scores = model.z_scores(chart.rename(columns={"value": "y"})[["t", "sex", "y"]])
    np.testing.assert_allclose(scores.y, norm.ppf(chart.centile / 100), atol=1e-3)


def test_conditional_scores_are_the_true_innovations(model):
    table = cohort(100, 2)
    residuals, seen = table.y - mean_of(table), table.t
    precision = 1 / BETWEEN**2 + seen / NOISE**2
    level = (residuals.groupby(table.id).cumsum() - residuals) / NOISE**2 / precision
    truth = (residuals - level) / np.sqrt(NOISE**2 + 1 / precision)
    shuffled = table.sample(frac=1, random_state=0)
    scores = model.z_scores(shuffled, conditional=True)
    assert scores.index.equals(shuffled.index)
    assert np.sqrt(((scores.y - truth) ** 2).mean()) < 0.12
    first = table[table.t == 0]
    np.testing.assert_allclose(scores.y[first.index], model.z_scores(first).y, atol=1e-9)


def test_later_visits_change_no_score(model):
    table = cohort(5, 3)
    early = table[table.t < 3]
    whole = model.z_scores(table, conditional=True)
    np.testing.assert_allclose(whole.loc[early.index], model.z_scores(early, True), atol=1e-9)


def test_skewed_and_whole_features_agree_with_draws(mixed):
    drawn = mixed.sample(20_000, [3.0], seed=0)
    for row in mixed.centiles([3.0], [5, 50, 95]).itertuples():
        cells = drawn[row.feature]
        assert (
            (cells < row.value).mean() - 0.02
            < row.centile / 100
            < (cells <= row.value).mean() + 0.02
        )
    assert (mixed.centiles(TIMES).query("feature == 'count'").value % 1 == 0).all()


@pytest.mark.parametrize("conditional", [False, True])
def test_the_scores_of_draws_are_standard_normal(mixed, conditional):
    drawn = mixed.sample(150, [0, 2, 4], seed=1).drop(columns="sex")
    drawn.loc[::7, "count"] = np.nan
    scores = mixed.z_scores(drawn, conditional)
    assert scores["count"].isna().equals(drawn["count"].isna())
    assert abs(scores.skewed.mean()) < 0.2
    assert abs(scores.skewed.std() - 1) < 0.15


def test_the_paper_presets_centiles_are_those_of_its_density():
    paper = PanelFlow("paper", flow={"max_steps": 150}, kernel={"max_steps": 10})
    paper.fit(table := cohort(150, 1), "id", "t", ["skewed"], label="sex")
    grid = pd.DataFrame({"t": 3, "skewed": np.linspace(-10, 30, 2001)})
    below = np.exp(paper.log_density(grid)).cumsum() * 0.02
    chart = paper.centiles([3], [3, 50, 90])
    np.testing.assert_allclose(
        np.interp(chart.value, grid.skewed, below), [0.03, 0.5, 0.9], atol=0.008
    )
    scores = paper.z_scores(pd.DataFrame({"t": 3, "skewed": chart.value}))
    np.testing.assert_allclose(scores.skewed, norm.ppf([0.03, 0.5, 0.9]), atol=0.06)
    given = paper.z_scores(table[table.id < 8], conditional=True).skewed
    assert np.isfinite(given).all()


def test_curves_are_smooth(model):
    values = model.centiles(np.linspace(2.2, 2.8, 30), [3]).value
    assert np.abs(np.diff(values, 2)).max() < 1e-3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"centiles": [0, 50]}, "between 0 and 100"),
        ({"centiles": "median"}, "between 0 and 100"),
        ({"centiles": [0.05, 0.5, 0.95]}, "in percent"),
        ({"by": "height"}, "Choose from: sex"),
        ({"by": "sex", "covariates": {"sex": "f"}}, "set for everyone"),
        ({"label": "a"}, "without a label"),
    ],
)
def test_mistakes_are_named(model, arguments, message):
    with pytest.raises(InputError, match=message):
        model.centiles([1], **arguments)


def test_conditional_scores_need_subjects(model):
    with pytest.raises(InputError, match="'id'"):
        model.z_scores(cohort(3, 0).drop(columns="id"), conditional=True)


def test_a_subject_is_drawn_on_its_own_chart(model):
    table = cohort(4, 4)
    (axes,) = plots.centiles(model, table, 1).axes
    assert axes.get_title() == "sex: m"
    np.testing.assert_allclose(axes.lines[-1].get_ydata(), table.y[table.id == 1])
    median = model.centiles([5], [50], {"sex": "m"}).value[0]
    assert axes.lines[3].get_ydata()[-1] == pytest.approx(median, abs=1e-4)


def test_commands(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("m")
    (table := cohort(4, 4)).to_csv("v.csv", index=False)
    chart = "--times 1,2 --by sex --plot c.png --visits v.csv --subject 2 --out c.csv"
    assert main(["centiles", "m", *chart.split()]) == 0
    np.testing.assert_allclose(pd.read_csv("c.csv").value, model.centiles([1, 2], by="sex").value)
    assert (tmp_path / "c.png").stat().st_size
    assert main(["z_scores", "m", "v.csv", "--conditional", "--out", "z.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("z.csv").z_y, model.z_scores(table, True).y, atol=1e-6)
