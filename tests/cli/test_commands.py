import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.optimize import linear_sum_assignment
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from pfm_lightning import PanelFlow
from pfm_lightning.cli.main import COMMANDS, main
from pfm_lightning.simulation import Simulation

pytestmark = pytest.mark.slow

CONFIGS = Path(__file__).parents[2] / "configs"
BRIEF = [
    "--gaussian.max_steps",
    "16",
    "--flow.max_steps",
    "40",
    "--flow.check_every",
    "20",
    "--kernel.max_steps",
    "4",
    "--trainer.log_every_n_steps",
    "20",
]


def scalars(run):
    events = EventAccumulator(str(run / "tensorboard"))
    events.Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quickstart")
    assert (
        main(
            [
                "fit",
                "--config",
                str(CONFIGS / "quickstart.yaml"),
                *BRIEF,
                "--out",
                str(folder / "run"),
            ]
        )
        == 0
    )
    simulate = [
        "simulate",
        "--subjects",
        "6",
        "--features",
        "4",
        "--classes",
        "2",
        "--seed",
        "1",
        "--out",
    ]
    assert main([*simulate, str(folder / "new.csv")]) == 0
    return folder / "run"


@pytest.fixture
def pfm(run, capsys, monkeypatch):
    monkeypatch.chdir(run.parent)

    def call(line):
        assert main(line.split()) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    return call


def between_true_samples():
    """The Wasserstein distance that a perfect model of the quickstart's curves would have."""
    truth, grid = Simulation(4, "gamma", 2), np.linspace(0, 1, 8)
    first, second = (
        np.concatenate([truth.curves(60, grid, seed + label, label) for label in (0, 1)])
        for seed in (0, 10)
    )
    cost = np.square(first[:, None] - second).sum(-1).mean(-1)
    return np.sqrt(cost[linear_sum_assignment(cost)].mean())


def test_the_quickstart_logs_its_three_metrics_over_training(run):
    curves = scalars(run)
    for tag in ("val/ise", "val/wasserstein", "val/accuracy", "val/log_likelihood"):
        assert {0, 20, 40} <= set(curves[tag])
    assert set(curves["train/flow_loss"]) == {20, 40}
    assert curves["val/ise"][40] < curves["val/ise"][0] < 1.2
    assert curves["val/wasserstein"][40] == pytest.approx(between_true_samples(), rel=0.15)
    assert curves["val/accuracy"][40] > 0.55
    assert yaml.safe_load((run / "config.yaml").read_text())["flow"]["path"] == "spherical"
    assert (run / "report.html").stat().st_size > 10_000


@pytest.mark.parametrize(
    "name", sorted({path.stem for path in CONFIGS.glob("*.yaml")} - {"quickstart"})
)
def test_every_other_config_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The quickstart's run has those.
    monkeypatch.setattr("pfm_lightning.runs.runner._write_report", lambda *_: None)
    monkeypatch.setattr("pfm_lightning.runs.board.Board.draw", lambda *_: None)
    config = yaml.safe_load((CONFIGS / f"{name}.yaml").read_text())
    extra = [] if "data" in config else ["--data.simulate", "{subjects: 20, features: 1}"]
    if "devices" in config.get("trainer", {}):
        extra += [
            "--trainer.accelerator",
            "cpu",
            "--trainer.devices",
            "1",
            "--trainer.strategy",
            "auto",
        ]
    assert main(["fit", "--config", str(CONFIGS / f"{name}.yaml"), *BRIEF, *extra]) == 0
    run = tmp_path / "logs" / name
    metrics, curves = json.loads((run / "metrics.json").read_text()), scalars(run)
    assert metrics["fit"]["subjects"] == {"pbc": 312, "pbc_paper": 312, "paper": 200}.get(name, 20)
    assert metrics["validation"]["coverage"]["95"] > 0.7
    assert ("val/log_density" if "pbc" in name else "val/ise") in curves
    assert np.isfinite(list(curves["val/wasserstein"].values())).all()


def test_commands_give_what_python_gives(pfm, run):
    model, table = PanelFlow.load(run), run.parent / "new.csv"
    same = pd.testing.assert_frame_equal
    same(
        pfm("sample run --subjects 3 --times -0.25:0.5:4 --label 1"),
        model.sample(3, [-0.25, 0, 0.25, 0.5], 1, seed=0),
    )
    same(
        pfm("sample run --at new.csv --noise false"), model.sample(times=table, noise=False, seed=0)
    )
    same(
        pfm("complete run new.csv --times 0.2,0.4 --level 0.5"),
        model.bands(table, [0.2, 0.4], 0.5, 0),
    )
    same(
        pfm("complete run new.csv --at new.csv --draws 2 --seed 3"),
        model.complete(table, table, 2, 3),
    )
    assert np.allclose(pfm("density run new.csv").log_density, model.log_density(table))
    assert list(pfm("density run new.csv --probes 4"))[-1] == "standard_error"
    assert np.allclose(
        pfm("density run new.csv --joint").log_likelihood, model.log_likelihood(table)
    )
    classes = pfm("classify run new.csv --priors uniform")
    assert np.allclose(classes[["p_0", "p_1"]], model.predict_proba(table, priors="uniform"))
    assert list(classes.predicted) == list(classes.p_1 > 0.5)
    assert main(["evaluate", "run", "new.csv", "--out", "scores.json"]) == 0
    assert json.loads(Path("scores.json").read_text()) == model.evaluate(table)


def test_configs_are_layered_and_trainer_objects_are_built(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("pfm_lightning.runs.runner._write_report", lambda *_: None)
    first, second = tmp_path / "first.yaml", tmp_path / "second.yaml"
    first.write_text("flow: {width: 5, depth: 1}\ndata: {simulate: {subjects: 10, features: 1}}")
    logger = {
        "class_path": "lightning.pytorch.loggers.CSVLogger",
        "init_args": {"save_dir": str(tmp_path)},
    }
    second.write_text(yaml.safe_dump({"flow": {"width": 6}, "trainer": {"logger": logger}}))
    command = ["fit", "--config", str(first), "--config", str(second), *BRIEF]
    with pytest.raises(SystemExit):
        main([*command, "--print_config"])
    (tmp_path / "printed.yaml").write_text(capsys.readouterr().out)
    assert (
        main(["fit", "--config", str(tmp_path / "printed.yaml"), "--out", str(tmp_path / "run")])
        == 0
    )
    flow = yaml.safe_load((tmp_path / "run/config.yaml").read_text())["flow"]
    assert (flow["width"], flow["depth"], flow["max_steps"]) == (6, 1, 40)
    assert (
        pd.read_csv(tmp_path / "lightning_logs/version_0/metrics.csv")["train/flow_loss"].count()
        == 2
    )


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("fit --data.path absent.csv --data.subject id --data.time time", "absent.csv"),
        ("fit --data.path new.csv --data.subject patient --data.time time", "patient"),
        (
            "fit --data.path text.csv --data.subject id --data.time time --data.features [x1]",
            "high",
        ),
        ("fit --data.simulate.subjects 3", "Too few subjects"),
        ("fit --flow.max_step 3", "Did you mean '--flow.max_steps'"),
        ("fit --trainer.devcies 2", "Did you mean '--trainer.devices'"),
        ("fit --config typo.yaml", "widht"),
        ("fit --config absent.yaml", "absent.yaml"),
        ("fit --flow.max_steps many", "flow.max_steps takes a whole number, not many."),
        ("fit --data.features a,b", "data.features takes a list in brackets"),
        ("fit --preset best", "preset takes one of 'default', 'paper', 'forecast', not best."),
        ("fit", "data.path"),
        ("fit --data.simulate.subjects 9 --out run", "finished run"),
        ("sample nowhere --subjects 1 --times 0", "nowhere"),
        ("sample run --subjects 1", "--times"),
        ("sample run --subjects 1 --times 0.5 --label 7", "'7' is not a class"),
        ("complete run new.csv --times 0.5 --out new.csv", "also an input"),
        ("classify run new.csv --method forest", "method"),
        ("train", "not a command"),
    ],
)
def test_a_mistake_is_one_message_and_exit_code_two(pfm, capsys, line, named):
    Path("typo.yaml").write_text("flow: {widht: 3}")
    pd.read_csv("new.csv").assign(
        x1=lambda t: t.x1.astype(object).where(t.index != 2, "high")
    ).to_csv("text.csv", index=False)
    assert main(line.split()) == 2
    printed = capsys.readouterr()
    assert not printed.out
    assert printed.err.startswith("Error: ")
    assert printed.err.count("\n") == 1
    assert named in printed.err


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"usage: pfm {command}" in capsys.readouterr().out


def test_help_imports_no_torch_and_the_tasks_no_lightning(run):
    script = """
import sys
from pfm_lightning.cli.main import main, parse
main(["--help"])
parse("microbiome", [])
assert not {"torch", "pandas", "scipy", "matplotlib"} & set(sys.modules)
for line in ["sample run --at new.csv", "complete run new.csv --times 0.5", "density run new.csv",
             "classify run new.csv", "evaluate run new.csv"]:
    assert main(line.split()) == 0
assert "lightning" not in sys.modules
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=run.parent, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
