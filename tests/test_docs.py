import os
import re
import runpy
import shlex
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
import yaml

from pfm_lightning.cli.main import main, parse
from pfm_lightning.config.settings import resolve
from pfm_lightning.config.stages import STAGE_OPTIONS

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}


def blocks(page, language):
    found = re.findall(r"^```(\w*)\n(.*?)^```", PAGES[page].read_text(), re.MULTILINE | re.DOTALL)
    return [code for kind, code in found if kind in language]


def lines_of(page):
    lines = "".join(blocks(page, ("", "bash"))).replace("\\\n", " ").splitlines()
    return [line.split("  #")[0] for line in lines if line.startswith("pfm ")]


def commands(page):
    return [shlex.split(line)[1:] for line in lines_of(page)]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "--subjects", "60", "--classes", "2", "--out", "visits.csv"]) == 0
    return tmp_path


def as_in_the_readme():
    visits = pd.read_csv("visits.csv").rename(columns={"x1": "bili", "x2": "albumin"})
    visits.assign(day=730 * visits.time).to_csv("visits.csv", index=False)


def are_bands(bands, rows):
    return len(bands.query("lower < median < upper")) == rows


def finds_the_trials_truth(page):
    effect, ratio = page.effect.iloc[0], page.ratios.set_index("term").loc["SYSBP"]
    return effect.lower < -8 < effect.upper < -5 and 1 < ratio.lower < 1.05 < ratio.upper


# What each page's code must have made, from its variables.
RESULTS = {
    "README.md": lambda p: (
        are_bands(p.bands, 60 * 3 * 2)
        and len(p.cohort) == 100 * 3
        and p.kernel.model.covariance(100.0 * torch.ones(1), 100.0).shape == (1, 2, 2)
    ),
    "charts.md": lambda p: (
        len(p.chart) == 2 * 17 * 7 and p.scores.z.max() < 0.2 < p.scores.surprise.max()
    ),
    "checking.md": lambda p: len(p.result.predictions) == 89 and p.figures["subjects"] == 62,
    "clinical-tables.md": finds_the_trials_truth,
    "events.md": lambda p: (
        p.model.associations().set_index(["event", "term"]).lower["death", "bili"] > 1
    ),
    "extending.md": lambda p: len(p.cohort) == 10 * 2 and p.again.allclose(p.x, atol=0.01),
    "known-truth.md": lambda p: p.medians.shape == (len(p.cohort.judged_times), 3),
    "microbiome.md": lambda p: p.panel[["pc1", "pc2", "pc3"]].dropna().std().min() > 0,
    "predicting.md": lambda p: (
        are_bands(p.bands, p.early.id.nunique() * 2 * 2) and len(p.scores.dropna()) == 12
    ),
    "report.md": lambda _: all(
        Path(name).stat().st_size > 5000 for name in ("fans.png", "densities.pdf", "report.html")
    ),
    "synthetic.md": lambda p: (
        p.cohort.dropna().id.nunique() == 100 and not p.found.disclosure["flags"]
    ),
    "trial.md": lambda p: p.tested.p_value.iloc[-1] < 0.05 and p.pooled < -2 * p.error,
}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, ["python"])])
@pytest.mark.slow
def test_python_blocks_run(page, folder, request):
    if page == "microbiome.md":
        for file in (request.getfixturevalue("cohorts") / "ecam").iterdir():
            (folder / file.name).symlink_to(file)
    if name := {"trial.md": "antidepressant.csv", "charts.md": "berkeley.csv"}.get(page):
        (folder / name).symlink_to(request.getfixturevalue("cohorts") / name)
    if page == "clinical-tables.md":
        runpy.run_path(str(ROOT / "docs/examples/adam.py"), run_name="__main__")
    if page == "README.md":
        as_in_the_readme()
    names = {}
    for code in blocks(page, ["python"]):
        exec(compile(code, page, "exec"), names)
    assert RESULTS[page](SimpleNamespace(**names))


@pytest.mark.slow
def test_the_readmes_commands_lead_to_a_report_and_bands(folder):
    as_in_the_readme()
    assert [main(command) for command in commands("README.md")] == [0, 0]
    assert (folder / "logs/mine/report.html").exists()
    assert len(pd.read_csv("bands.csv").query("lower < upper")) == 60 * 5 * 2


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_commands_are_spelt_as_the_program_takes_them(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    for name, *arguments in commands(page):
        assert parse(name, arguments)[1]
        assert not any(line.count("'") for line in lines_of(page)), "cmd.exe keeps single quotes"


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", PAGES[page].read_text()):
        path = Path(os.path.normpath(PAGES[page].parent / (target or page)))
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


@pytest.mark.parametrize(("column", "preset"), [(1, "default"), (2, "paper")])
def test_the_reference_has_the_presets_values(column, preset):
    rows = re.findall(
        r"^\| `(\w+\.\w+)` \| (\S+) \| (\S+) \|", PAGES["reference.md"].read_text(), re.M
    )
    documented = {row[0]: yaml.safe_load(row[column]) for row in rows}
    settings = asdict(resolve(preset, 0, {}))
    stages = {f"{s}.{k}": v for s in STAGE_OPTIONS for k, v in settings[s].items()}
    assert documented == stages | {
        f"data.{k}": settings["data"][k] for k in ("detect_domains", "detect_errors", "denoise")
    }
    assert all(f"`data.{key}`" in PAGES["data.md"].read_text() for key in settings["data"])


def test_the_architecture_page_has_every_folder_and_no_other():
    package, text = ROOT / "src/pfm_lightning", PAGES["architecture.md"].read_text()
    listed = set(re.findall(r"`([\w/]+)/`", text.split("## What is public")[0]))
    folders = {f.parent.relative_to(package).as_posix() for f in package.rglob("__init__.py")}
    assert listed - {"benchmarks", "tests", "src"} == folders - {"."}
    assert all(
        (package / name).exists()
        for name in re.findall(r"`([\w/]+\.py)`", text)
        if not name.startswith("tests")
    )


def test_the_manual_stays_short():
    words = {name: len(path.read_text().split()) for name, path in PAGES.items()}
    evidence = sum(words[path.name] for path in ROOT.glob("docs/evidence/*.md"))
    assert evidence <= 15_000
    assert sum(words.values()) - evidence - words["architecture.md"] <= 11_000
