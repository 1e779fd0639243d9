import base64
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from pfm_lightning import PanelFlow, PanelWarning, plots
from pfm_lightning.checks.results import Checks
from pfm_lightning.cli.main import main
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.report.answers import answers
from pfm_lightning.runs import run_report
from pfm_lightning.simulation import Simulation
from tests.report.tiny import MARKUP, cohort, fit, words

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def page(run):
    return run / "report.html"


@pytest.fixture
def written(monkeypatch):
    """What reports would be written from, without the seconds that drawing takes."""
    calls = []
    monkeypatch.setattr(run_report, "write_report", lambda _, checks: calls.append(checks))
    return calls


def answered(model, training, test):
    fitted = model._fitted
    panels = (None if t is None else read_visits(t, fitted.schema) for t in (training, test))
    checks = Checks.of_tables(fitted, *panels, 0)
    return answers(checks), checks.notes


def test_the_page_agrees_with_the_runs_metrics_and_says_what_it_shows(run, page):
    figures, text = json.loads((run / "metrics.json").read_text())["validation"], words(page)
    assert f"90% bands held {figures['coverage']['90']:.0%}" in text
    assert f"{figures['accuracy']:.0%} were classified correctly" in text
    assert "20 validation subjects and a second" in text
    assert "shows individual subjects' ids and measurements" in text
    assert "no privacy guarantee" in text
    assert text.index("Are the bands calibrated?") < text.index("Observed trajectories")


def test_a_fit_makes_each_check_once_for_its_metrics_and_its_page(run, page, calls):
    assert calls == {"bands": 1, "synthetic": 1}
    found = json.loads((run / "metrics.json").read_text())["fit"]["synthetic"]
    assert f"Real against synthetic, the AUC is {found['auc']:.2f}" in words(page)
    assert "training subjects from held-out ones with an AUC" in words(page)


def test_the_command_writes_the_same_page_again(run, page, tmp_path):
    assert main(["report", str(run), "--out", str(tmp_path / "again.html")]) == 0
    assert words(tmp_path / "again.html") == words(page)


class Elements(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


def test_a_browser_without_a_network_shows_names_as_text(page, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        (pytest.fail if os.environ.get("PFM_REQUIRE_BROWSER") else pytest.skip)("no chromium")
    # The page forbids scripts, so a page around it asks the browser what it made of it.
    probe = tmp_path / "probe.html"
    probe.write_text(
        f'<iframe src="{page.as_uri()}" width="1100" onload="const page = this.contentDocument;'
        "this.dataset.widths = [...page.images].map(image => image.naturalWidth);"
        "this.dataset.overflow = page.documentElement.scrollWidth > 1100;"
        'this.after(page.body)"></iframe>'
    )
    quiet = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    )
    flags = [
        *quiet.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags, probe.as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    widths = re.search(r'data-widths="([\d,]+)"', dom)[1].split(",")
    assert len(widths) == 14 and min(map(int, widths)) > 300
    assert 'data-overflow="false"' in dom
    shown = Elements(dom.split("</iframe>")[1])
    assert MARKUP in shown.texts
    assert not shown.tags & {"b", "script", "link"}
    assert all(link.startswith(("data:", "#")) for link in shown.links)
    images = [base64.b64decode(link.split(",")[1]) for link in shown.links if link[0] != "#"]
    named = [MARKUP in "".join(ElementTree.fromstring(svg).itertext()) for svg in images]
    # All but the visit design and the calibration, which name neither features nor classes.
    assert sum(named) == 12


def test_answers_point_at_a_wrong_value_and_at_bands_that_fail(model, visits, new_visits):
    fine, _ = answered(model, visits, new_visits)
    assert fine["Are the bands calibrated?"].short == "Yes"
    assert not any("ties" in reason for reason in fine["Are the bands calibrated?"].reasons)
    # The screen allows itself a false alarm in one cohort of twenty.
    assert re.fullmatch(r"None|id (?!17$)\d+", fine["Which subjects are unusual as a whole?"].short)
    assert fine["Which times are poorly supported?"].short == "None"
    mistyped = new_visits.copy()
    mistyped.loc[mistyped.index[mistyped["id"] == 17][2], "weight"] += 15
    assert answered(model, visits, mistyped)[0][
        "Which subjects are unusual as a whole?"
    ].short.startswith("id 17")
    swings = (
        new_visits["weight"] + 5 * (new_visits["id"] == 17) * (-1) ** new_visits.index.to_numpy()
    )
    found = answered(model, visits, new_visits.assign(weight=swings))[0]
    assert found["Which subjects are unusual as a whole?"].short.startswith("id 17")
    noise = np.random.default_rng(0).normal(0, 5, len(new_visits))
    noisy, _ = answered(model, None, new_visits.assign(weight=new_visits["weight"] + noise))
    assert "too narrow for 'weight'" in noisy["Are the bands calibrated?"].reasons[-1]


def test_a_stretch_with_few_subjects_is_named(model, visits):
    found, _ = answered(model, visits[~visits["day"].between(180, 220)], None)
    start, stop = re.findall(r"[\d.]+", found["Which times are poorly supported?"].short)
    assert (float(start), float(stop)) == pytest.approx((180, 220), abs=1)


def test_training_subjects_are_never_passed_off_as_held_out(model, visits, new_visits):
    found, notes = answered(model, visits, visits)
    assert found["Are the bands calibrated?"].short == "Not checked"
    assert "100 subjects that the training table also holds" in notes[0]
    # These share their ids with training subjects, and nothing else.
    assert answered(model, visits, new_visits)[1] == []


def test_large_tables_are_subsampled_and_the_page_says_so(model, visits):
    _, notes = answered(model, visits, cohort(50, seed=2, visits=200))
    assert "the check of the bands uses 40 of 50 subjects and 1,600 of 10,000 visits" in notes[0]


def test_five_subjects_with_dates_gaps_whole_numbers_and_a_covariate(tmp_path):
    table = (
        cohort(5, seed=0).drop(index=[1, 2, 3, 4], columns="arm").rename(columns={MARKUP: "体重"})
    )
    table["day"] = pd.Timestamp("2024-01-01", tz="Europe/Oslo") + pd.to_timedelta(table["day"], "D")
    table["weight"] = table["weight"].round().mask(table.index % 4 == 1)
    table["age"] = 30 + table["id"]
    model = fit(table, {"validation_fraction": 0}, covariates=["age"])
    plots.report(model, tmp_path / "report.html", table)
    text = words(tmp_path / "report.html")
    assert "No figure on this page comes from held-out subjects" in text
    assert re.search(r"poorly supported\? day 2024-\d\d-\d\d to 2024-", text)
    assert "1 subject had one visit" in text


def test_a_model_alone_shows_no_subjects(model, tmp_path):
    plots.report(model, tmp_path / "report.html")
    text = words(tmp_path / "report.html")
    assert "Panel densities" in text
    assert "individual subjects" not in text


@pytest.fixture
def moved(run, tmp_path):
    """A copy of the run whose table is not where its config says."""
    copy = shutil.copytree(run, tmp_path / "run")
    config = copy / "config.yaml"
    config.write_text(config.read_text("utf-8").replace("visits.csv", "gone.csv"), "utf-8")
    return copy


def test_a_moved_table_is_asked_for_and_gives_the_same_split(run, moved, written, capsys):
    assert main(["report", str(moved)]) == 2
    assert "--training" in capsys.readouterr().err
    assert main(["report", str(moved), "--training", str(run.parent / "visits.csv")]) == 0
    assert main(["report", str(run)]) == 0
    np.testing.assert_array_equal(written[0].held_out.ids, written[1].held_out.ids)
    assert written[0].judged.record["subjects"] == 80


def test_a_changed_table_is_refused(run, visits, tmp_path, capsys):
    visits[1:].to_csv(tmp_path / "changed.csv", index=False)
    assert main(["report", str(run), "--training", str(tmp_path / "changed.csv")]) == 2
    assert "not the one that the model was fitted on" in capsys.readouterr().err


def test_a_test_table_is_judged_by_the_final_model(run, moved, new_visits, written):
    plots.report(run, "unused.html", test=new_visits)
    with pytest.warns(PanelWarning, match="goes without it"):
        plots.report(moved, "unused.html", test=new_visits)
    assert [len(e.held_out) for e in written] == [40, 40]
    assert [e.judged.record["subjects"] for e in written] == [100, 100]
    assert len(written[0].training) == 100 and written[1].training is None


def test_the_command_replaces_only_html_files(run, capsys):
    assert main(["report", str(run), "--out", str(run.parent / "visits.csv")]) == 2
    assert "must end in .html" in capsys.readouterr().err


def test_the_main_plots_reach_tensorboard(run):
    events = EventAccumulator(str(run / "tensorboard")).Reload()
    assert {"figures/synthetic", "figures/correlation"} < set(events.Tags()["images"])
    assert {image.step for image in events.Images("figures/fans")} == {25, 50}


def test_bands_of_grades_are_explained():
    table = Simulation(1).table(60, 0)
    table["x1"] = table["x1"].round().clip(-1, 1)
    training, test = table[table["id"] < 40], table[table["id"] >= 40]
    model = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": 0})
    found = answered(model.fit(training, "id", "time"), training, test)[0]
    assert "ties broken at random" in found["Are the bands calibrated?"].reasons[1]


def test_a_trials_report_compares_drug_with_placebo_at_its_planned_visits(cohorts, tmp_path):
    covariates = ["THERAPY", "BASVAL", "GENDER"]
    model = PanelFlow().fit(
        cohorts / "antidepressant.csv",
        "subject",
        "week",
        ["CHANGE"],
        None,
        covariates,
        out=tmp_path,
    )
    text = re.sub(r"<[^>]+>", " ", (tmp_path / "report.html").read_text())
    found = model.contrast("THERAPY", "DRUG", "PLACEBO", [1, 2, 4, 6])
    cells = (
        "{:z.3g} ({:z.3g} to {:z.3g})".format(*row)
        for row in found[["estimate", "lower", "upper"]].to_numpy()
    )
    rows = (
        f"THERAPY: DRUG − PLACEBO {week} {cell}" for week, cell in zip("1246", cells, strict=True)
    )
    assert " ".join(rows) in " ".join(text.split())
    assert "None of the planned visits" in text and "perhaps" not in text.lower()


def test_a_small_yes_no_study_gets_no_centiles_and_no_claim_of_calibration(tmp_path, capsys):
    rng, ids = np.random.default_rng(0), np.arange(60).repeat(4)
    table = pd.DataFrame({"id": ids, "week": np.tile([0, 4, 8, 12], 60)})
    table["arm"] = np.where(ids < 35, "usual", "new")
    table["well"] = 1 * (rng.normal(size=60)[ids] + rng.normal(size=240) > 0)
    PanelFlow().fit(table, "id", "week", ["well"], covariates=["arm"], out=tmp_path, verbose=True)
    text = words(tmp_path / "report.html")
    assert "Reference chart" not in text and "Quantiles over time" not in text
    assert "no fault found, but few subjects" in text and "as in a probit model" in text
    assert text.count("arm: new − usual") == 4
    assert "arm new usual" in "".join(capsys.readouterr())
