"""The table of effects, beside plain regressions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from pfm_lightning import InputError, PanelFlow, plots
from pfm_lightning.cli.main import main
from tests.inference.trials import WEEKS, fit, trial

pytestmark = pytest.mark.slow
COLUMNS = ["feature", "term", "level", "reference", "estimate", "standard_error", "lower", "upper"]
RACES = np.array(["white", "white", "<b>black</b>", "$asian$", "white"])


@pytest.fixture(scope="module")
def cohort():
    table = trial(lambda t, z: z + t.age / 2 + t.arm * t.week / 12 + (t.id % 5 == 2))
    table = table.assign(race=RACES[table.id % 5], age=50 + 10 * table.age)
    return table, fit(table, ["arm", "age", "race"])


def test_on_complete_data_they_are_a_regression_with_robust_errors(cohort):
    table, model = cohort
    found, formula = model.effects(), "y ~ C(week) + age + arm + C(race, Treatment('white'))"
    assert list(found) == [*COLUMNS, "df", "p_value"]
    assert found[["term", "level", "reference"]].to_numpy().tolist() == [
        ["age", None, None],
        ["arm", None, None],
        ["race", "$asian$", "white"],
        ["race", "<b>black</b>", "white"],
    ]
    plain = smf.ols(formula, table).fit(cov_type="cluster", cov_kwds={"groups": table.id})
    order = [-2, -1, -4, -3]
    assert (abs(found.estimate - plain.params.to_numpy()[order]) < found.standard_error / 20).all()
    assert found.standard_error.to_numpy() == pytest.approx(plain.bse.to_numpy()[order], rel=0.06)


def test_at_given_times_they_are_the_contrasts(cohort):
    _, model = cohort
    found = model.effects(WEEKS, level=0.8).query("level == '$asian$'")
    same = model.contrast("race", "$asian$", "white", WEEKS, level=0.8, test=True)
    pd.testing.assert_frame_equal(found[list(same)].reset_index(drop=True), same, check_dtype=False)


def test_a_curved_effect_is_the_slope_of_its_least_squares_line():
    table = trial(lambda t, z: z + np.exp(t.age / 2) * 3, 400)
    model = fit(table, ["age"])
    plain = smf.ols("y ~ age", table).fit(cov_type="cluster", cov_kwds={"groups": table.id})
    assert "spline(age)" in model.metrics["fit"]["terms"]
    assert model.effects().estimate[0] == pytest.approx(plain.params.age, abs=plain.bse.age / 2)


def test_the_reference_is_stated_or_the_first_category_and_the_label_is_a_term(cohort):
    table = cohort[0].assign(
        race=lambda t: pd.Categorical(t.race, ["none", "$asian$", *RACES[1:3]])
    )
    model = PanelFlow(
        flow={"max_steps": 0}, data={"validation_fraction": 0, "reference": {"ARM": 1}}
    )
    found = model.fit(table, "id", "week", ["y"], "arm", ["race"]).effects()
    assert found.reference.tolist() == [1, "$asian$", "$asian$"]
    assert found.estimate[0] == pytest.approx(-model.contrast("arm", 1, 0, WEEKS).estimate.mean())


@pytest.mark.parametrize(
    ("reference", "message"),
    [({"race": "green"}, "whose levels are"), ({"age": 50}, "list it in data.categorical")],
)
def test_a_wrong_reference_is_refused(cohort, reference, message):
    with pytest.raises(InputError, match=message):
        fit(cohort[0], ["age", "race"], reference=reference)


def test_a_model_without_covariates_has_none(cohort):
    with pytest.raises(InputError, match="has no effects"):
        fit(cohort[0], []).effects()


def test_the_command_the_plot_and_the_report_show_the_same(cohort, tmp_path, monkeypatch):
    (table, model), _ = cohort, monkeypatch.chdir(tmp_path)
    model.save("model")
    assert main(["effects", "model", "--out", "out.csv", "--plot", "forest.svg"]) == 0
    found = model.effects()
    assert np.allclose(pd.read_csv("out.csv")[COLUMNS[4:]], found[COLUMNS[4:]])
    (axes,) = plots.effects(model).axes
    assert [text.get_text() for text in axes.get_yticklabels()][:2] == ["age, per 10", "arm, per 1"]
    assert axes.lines[1].get_xdata() == pytest.approx(10 * found.estimate[0])
    plots.report(model, "report.html", training=table)
    page = (tmp_path / "report.html").read_text()
    assert f"&lt;b&gt;black&lt;/b&gt; against white</td><td>{found.estimate[3]:.3g} (" in page
    assert "an effect curve for age, arm, race" in page and "which added none" in page
    spread = page.split("Within subjects")[1].split("<td>")[1:3]
    assert [float(cell.split()[0]) for cell in spread] == pytest.approx([0.8, 0.6], abs=0.08)


def stating(terms, table, preset="default"):
    model = PanelFlow(preset, gaussian={"terms": terms}, flow={"max_steps": 0})
    return model.fit(table, "id", "week", ["y"], covariates=["arm", "age", "sex"])


@pytest.mark.filterwarnings("ignore::pfm_lightning.PanelWarning")
def test_stated_terms_are_the_only_ones():
    table = trial(lambda t, z: z + t.age**2, 120).assign(sex=lambda t: 1 * (t.id % 3 == 0))
    last = table[table.week == 12]
    for terms, formula in ([], "arm + sex"), (["Sex : arm", "spread(arm)"], "arm * I(sex - 1/3)"):
        model = stating(terms, table)
        assert model.metrics["fit"]["terms"] == ["arm:sex", "spread(arm)"][: len(terms)]
        plain = smf.ols(f"y ~ age + {formula}", last).fit().params.arm
        assert model.contrast("arm", 1, 0, [12]).estimate[0] == pytest.approx(plain, abs=0.02)
    assert "spline(age)" in stating(None, table).metrics["fit"]["terms"]
    with pytest.raises(InputError, match=r"'spline\(arm\)'.* can be: .*spline\(age\)"):
        stating(["spline(arm)"], table)
    with pytest.raises(InputError, match="would have no effect"):
        stating(["arm:sex"], table, "paper")
