import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks import ablation, runner, simulation, speed, study
from benchmarks.__main__ import TABLES
from benchmarks.command import CHECKOUT, RESULTS, Request
from benchmarks.harness.markdown import View, write_block
from benchmarks.harness.sources import source_of
from benchmarks.harness.store import Cell, Store


@pytest.fixture
def computed(monkeypatch):
    """Replaces the simulation by one with set errors, and lists the cells it is asked for."""
    seen = []

    def run(cells, settings):
        seen.extend(cells)
        for cell in cells:
            error = {"floor": 1.0, "default": 2.0, "paper": 5.0}[cell.method]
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
    assert "ISE 0.40 ± 0.00; W₂ above its floor 0.25 ± 0.00" in page


def test_results_of_other_code_are_marked_until_computed_or_checked_again(
    computed, tmp_path, monkeypatch
):
    def is_marked(*arguments):
        computed.clear()
        simulate(tmp_path, *arguments)
        return "Stale" in (tmp_path / "benchmarks.md").read_text(encoding="utf-8")

    assert not is_marked()
    monkeypatch.setattr(runner, "source_of", lambda _, ours: "new" if ours else source_of(_, ours))
    assert is_marked("--render-only")
    assert is_marked("--methods", "paper")
    assert [cell.method for cell in computed] == ["paper"] * 21
    first = Cell("one-class", simulation.ROWS[0].name, "default", 0)
    stored = Store(tmp_path).read()[first]
    Store(tmp_path).add(first, stored | {"ise": 2.01})
    assert is_marked("--recheck")
    Store(tmp_path).add(first, stored)
    assert not is_marked("--recheck")
    assert computed == [first]


def test_a_source_changes_with_the_code_and_not_with_its_words(tmp_path):
    def digests(name, old, new):
        root = tmp_path / str(len(list(tmp_path.iterdir())))
        for folder in ("src", "benchmarks"):
            shutil.copytree(
                CHECKOUT / folder,
                root / folder,
                ignore=shutil.ignore_patterns("results", "__pycache__"),
            )
        text = (root / name).read_text(encoding="utf-8")
        assert old in text
        (root / name).write_text(text.replace(old, new), encoding="utf-8")
        file = "benchmarks/experiments/one_class.py"
        return [source_of(file, ours, root) != source_of(file, ours) for ours in (False, True)]

    kernel = "src/pfm_lightning/model/process/gaussian.py"
    assert digests(kernel, "time-varying", "changing") == [False, False]
    assert digests(kernel, "_CLOCK_STEPS = ", "_CLOCK_STEPS = 1 + ") == [False, True]
    assert digests("benchmarks/harness/measures.py", "0.05, 0.95", "0.1, 0.9") == [True, True]


def test_without_r_the_lme4_row_is_skipped_aloud(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert speed.TABLE.main(["--results", str(tmp_path), "--methods", "lme4"]) == 0
    assert "R with lme4 is not installed" in caplog.text
    assert not Store(tmp_path).read()


def test_a_failure_spares_the_other_cells_and_sets_the_exit_code(computed, tmp_path):
    arguments = ["--results", str(tmp_path), "--methods", "no-flow", "floor"]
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
    """After a change to the code: python -m benchmarks --render-only."""
    page = (CHECKOUT / "docs" / table.page).read_text(encoding="utf-8")
    blocks = table.blocks(Store(RESULTS).read(), Request(table.replications, False, tmp_path))
    for name, content in blocks.items():
        assert f"<!-- begin {name} -->\n\n{content}\n\n<!-- end {name} -->" in page


def test_a_source_is_the_same_in_every_python(tmp_path):
    """Versions differ in how they parse and print f-strings. The digest is Python 3.11's."""
    file = "src/pfm_lightning/simulation.py"
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("""text = f"{a['x']}: {b:.{a}}"\n""")
    assert source_of(file, False, tmp_path) == "94a528d61d"
