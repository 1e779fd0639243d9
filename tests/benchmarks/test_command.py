import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks import ablation, runner, sample, simulation, speed, study
from benchmarks.__main__ import TABLES
from benchmarks.command import PAGES, RESULTS, Request
from benchmarks.harness import stamp
from benchmarks.harness.markdown import View, write_block
from benchmarks.harness.store import Cell, Store


@pytest.fixture
def computed(monkeypatch):
    """Replaces the simulation by one with set errors, and lists the cells it is asked for."""
    seen = []

    def run(cells, settings):
        seen.extend(cells)
        for cell in cells:
            error = {"floor": 1.0, "default": 2.0, "no-flow": 5.0}[cell.method]
            yield {"ise": error, "w2": error}

    monkeypatch.setitem(runner.EXPERIMENTS, "one-class", run)
    return seen


def simulate(folder, *arguments):
    return simulation.TABLE.main(["--results", str(folder), *arguments])


def test_shards_cover_each_cell_once_and_a_second_run_only_renders(computed, tmp_path):
    for shard in range(3):
        simulate(tmp_path, "--shard", f"{shard}/3")
    wanted = set(simulation.cells(Request(3, False, tmp_path)))
    assert sorted(computed) == sorted(wanted)
    assert not (tmp_path / "benchmarks.md").exists()

    assert simulate(tmp_path) == 0
    assert len(computed) == len(wanted)
    page = (tmp_path / "benchmarks.md").read_text(encoding="utf-8")
    assert "| 2 | gamma | 2.00 ± 0.00 | 5.00 ± 0.00 |" in page


def test_a_table_shows_its_stamps_and_only_again_replaces_older_results(
    computed, tmp_path, monkeypatch
):
    def page(commit, *arguments):
        computed.clear()
        monkeypatch.setattr(runner, "stamp", lambda: {"commit": commit, "libraries": "torch 9"})
        simulate(tmp_path, *arguments)
        return (tmp_path / "benchmarks.md").read_text(encoding="utf-8")

    assert "<sub>From commit old.</sub>" in page("old")
    assert "commit new" not in page("new")
    assert not computed
    both = "From commit old; `default` from new."
    assert both in page("new", "--again", "--methods", "default")
    assert set(computed) == {
        c for c in simulation.cells(Request(3, False, tmp_path)) if c.method == "default"
    }
    assert both in page("new", "--again", "--methods", "default")
    assert not computed


def test_a_stamp_follows_the_code_and_not_the_results(tmp_path):
    def git(*arguments):
        command = ["git", "-c", "user.name=a", "-c", "user.email=a@example.org", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, text=True).strip()

    def change(name):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
        git("add", name)

    assert stamp.commit(tmp_path) == "unknown"
    git("init", "--quiet")
    change("src/fit.py")
    git("commit", "--message", "Code")
    first = git("rev-parse", "--short", "HEAD")
    change("benchmarks/results/fit.jsonl")
    git("commit", "--message", "Results")
    assert stamp.commit(tmp_path) == first
    change("benchmarks/protocol.py")
    assert stamp.commit(tmp_path) == f"{first}+"
    assert "torch 2." in stamp.stamp()["libraries"]


def test_the_sample_covers_every_experiment_and_fails_when_a_measure_gets_worse(
    tmp_path, monkeypatch, capsys
):
    def check(change, *arguments):
        def run(cells, settings):
            slacks = {name: slack for own in sample.SAMPLES for name, slack in own.slacks.items()}
            return [{name: 0.5 + change.get(name, 0) for name in slacks} for _ in cells]

        monkeypatch.setattr(runner, "EXPERIMENTS", dict.fromkeys(runner.EXPERIMENTS, run))
        code = sample.main(["--results", str(tmp_path), *arguments])
        return code, capsys.readouterr().out.count("worse")

    assert {own.experiment for own in (*sample.SAMPLES, *sample.TINY)} == set(runner.EXPERIMENTS)
    assert check({}, "--keep") == check({"stacked_auc": 0.1, "bias": -0.1}) == (0, 0)
    assert check({"stacked_auc": -0.1}) == (1, 1)
    assert check({"bias": 0.1}) == (1, 2)


def test_without_r_the_lme4_row_is_skipped_aloud(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert speed.TABLE.main(["--results", str(tmp_path), "--methods", "lme4"]) == 0
    assert "R with lme4 is not installed" in caplog.text
    assert not Store(tmp_path).read()


def test_a_failure_spares_the_other_cells_and_sets_the_exit_code(computed, tmp_path):
    arguments = ["--results", str(tmp_path), "--methods", "no-warp", "floor"]
    assert ablation.TABLE.main([*arguments, "--cohorts", str(tmp_path)]) == 1
    assert [cell.method for cell in Store(tmp_path).read()] == ["floor"] * 21


@pytest.mark.parametrize("mistake", ["--shard=3/3", "--replications=0", "--methods=kde"])
def test_bad_options_are_refused(mistake, tmp_path):
    with pytest.raises(SystemExit, match="2"):
        simulate(tmp_path, mistake)


def test_only_networks_of_one_shape_are_stacked(tmp_path):
    batches = runner.batches(set(study.cells(Request(5, False, tmp_path))))
    for batch in batches:
        assert len({(cell.experiment, cell.method, cell.data[:3]) for cell in batch}) == 1
        assert len(batch) == (10 if batch[0].method in ("paper", "vae") else 1)


def test_the_store_survives_a_cut_line_and_several_writers(tmp_path):
    cells = [Cell("trial", "data", "method", seed) for seed in range(20)]
    Store(tmp_path).add(cells[0], {"error": 0})
    with (tmp_path / "trial.jsonl").open("a") as file:
        file.write('{"data": "da')
    assert list(Store(tmp_path).read()) == cells[:1]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda cell: Store(tmp_path).add(cell, {"error": cell.seed}), cells[1:]))
    assert Store(tmp_path).read() == {cell: {"error": cell.seed} for cell in cells}


def test_an_estimate_needs_every_seed():
    results = {Cell("trial", "data", "method", seed): {"error": 2.0 * seed} for seed in range(2)}
    found = [View(results, "trial", range(n)).estimate("data", "method", "error") for n in (2, 3)]
    assert [estimate.text(1) for estimate in found] == ["1.0 ± 1.0", "–"]


def test_a_block_is_replaced_in_place(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- begin a -->old<!-- end a -->\nafter\n")
    write_block(page, "a", r"\1")
    assert page.read_text() == "before\n<!-- begin a -->\n\n\\1\n\n<!-- end a -->\nafter\n"


@pytest.mark.parametrize("table", TABLES, ids=lambda table: table.description[:25])
def test_the_docs_show_the_stored_results(table, tmp_path):
    """After a change to a table or its results: python -m benchmarks --render-only."""
    page = (PAGES / table.page).read_text(encoding="utf-8")
    blocks = table.blocks(Store(RESULTS).read(), Request(table.replications, False, tmp_path))
    for name, content in blocks.items():
        assert f"<!-- begin {name} -->\n\n{content}\n\n<!-- end {name} -->" in page
