import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from benchmarks.known_truth.shapes import Shape
from pfm_lightning import InputError, PanelFlow, PanelWarning, plots
from pfm_lightning.cli.main import main

# Classes rest on the Gaussian process alone.
QUICK = {"flow.max_steps": 0, "data.validation_fraction": 0}


def trial(subjects, seed):
    """Of the drug arm 60% respond, and of placebo 10%. Everyone's level rises with age."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": np.arange(subjects).repeat(5), "week": list(range(5)) * subjects})
    table["arm"] = np.where(table.id % 2, "drug", "placebo")
    table["age"] = rng.normal(60, 10, subjects)[table.id]
    responds = rng.random(subjects) < np.where(np.arange(subjects) % 2, 0.6, 0.1)
    level = 0.3 * table.age + rng.normal(30, 2, subjects)[table.id]
    table["y"] = level - 4 * responds[table.id] * table.week + rng.normal(0, 1.5, len(table))
    return table, responds


@pytest.fixture(scope="module")
def fitted():
    table, responds = trial(300, 0)
    model = PanelFlow(**QUICK).fit(table, "id", "week", ["y"], covariates=["arm", "age"])
    return model, model.trajectory_classes(table), table, responds


def test_responders_are_one_class_in_both_arms_with_their_share_and_their_curve(fitted):
    _, found, table, responds = fitted
    assert found.shares.tolist() == pytest.approx([1 - responds.mean(), responds.mean()], abs=0.02)
    observed = table.y.groupby([responds[table.id], table.week]).mean()
    curves = found.curves(range(5))
    assert list(curves) == ["week", "class", "feature", "mean"]
    assert curves["mean"].to_numpy() == pytest.approx(observed.to_numpy(), abs=0.6)
    assert found.comparison.query("chosen").classes.tolist() == [2]


def test_new_subjects_get_probabilities_which_start_from_their_arm(fitted):
    found, (new, responds) = fitted[1], trial(200, 1)
    probabilities = found.predict_proba(new)
    assert np.allclose(probabilities.sum(axis=1), 1) and probabilities.index.name == "id"
    assert ((probabilities[2] > 0.5) == responds).mean() > 0.98
    at_entry = found.predict_proba(new[new.week == 0])[2]
    assert at_entry.groupby(at_entry.index % 2).mean().tolist() == pytest.approx(
        [0.1, 0.6], abs=0.1
    )


def test_the_model_stays_as_it_was(fitted):
    model, _, table, _ = fitted
    before = model.log_likelihood(table)
    assert model.trajectory_classes(table, 1).shares.tolist() == [1]
    assert model.log_likelihood(table).equals(before)


def test_the_plot_has_the_curves_and_the_observed_means(fitted):
    _, found, table, responds = fitted
    dots = [
        line for line in plots.trajectory_classes(found, table).axes[0].lines if line.zorder == 5
    ]
    observed = table.y[responds[table.id]].groupby(table.week).mean()
    assert dots[1].get_ydata() == pytest.approx(observed.to_numpy(), abs=0.3)


def test_the_command_writes_probabilities_curves_and_a_figure(
    fitted, tmp_path, monkeypatch, capsys
):
    model, found, table, _ = fitted
    monkeypatch.chdir(tmp_path)
    model.save("model")
    table.to_csv("visits.csv", index=False)
    command = ["trajectory_classes", "model", "visits.csv", "--out", "p.csv"]
    assert main([*command, "--curves", "c.csv", "--times", "0,4", "--plot", "c.png"]) == 0
    assert "need not be real groups" in capsys.readouterr().err
    assert np.allclose(pd.read_csv("p.csv")[["p_1", "p_2"]], found.predict_proba(table), atol=1e-4)
    assert len(pd.read_csv("c.csv")) == 4 and (tmp_path / "c.png").read_bytes()[1:4] == b"PNG"
    for mistake in (
        ["--curves", "c.csv"],
        ["--plot", "c.txt"],
        ["--curves=visits.csv", "--times=0"],
    ):
        assert main([*command, *mistake]) == 2


def test_mistakes_are_named(fitted, fit_briefly, simulate):
    model, _, table, _ = fitted
    with pytest.raises(InputError, match="classes must be at least 1"):
        model.trajectory_classes(table, 0)
    with pytest.raises(InputError, match="25 subjects are too few to look for 3 classes"):
        model.trajectory_classes(table[table.id < 25], 3)
    with pytest.raises(InputError, match="default preset"):
        fit_briefly(simulate(20), "paper").trajectory_classes(simulate(20))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["continuous", "graded"])
def test_gaussian_cohorts_are_one_class(kind):
    counts = []
    for seed in range(10_000, 10_010 if kind == "continuous" else 10_003):
        table = Shape("gaussian").table(200, seed)
        if kind == "graded":
            table["x1"] = np.digitize(table.x1, [-0.5, 0.2, 0.8])
        model = PanelFlow(**QUICK).fit(table, "id", "time")
        counts.append(len(model.trajectory_classes(table).shares))
    assert np.mean(np.array(counts) == 1) >= 0.9
    if kind == "continuous":
        with pytest.warns(PanelWarning, match="overlap widely|holds about"):
            model.trajectory_classes(table, 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "columns", "chosen"),
    [
        ("PAP_adh.csv", ("Patient", "Week", "UsageHours", "Group"), 3),
        ("latrendData.csv", ("Id", "Time", "Y", "Class"), None),
    ],
)
def test_published_classes_are_found(cohorts, file, columns, chosen):
    table, (subject, time, feature, truth) = pd.read_csv(cohorts / file), columns
    model = PanelFlow().fit(table, subject, time, [feature])
    found = model.trajectory_classes(table, 3).predict_proba(table).idxmax(axis=1)
    assert adjusted_rand_score(table.groupby(subject)[truth].first(), found) >= 0.9
    assert chosen is None or len(model.trajectory_classes(table).shares) == chosen


def yes_or_no(curves, rng):
    values = 1 * (curves + rng.normal(size=curves.shape) > 0)
    subjects, visits = np.indices(values.shape).reshape(2, -1)
    return pd.DataFrame({"id": subjects, "visit": visits, "y": values.ravel()})


@pytest.mark.slow
def test_a_continuum_of_yes_no_courses_gains_nothing_from_classes():
    rng = np.random.default_rng(0)
    levels, slopes = rng.normal(0, 1.5, (2, 500, 1))
    table = yes_or_no(levels - 0.8 + slopes * np.linspace(-0.5, 0.5, 8), rng)
    tried = PanelFlow(**QUICK).fit(table, "id", "visit").trajectory_classes(table).comparison
    assert tried.bic.idxmin() == tried.icl.idxmin() == 0


@pytest.mark.slow
def test_yes_no_classes_that_overlap_are_named_and_found():
    rng = np.random.default_rng(0)
    curves = np.stack([np.full(8, -1.6), np.full(8, 1.4), np.linspace(-2, 2, 8)])
    truth = rng.choice(3, 500, p=[0.5, 0.25, 0.25])
    table = yes_or_no(curves[truth], rng)
    model = PanelFlow(**QUICK).fit(table, "id", "visit")
    with pytest.warns(PanelWarning, match="3 classes fit better"):
        model.trajectory_classes(table)
    found = model.trajectory_classes(table, 3).predict_proba(table).idxmax(axis=1)
    assert adjusted_rand_score(truth, found) > 0.8
