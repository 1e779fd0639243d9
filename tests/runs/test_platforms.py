"""Run folders, SLURM, Windows and Apple silicon. The last three are imitated."""

import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import lightning
import pytest
import torch
import yaml

from pfm_lightning import FlowMatchingModule, InputError, PanelDataModule, PanelFlow, console
from pfm_lightning.cli.main import main, parse
from pfm_lightning.runs import run_report, runner
from pfm_lightning.runs.trainers import make_trainer

BRIEF = "--gaussian.max_steps 1 --flow.max_steps 0 --trainer.logger false"
BRIEF += " --data.subject id --data.time time"
SCRIPT = {
    "JOB_NAME": "pfm",
    "JOB_ID": "7",
    "PROCID": "0",
    "LOCALID": "0",
    "NODEID": "0",
    "NNODES": "1",
}


@pytest.fixture
def pfm(tmp_path, monkeypatch, simulate):
    monkeypatch.setattr(runner, "_write_report", lambda *_: None)
    (tmp_path / "study").mkdir()
    monkeypatch.chdir(tmp_path / "study")
    simulate(10, 1).to_csv("visits.csv", index=False)
    return lambda line: main(f"{line} {BRIEF}".split())


@pytest.mark.parametrize("command", ["fit", "crossval --folds 2"])
def test_overwrite_replaces_a_run_and_nothing_else(pfm, command):
    line = f"{command} --data.path visits.csv --out run"
    assert pfm(line) == 0
    Path("run/notes.txt").write_text("mine")
    first = Path("run/metrics.json").read_text()
    assert pfm(f"{line} --seed_everything 1") == 2
    assert pfm(f"{line} --overwrite --data.features [absent]") == 2
    assert Path("run/metrics.json").read_text() == first
    assert pfm(f"{line} --seed_everything 1 --overwrite") == 0
    assert Path("run/metrics.json").read_text() != first
    assert Path("run/notes.txt").read_text() == "mine"
    Path("own").mkdir()
    Path("own/metrics.json").write_text("mine")
    assert pfm(f"{command} --data.path visits.csv --out own --overwrite") == 2
    assert Path("own/metrics.json").read_text() == "mine"


def test_a_runs_config_finds_its_tables_from_anywhere(pfm, tmp_path, monkeypatch):
    Path("subjects.csv").write_text("id,age\n" + "".join(f"{i},{40 + i}\n" for i in range(10)))
    tables = "--data.path visits.csv --data.subject_table subjects.csv --data.covariates [age]"
    assert pfm(f"fit {tables} --out run") == 0
    assert main(shlex.split("scores run visits.csv --subject_table subjects.csv")) == 0
    monkeypatch.chdir(tmp_path)
    assert pfm("fit --config study/run/config.yaml --out again") == 0
    assert Path("again/metrics.json").read_text() == Path("study/run/metrics.json").read_text()
    Path("study").rename("moved")
    monkeypatch.setattr(run_report, "write_report", lambda *_: None)
    assert main(["report", "moved/run"]) == 0
    tables = "--training moved/visits.csv --subject_table moved/subjects.csv"
    assert main(["report", "moved/run/model", *tables.split()]) == 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_config_is_not_read_in_the_locales_encoding(tmp_path, encoding):
    (tmp_path / "study.yaml").write_text("data: {features: [Größe]}", encoding=encoding)
    code = "from pfm_lightning.cli.main import parse\n"
    code += "print(ascii(parse('fit', ['--config', 'study.yaml'])[1].data.features))"
    legacy = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=legacy, capture_output=True, text=True
    )
    assert done.stdout.strip() == ascii(["Größe"]), done.stderr


def test_printed_arguments_suit_both_shells(monkeypatch):
    mapping = {"Week 4": 4, "no": None}
    assert yaml.safe_load(*shlex.split(console.as_argument(mapping))) == mapping
    assert shlex.split(console.as_argument("a $HOME `b`")) == ["a $HOME `b`"]
    assert console.as_argument("my runs/a") == '"my runs/a"'
    monkeypatch.setattr(console, "os", SimpleNamespace(name="nt"))
    assert [console.as_argument(path) for path in (r"logs\a", r"C:\my runs")] == [
        r"logs\a",
        r'"C:\my runs"',
    ]


def test_mistakes_are_reported_before_lightning_is_imported(pfm):
    assert pfm("fit --data.path visits.csv --out run") == 0
    table = "--data.path visits.csv --data.subject id --data.time time"
    mistakes = ["--flow.max_step 3", "--flow.width 0", "--data.features [absent]", "--out run"]
    code = f"""
import sys
from pfm_lightning.cli.main import main
for command in ("fit", "crossval"):
    for mistake in {mistakes}:
        assert main(f"{{command}} {table} {{mistake}}".split()) == 2, mistake
        assert "lightning" not in sys.modules, mistake
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_trainer_options_are_layered_over_configs_and_flags(tmp_path):
    (tmp_path / "first.yaml").write_text("trainer: {precision: bf16-mixed, devices: 4}")
    (tmp_path / "second.yaml").write_text("trainer: {devices: [0, 1]}")
    configs = [f"--config={tmp_path}/first.yaml", "--config", f"{tmp_path}/second.yaml"]
    found = parse("fit", configs)[1].trainer
    assert (found.precision, found.devices) == ("bf16-mixed", [0, 1])
    flags = ["--trainer.callbacks+=LearningRateMonitor", "--trainer.max_time", "00:12:00:00"]
    found = parse("fit", flags)[1].trainer
    assert (found.devices, found.max_time, len(found.callbacks)) == (1, "00:12:00:00", 1)


@pytest.mark.parametrize(
    ("job", "devices", "launcher"),
    [
        ({"NTASKS": "4"}, 1, "Lightning"),
        ({"NTASKS": "4", "STEP_NUM_TASKS": "4"}, 1, "Lightning"),
        ({"NTASKS": "1"}, 2, "Lightning"),
        ({"NTASKS": "1", "STEP_NUM_TASKS": "1"}, 2, "Lightning"),
        ({"NTASKS": "2", "NTASKS_PER_NODE": "2"}, 2, "Lightning"),
        ({"NTASKS": "2", "STEP_NUM_TASKS": "2"}, 2, "SLURM"),
        ({"NTASKS": "2", "STEP_NUM_TASKS": "2", "JOB_NAME": "interactive"}, 2, "SLURM"),
        ({"NTASKS": "2", "JOB_NAME": "interactive"}, 2, "Lightning"),
        ({"NTASKS": "4", "STEP_NUM_TASKS": "4"}, 2, None),
    ],
)
def test_slurm_launches_only_if_srun_started_one_task_a_device(monkeypatch, job, devices, launcher):
    monkeypatch.setattr(os, "environ", os.environ | {"ENVIRONMENT": "BATCH"})
    for name, value in (SCRIPT | job).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    if launcher is None:
        with pytest.raises(InputError, match="takes 2 processes, and SLURM has started 4"):
            make_trainer({"devices": devices}, None, [])
        return
    trainer = make_trainer({"devices": devices}, None, [])
    assert trainer.world_size == devices
    assert type(trainer._accelerator_connector.cluster_environment).__name__.startswith(launcher)


def test_a_fit_on_one_device_in_a_job_of_four_tasks(monkeypatch, simulate):
    for name, value in (SCRIPT | {"NTASKS": "4"}).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    model = PanelFlow(gaussian={"max_steps": 1}, flow={"max_steps": 0})
    assert model.fit(simulate(10, 1), "id", "time").metrics["fit"]["subjects"] == 10


def test_apples_gpu_is_refused_in_one_message(monkeypatch, simulate):
    trainer, module = lightning.Trainer(accelerator="cpu", logger=False), FlowMatchingModule()
    trainer.strategy._root_device = torch.device("mps")
    monkeypatch.setattr(trainer.accelerator, "setup_device", lambda device: None)
    with pytest.raises(InputError, match=r"no float64.*accelerator cpu"):
        trainer.fit(module, PanelDataModule(simulate(10), subject="id", time="time"))


def test_the_documented_job_script_outlives_the_save(checkout, tmp_path):
    script = (checkout / "docs/examples/slurm.sh").read_text()
    # As the real one does, it kills its task if it gets SIGTERM itself. SLURM signals the task.
    task = "trap 'sleep 0.5; touch saved; exit 143' TERM; echo $BASHPID; "
    task += "while ((SECONDS < 30)); do sleep 0.05; done"
    srun = f"({task}) &\ntrap 'kill -KILL $!; exit 137' TERM\nwait $!"
    (tmp_path / "srun").write_text(f"#!/bin/bash\n{srun}\n")
    (tmp_path / "srun").chmod(0o755)
    path = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    with subprocess.Popen(
        ["bash", "-c", script], cwd=tmp_path, env=path, stdout=subprocess.PIPE
    ) as job:
        os.kill(int(job.stdout.readline()), signal.SIGTERM)
        job.terminate()
        assert job.wait(20) == 143
        assert (tmp_path / "saved").exists()
