import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from filelock import FileLock

from pfm_lightning import InputError, PanelFlow
from pfm_lightning.cli.main import main
from pfm_lightning.runs import runner
from pfm_lightning.runs.run import Run
from pfm_lightning.stages.stage import Stage
from pfm_lightning.storage import load_checkpoint

pytestmark = pytest.mark.slow

STOPS = {
    "default-gaussian-SIGKILL": -9,
    "default-flow-SIGKILL": -9,
    "default-between-SIGKILL": -9,
    "paper-flow-SIGTERM": 143,
    "paper-between-SIGKILL": -9,
    "paper-kernel-SIGKILL": -9,
    "paper-kernel-SIGINT": 130,
}


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    script = Path(__file__).parent / "scripts/stopped.py"
    done = subprocess.run(
        [sys.executable, script, folder, *STOPS], capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return folder, json.loads(done.stdout), done.stderr


@pytest.mark.parametrize(("run", "code"), STOPS.items())
def test_a_stopped_run_resumes_to_the_same_bytes(stopped, run, code):
    folder, codes, printed = stopped
    checkpoints = ["flow"] * ("gaussian" not in run) + ["kernel"] * ("kernel" in run) + ["process"]
    assert codes[run] == [code, checkpoints, False, 0], printed
    assert f"Resuming the run in {folder / run}." in printed
    for name in ("model/weights.safetensors", "model/model.json", "metrics.json"):
        assert (folder / run / name).read_bytes() == (
            folder / run.split("-")[0] / name
        ).read_bytes()


@pytest.fixture
def fit(simulate, tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_write_report", lambda *_: None)

    def run(table=None, out=tmp_path / "run", **options):
        brief = {"flow.max_steps": 5, "gaussian.max_steps": 1, "trainer.logger": False}
        table = simulate(10) if table is None else table
        return PanelFlow(**brief | options).fit(table, "id", "time", out=out)

    return run


def test_changes_are_refused_by_name(fit, simulate, tmp_path):
    fit()
    with pytest.raises(InputError, match="holds a finished run"):
        fit()
    (tmp_path / "run/metrics.json").unlink()
    with pytest.raises(InputError, match=r"flow.width was 32 and is now 8"):
        fit(**{"flow.width": 8})
    with pytest.raises(InputError, match="the data in the table have changed"):
        fit(simulate(10).assign(x1=lambda t: t.x1.where(t.index != 4, 0.5)))
    (tmp_path / "run/checkpoints/kernel.checkpoint").write_bytes(b"")
    with pytest.raises(InputError, match=r"kernel\.checkpoint is damaged"):
        fit()


def test_a_folder_in_use_or_with_files_of_its_own_is_left_alone(fit, tmp_path):
    (tmp_path / "run").mkdir()
    with FileLock(tmp_path / "run/.lock"), pytest.raises(InputError, match="Another run"):
        fit()
    (tmp_path / "run/config.yaml").write_text("mine")
    with pytest.raises(InputError, match="of its own"):
        fit()
    assert (tmp_path / "run/config.yaml").read_text() == "mine"


def test_an_unwritable_folder_is_refused_before_training(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_train", None)
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write to"):
        fit(out=tmp_path / "file" / "run")


def test_a_full_disk_is_an_error_after_which_the_run_resumes(fit, tmp_path, monkeypatch):
    calls, fsync = [], os.fsync

    def filling(descriptor):
        calls.append(descriptor)
        if len(calls) > 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with (
        monkeypatch.context() as full,
        pytest.raises(InputError, match=r"process.checkpoint: No space"),
    ):
        full.setattr(os, "fsync", filling)
        full.setattr(Run, "seconds_between_saves", 0)
        fit()
    assert not list(tmp_path.rglob(".partial-*"))
    with pytest.raises(InputError, match="has not finished"):
        PanelFlow.load(tmp_path / "run")
    assert fit().metrics == fit(out=None).metrics


FORMATS = Path(__file__).parents[1] / "model/formats"
UNFINISHED = sorted((Path(__file__).parent / "unfinished").glob("*/"))
RELEASED = sorted(path.parent for path in FORMATS.glob("*/checkpoints"))
# These have no trained network, and so nothing that is kept.
UNTRAINED = "2-default-gaussian", "2-joint-hazards", "3-default-gaussian", "2-joint"


@pytest.fixture
def finish(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_write_report", lambda *_: None)

    def run(folder, edit=lambda config: config, without=(), name="run"):
        copy = shutil.copytree(folder, tmp_path / name, ignore=lambda *_: ["model", *without])
        monkeypatch.chdir(copy)
        if not Path("visits.csv").exists():
            version, kind = folder.name.split("-")[:2]
            has_table = kind in ("joint", "branches") or (version, kind) == ("3", "paper")
            shutil.copy(FORMATS / f"{version}-{kind if has_table else 'default'}/visits.csv", ".")
        Path("mine.yaml").write_text(edit(Path("config.yaml").read_text()))
        assert main(["fit", "--config", "mine.yaml", "--out", ".", "--trainer.logger=false"]) == 0
        return PanelFlow.load(".")

    return run


def named(path):
    return path.name


@pytest.mark.parametrize("folder", [f for f in RELEASED if f.name not in UNTRAINED], ids=named)
def test_released_checkpoints_resume_to_the_released_model(finish, folder):
    # A run that is finished now also gets a stacked classifier, which the release did not have.
    task, *method = ["predict_proba", "bayes"] if folder.name == "3-wide" else ["log_likelihood"]
    expected = json.loads((folder / "answers.json").read_text())[task]
    assert np.allclose(getattr(finish(folder), task)("visits.csv", *method), expected, atol=1e-4)


@pytest.mark.parametrize("folder", [f for f in UNFINISHED if f.name not in UNTRAINED], ids=named)
def test_a_network_that_a_release_left_unfinished_goes_on_from_its_weights(
    finish, folder, monkeypatch
):
    stage = folder.name.split("-")[2]
    stored, first = load_checkpoint(folder / f"checkpoints/{stage}.checkpoint"), {}
    before_batch = Stage.before_batch

    def noting(self, *arguments):
        weights = {k: v.clone() for k, v in self.network.state_dict().items()}
        first.setdefault(self.name, (self.step, weights))
        before_batch(self, *arguments)

    monkeypatch.setattr(Stage, "before_batch", noting)
    found = finish(folder).log_likelihood("visits.csv")
    step, weights = first[stage]
    assert step == stored["step"] > 0
    assert all(torch.equal(v, stored[f"module.network.{k}"]) for k, v in weights.items())
    # Its optimiser starts anew, so it ends beside the release's model, and not on it.
    expected = json.loads(Path("answers.json").read_text())["log_likelihood"]
    assert found.mean() == pytest.approx(np.mean(expected), abs=0.03)


def test_a_process_that_a_release_left_unfinished_is_fitted_as_it_is_today(finish):
    folder = Path(__file__).parent / "unfinished/3-default-gaussian"
    resumed, fresh = finish(folder), finish(folder, without=["checkpoints"], name="fresh")
    assert resumed.log_likelihood("visits.csv").equals(fresh.log_likelihood("visits.csv"))


@pytest.mark.parametrize("name", ["2-default-gaussian", "2-joint-hazards"])
def test_the_command_that_began_a_run_resumes_it_though_a_default_has_changed(finish, name):
    def unset(config):
        return config.replace("  max_steps: 48\n", "").replace("  detect_errors: true\n", "")

    model = finish(Path(__file__).parent / "unfinished" / name, unset)
    assert model.metrics["fit"]["converged"]
