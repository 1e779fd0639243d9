"""The joint model of curves and events, with the shipped settings."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.known_truth.events import END, draw_event_study
from pfm_lightning import InputError, PanelFlow, PanelWarning, plots
from pfm_lightning.checks.incidence import incidence, incidence_band
from pfm_lightning.cli.main import main

pytestmark = pytest.mark.slow

ROLES = {"subject": "id", "time": "time", "event_time": "end", "event": "event"}


def outcomes(table):
    ends = table.groupby("id").agg({"time": "min", "end": "first", "event": "first"})
    codes = (
        ends.event.map({"death": 1, "surgery": 2}).fillna(0)
        if ends.event.dtype != int
        else ends.event
    )
    return ends.assign(event=codes).to_numpy(float)


@pytest.fixture(scope="module")
def study():
    truth = draw_event_study(10_000, subjects=600)
    return truth, PanelFlow().fit(truth.table, **ROLES)


def aged(subjects, seed):
    """Entry at 60 to 80. A steady value raises the hazard of death, and sex that of surgery."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(60, 80, subjects)
    level = rng.normal(size=subjects)
    male = np.arange(subjects) % 2
    waits = rng.exponential(1 / np.array([0.08 * np.exp(level), 0.03 * 3.0**male, 0.04 + 0 * male]))
    ends, ids = entry + waits.min(0).clip(max=10), np.arange(subjects).repeat(7)
    kinds = np.where(waits.min(0) > 10, "", np.array(["death", "surgery", ""])[waits.argmin(0)])
    table = pd.DataFrame({"id": ids, "time": entry[ids] + np.tile(np.arange(7) * 1.5, subjects)})
    table = table.assign(y=rng.normal(level[ids], 0.4), sex=np.array(["f", "m"])[male[ids]])
    table = table.assign(end=ends[ids], event=kinds[ids])
    return table[table.time <= table.end], level


@pytest.fixture(scope="module")
def competing():
    table = aged(500, 0)[0]
    return table, PanelFlow().fit(table, covariates=["sex"], **ROLES)


def test_the_association_is_recovered_and_most_of_the_bias_of_the_mean_goes(study):
    truth, model = study
    found = model.associations().iloc[0]
    assert found.lower < np.exp(truth.association) < found.upper < 1.8 * found.lower
    blind = PanelFlow().fit(truth.table, "id", "time", ["x1"])
    bias, without = (abs(m.mean([END]).estimate[0] - truth.mean) for m in (model, blind))
    assert without > 0.15 * truth.spread
    assert bias < without / 3
    assert model.sample(8000, [END], seed=0).x1.mean() == pytest.approx(truth.mean, abs=without / 3)


def test_nothing_after_the_landmark_can_change_a_risk(study):
    truth, model = study
    table = truth.table[truth.table.id < 30].astype({"x1": object})
    right, later = model.risk(table, 2, [4, 6]), table.time > 2
    assert list(right) == ["id", "horizon", "event", "risk"]
    for changed in (
        table[~later].drop(columns=["end", "event"]),
        table.assign(x1=table.x1.mask(later, 1e6), end=-1, event="text"),
        table.assign(x1=table.x1.mask(later, "unreadable")),
    ):
        assert model.risk(changed, 2, [4, 6]).equals(right)
    assert np.allclose(model.risk(table[table.id == 7], 2, [6]).risk, right.risk[15])
    assert not np.allclose(model.risk(table[table.time < 2], 2, [4, 6]).risk, right.risk)


def test_completion_and_risk_are_those_of_the_models_own_survivors(study):
    model = study[1]
    drawn = model.sample(12_000, follow_up=True, seed=0)
    first, last = (drawn[drawn.time == time].set_index("id") for time in (0, END))
    stayed = first.loc[last.index[:600]].reset_index()
    expected = model.complete(stayed, [END], draws=20, seed=0).x1.mean()
    assert expected == pytest.approx(last.x1[:600].mean(), abs=0.15)
    risks = model.risk(first[:3000].reset_index(), 0, [END]).risk.to_numpy()
    for half in (risks < np.median(risks), risks > np.median(risks)):
        assert risks[half].mean() == pytest.approx(first.event[:3000][half].mean(), abs=0.035)


def test_competing_risks_with_late_entry_are_the_true_ones(competing):
    ratios = competing[1].associations().set_index(["event", "term"])
    truth = {("death", "y"): np.e, ("death", "sex"): 1, ("surgery", "y"): 1, ("surgery", "sex"): 3}
    errors = np.log(ratios.hazard_ratio / pd.Series(truth)) / np.log(ratios.upper / ratios.lower)
    assert (errors.abs() < 0.65).all()
    new, level = aged(1000, 1)
    new = new[(new.groupby("id").time.transform("min") < 69) & (new.end > 72)]
    found = competing[1].risk(new, 72, [76]).pivot(index="id", columns="event", values="risk")
    hazards = np.array([0.08 * np.exp(level[found.index]), 0.03 * 3.0 ** (found.index % 2)])
    true = (hazards / hazards.sum(0) * -np.expm1(-4 * hazards.sum(0))).T
    assert np.abs(found - true).mean().max() < 0.05


def test_a_synthetic_study_ends_as_the_real_one_does(competing):
    table, model = competing
    drawn, ages = model.sample(4000, follow_up=True, seed=0), np.array([68.0, 74, 80, 85])
    assert list(drawn) == ["id", "time", "y", "sex", "end", "event"]
    assert (drawn.time <= drawn.end).all()
    low, high = incidence_band(outcomes(table), 2, ages)
    found = incidence(outcomes(drawn), 2, ages)
    assert ((low < found) & (found < high)).all()
    real = table.groupby("id").size()
    assert len(drawn) / 4000 == pytest.approx(real.mean(), abs=2 * real.sem())
    late = [t.y[t.groupby("id").cumcount() > 3].mean() for t in (drawn, table)]
    assert late[0] == pytest.approx(late[1], abs=0.15)
    assert late[1] < -0.2


def test_log_bilirubin_has_the_published_association(cohorts):
    table = pd.read_csv(cohorts / "pbcseq.csv")
    table = table.assign(log_bili=np.log(table.bili), ended=table.status > 0)
    model = PanelFlow().fit(
        table, "subject", "day", ["log_bili"], event_time="futime", event="ended"
    )
    assert np.log(model.associations().hazard_ratio[0]) == pytest.approx(1.24, abs=0.15)
    assert set(model.sample(50, follow_up=True, seed=0).ended) == {True, False}


def test_commands_figures_and_the_report(competing, tmp_path, monkeypatch):
    (table, model), test, _ = competing, aged(300, 2)[0], monkeypatch.chdir(tmp_path)
    model.save("model")
    test[test.groupby("id").time.transform("min") < 70].to_csv("test.csv", index=False)
    expected = {
        "risk model test.csv --landmark 70 --horizons 72,75": model.risk("test.csv", 70, [72, 75]),
        "associations model": model.associations(),
        "sample model --subjects 9 --follow_up": model.sample(9, follow_up=True, seed=0).astype(
            {"event": str}
        ),
    }
    for command, frame in expected.items():
        assert main([*command.split(), "--out", "out.csv"]) == 0
        pd.testing.assert_frame_equal(pd.read_csv("out.csv"), frame, check_dtype=False)
    figures = model.evaluate(test, landmark=72, horizons=[77])
    death = figures["risk"][0]
    assert (death["event"], death["landmark"], death["horizon"]) == ("death", 72, 77)
    assert death["auc"] > 0.65
    assert death["calibration"][-1]["observed"] > death["calibration"][0]["observed"]
    assert (figures["bands"], figures["synthetic"]["flags"]) == ("calibrated", [])
    assert [axes.get_title() for axes in plots.survival(model, table).axes][1] == "Had event: death"
    assert len(plots.risk(model, test, test.id.mode()[0]).axes[1].lines) == 4
    plots.report(model, "report.html", training=table, test=test)
    page = (tmp_path / "report.html").read_text()
    assert all(title in page for title in ("Hazard ratios", "Brier score", "as its visits come in"))


def test_cross_validation_pools_the_risks_of_dated_visits_with_a_plan():
    table = draw_event_study(10_001, subjects=120).table.assign(dose=lambda t: t.id % 3 * t.time)
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.id, "D")
    dated = table.assign(
        **{k: start + pd.to_timedelta(table[k] * 100, "D") for k in ("time", "end")}
    )
    model = PanelFlow(data={"relative_time": True, "validation_fraction": 0})
    window = {"landmark": 200, "horizons": [500], "folds": 2}
    result = model.crossval(dated, varying_covariates=["dose"], **window, **ROLES)
    (found,), at_risk = result.metrics["risk"], table.groupby("id").end.first() > 2
    assert (result.predictions["risk:1:200:500"].notna() == at_risk).all()
    assert (found["at_risk"], found["auc"] > 0.65) == (at_risk.sum(), True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(end=t.end.mask(t.id == 3, -1)), "earlier than a visit of this subject"),
        (lambda t: t.assign(end=t.end + t.time), "differs from.*Follow-up ends once"),
        (
            lambda t: t.assign(end=t.end.mask(t.id == 3)),
            "without the time at which follow-up ended",
        ),
        (
            lambda t: t.assign(event=t.event.mask(t.id < 2, 2)),
            "'2' of 'event' happens to 2 subjects",
        ),
        (lambda t: t.assign(event=0), "0 kinds of event"),
        (lambda t: t.assign(end="2020-01-01"), "not on the clock of the visits"),
    ],
)
def test_a_faulty_table_is_refused(study, change, message):
    with pytest.raises(InputError, match=message):
        PanelFlow().fit(change(study[0].table), **ROLES)


def test_other_mistakes_are_named(study):
    table, model = study[0].table, study[1]
    for call, message in [
        (lambda: model.risk(table, 4, [2]), "not after the landmark 4.*not durations"),
        (lambda: model.risk(table, 4, [7]), "beyond all follow-up, which ended at 6"),
        (lambda: model.risk(table, -1, [2]), "No visit .* before the landmark"),
        (lambda: model.sample(5, [1], follow_up=True), "Leave out the times"),
        (lambda: PanelFlow().fit(table, "id", "time", event="event"), "both data.event_time and"),
        (lambda: PanelFlow("paper").fit(table, **ROLES), "Events need the default preset"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    with pytest.warns(PanelWarning, match="No risk for 1 subject first seen after the landmark"):
        model.risk(table.assign(time=table.time + 3 * (table.id == 0)), 2, [4])
    named = table.assign(event=table.event.map({0: "alive", 1: "dead"}))
    with pytest.raises(InputError, match="means censored"):
        PanelFlow().fit(named, **ROLES)


def test_a_risks_interval_holds_the_subjects_own_risk(competing):
    (_, model), (table, level) = competing, aged(1200, 1)
    alive = table[table.id.isin(table.id[table.time < 70]) & (table.end > 70)]
    found = model.risk(alive, 70, [74], level=0.9)
    assert found.iloc[:, :4].equals(model.risk(alive, 70, [74]))
    assert ((found.lower < found.risk) & (found.risk < found.upper)).all()
    hazards = np.where(
        found.event == "death", 0.08 * np.exp(level[found.id]), 0.03 * 3.0 ** (found.id % 2)
    )
    total = 0.08 * np.exp(level[found.id]) + 0.03 * 3.0 ** (found.id % 2)
    held = pd.Series(hazards / total * -np.expm1(-4 * total)).between(found.lower, found.upper)
    assert held[found.event == "death"].mean() == pytest.approx(0.92, abs=0.06)
    assert held.mean() > 0.8 and (found.upper - found.lower).mean() < 0.25


def test_a_landmark_cox_model_stands_beside_the_scores_of_risks(competing):
    (training, model), test = competing, aged(400, 2)[0]
    (entry, _) = model.evaluate(test, training=training, landmark=70, horizons=[76])["risk"]
    for found in entry, entry["plain"]:
        assert found["auc_interval"][0] < found["auc"] < found["auc_interval"][1]
    assert entry["plain"]["auc"] == pytest.approx(entry["auc"], abs=0.05)


def test_an_earlier_format_has_no_interval_for_a_risk(checkout):
    folder = checkout / "tests/model/formats/3-joint"
    model, table = PanelFlow.load(folder), pd.read_csv(folder / "visits.csv")
    times = sorted(table[model._fitted.schema.time].unique())
    with pytest.raises(InputError, match="Leave level out, or fit again"):
        model.risk(table, times[0], times[1:2], level=0.9)
