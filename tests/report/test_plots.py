import io
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from pfm_lightning import InputError, PanelFlow, plots
from tests.report.tiny import MARKUP, fit

PLOTS = {
    "trajectories": lambda model, visits: plots.trajectories(model, visits),
    "fans": lambda model, visits: plots.fans(model, visits),
    "density curves": lambda model, _: plots.densities(model, [150], MARKUP),
    "density regions": lambda model, _: plots.densities(model, [150]),
    "transport of one": lambda model, _: plots.transport(model, features=MARKUP),
    "transport of two": lambda model, _: plots.transport(model),
    "synthetic": lambda model, visits: plots.synthetic(model, visits, MARKUP),
    "completion": lambda model, visits: plots.completion(model, visits, 3),
    "correlation": lambda model, _: plots.correlation(model),
    "roc": lambda model, visits: plots.roc(model, visits),
}


@pytest.mark.parametrize("name", PLOTS)
def test_names_stay_text_and_nothing_is_clipped_or_unlabelled(name, model, new_visits):
    figure = PLOTS[name](model, new_visits)
    image = io.StringIO()
    figure.savefig(image, format="svg")
    assert "&lt;b&gt;$x_{&lt;/b&gt;" in image.getvalue()
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    drawn, (width, height) = figure.get_tightbbox(canvas.get_renderer()), figure.get_size_inches()
    assert drawn.x0 >= 0 and drawn.y0 >= 0 and drawn.x1 <= width and drawn.y1 <= height
    panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in panels)


def test_trajectories_show_the_table_in_its_own_order_and_units(model, new_visits):
    first, second = plots.trajectories(model, new_visits).axes
    assert (first.get_ylabel(), second.get_ylabel()) == ("weight", MARKUP)
    dots = np.vstack([line.get_xydata() for line in first.lines])
    expected = new_visits.sort_values("day")[["day", "weight"]]
    np.testing.assert_allclose(dots[dots[:, 0].argsort()], expected, rtol=1e-6)


def test_the_design_shows_which_times_were_never_seen_together(model, new_visits):
    apart = new_visits[(new_visits["day"] < 190) == (new_visits["id"] < 20)]
    pairs = plots.visit_design(model, apart).axes[1].images[0].get_array()
    assert pairs.mask[:8, 11:].all()
    assert pairs[:8, :8].sum() > 20


def test_fans_follow_each_class(model):
    (axes,) = plots.fans(model, features="weight").axes
    medians = [line.get_xydata() for line in axes.lines if line.get_linewidth() == 2]
    for (day, median), shift in zip((m.T for m in medians), (0, 10), strict=True):
        np.testing.assert_allclose(median, 65 + day / 20 + shift, atol=2.5)


def test_a_density_curve_is_the_models_density(model):
    weight, drawn = plots.densities(model, 200, "weight").axes[0].lines[0].get_data()
    points = pd.DataFrame({"day": 200, "weight": weight, MARKUP: np.nan, "arm": "a"})
    exact = np.exp(model.log_density(points))
    np.testing.assert_allclose(drawn, exact, atol=0.06 * exact.max())


def test_transport_ends_at_the_class_asked_for(model):
    noise, _, end = plots.transport(model, 200, label=f"b{MARKUP}").axes
    start, values = (np.hstack([line.get_xdata() for line in a.lines]) for a in (noise, end))
    assert start.std() == pytest.approx(1, abs=0.05)
    assert values.mean() == pytest.approx(85, abs=2)
    assert np.corrcoef(start, values)[0, 1] > 0.95


def test_synthetic_subjects_have_the_real_times_and_other_values(model, new_visits):
    real, drawn = (a.lines[0] for a in plots.synthetic(model, new_visits, "weight").axes)
    np.testing.assert_array_equal(real.get_xdata(), drawn.get_xdata())
    assert not np.isin(drawn.get_ydata(), real.get_ydata()).any()


def test_completion_passes_near_the_subjects_visits(model, new_visits):
    dots, median = plots.completion(model, new_visits, "7", "weight").axes[0].lines
    rows = new_visits[new_visits["id"] == 7].sort_values("day")
    np.testing.assert_array_equal(dots.get_ydata(), rows["weight"])
    np.testing.assert_allclose(np.interp(rows["day"], *median.get_data()), rows["weight"], atol=3)


def test_correlation_is_each_features_own(model):
    steady, noisy = (axes.images[0].get_array() for axes in plots.correlation(model).axes[:2])
    assert steady.mean() == pytest.approx(16 / 17, abs=0.07)
    assert noisy.mean() == pytest.approx(1 / 2, abs=0.15)


def test_calibration_shows_bands_that_are_too_narrow(model, new_visits):
    def at_80(table):
        return np.interp(0.8, *plots.calibration(model, table).axes[0].lines[0].get_data())

    noise = np.random.default_rng(0).normal(0, 4, (len(new_visits), 2))
    noisy = new_visits.copy()
    noisy[["weight", MARKUP]] += noise
    assert at_80(new_visits) == pytest.approx(0.8, abs=0.08)
    assert at_80(noisy) < 0.5


def test_the_area_under_the_roc_curve_is_the_one_stated(model, new_visits):
    figure = plots.roc(model, new_visits)
    false, true = figure.axes[0].lines[0].get_data()
    area = (np.diff(false) * (true[1:] + true[:-1]) / 2).sum()
    assert area > 0.85
    caption = figure.legends[0].get_texts()[0].get_text()
    stated, low, high = map(float, re.search(r"AUC (.+) \((.+) to (.+)\)", caption).groups())
    assert stated == pytest.approx(area, abs=0.0051) and low < stated <= high


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, v: plots.fans(m, features="height"), "'height' is not modelled.*weight"),
        (lambda m, v: plots.fans(m, features=[]), "No feature"),
        (lambda m, v: plots.densities(m, features=["weight", MARKUP] * 2), "one feature or two"),
        (lambda m, v: plots.densities(m, range(100, 300)), "at most 6"),
        (lambda m, v: plots.transport(m, label="c"), "not a class"),
        (lambda m, v: plots.completion(m, v, "nobody"), "no subject 'nobody'"),
        (lambda m, v: plots.calibration(m, v.groupby("id").head(1)), "two or more"),
        (lambda m, v: plots.roc(m, v.drop(columns="arm")), "two classes in 'arm'"),
        (lambda m, v: plots.fans("logs/run"), "PanelFlow.load"),
    ],
)
def test_mistakes_name_the_remedy(call, message, model, new_visits):
    with pytest.raises(InputError, match=message):
        call(model, new_visits)


def test_plots_and_the_command_need_neither_pyplot_nor_lightning():
    code = (
        "import sys, pfm_lightning.plots, pfm_lightning.cli.runs;"
        "print({'lightning', 'matplotlib.pyplot'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_weekly_grades_show_each_levels_share_and_no_week_as_missed():
    rng = np.random.default_rng(0)
    visits = pd.DataFrame({"id": np.arange(40).repeat(19), "week": np.tile(np.arange(19), 40)})
    visits["grade"] = rng.choice([1, 2, 3], len(visits), p=[0.6, 0.3, 0.1])
    model = PanelFlow(flow={"max_steps": 0}).fit(visits, "id", "week")
    bars = plots.densities(model, [9]).axes[0].patches
    assert [bar.get_center()[0] for bar in bars] == pytest.approx([1, 2, 3])
    assert [bar.get_height() for bar in bars] == pytest.approx([0.6, 0.3, 0.1], abs=0.05)
    (stairs,) = plots.visit_design(model, visits).axes[0].patches
    assert (stairs.get_data().values == 40).all()


def test_the_fan_of_a_yes_no_feature_stays_on_its_two_values(new_visits):
    table = new_visits[["id", "day"]].assign(heavy=1 * (new_visits.weight > 80))
    (axes,) = plots.fans(fit(table)).axes
    edges = np.concatenate(
        [path.vertices for band in axes.collections for path in band.get_paths()]
    )
    assert set(edges[:, 1].round(6)) == {0, 1}
