from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks import (
    ablation,
    classification,
    completion,
    contrasts,
    discard,
    dropout,
    events,
    kinds,
    leave_one_out,
    random_cohorts,
    runner,
    simulation,
    speed,
    study,
    tables,
)
from benchmarks.command import CHECKOUT, RESULTS, Request
from benchmarks.harness.markdown import View, write_block
from benchmarks.harness.store import Cell, Store

TABLES = (simulation, completion, ablation, classification, tables, study, leave_one_out, speed)
TABLES += (random_cohorts, dropout, kinds, contrasts, events)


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


def test_only_a_discarded_method_is_computed_again(computed, tmp_path):
    simulate(tmp_path)
    computed.clear()
    discard.main(["paper", "--results", str(tmp_path)])
    simulate(tmp_path)
    assert [cell.method for cell in computed] == ["paper"] * 21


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


@pytest.mark.parametrize("module", TABLES)
def test_the_docs_show_the_stored_results(module, tmp_path):
    table = module.TABLE
    page = (CHECKOUT / "docs" / table.page).read_text(encoding="utf-8")
    blocks = table.render(Store(RESULTS).read(), Request(table.replications, False, tmp_path))
    for name, content in blocks.items():
        assert f"<!-- begin {name} -->\n\n{content}\n\n<!-- end {name} -->" in page
